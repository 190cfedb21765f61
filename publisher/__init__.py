"""discpub, a medical disc publisher.

The public interface is the command line, the settings and profile files, and the network
services. There is no Python API: every module of this distribution is private.
"""

__version__ = "0.1.0"
