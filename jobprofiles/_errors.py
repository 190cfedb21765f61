"""How a file that people type can be wrong."""


class ConfigError(Exception):
    """Names the file, the key and, where one can be found, what was probably meant."""
