"""TLS 1.2 or later with forward secrecy and authenticated ciphers, for either direction."""

import ssl
from pathlib import Path

from publisher._errors import UsageError
from publisher.network._wire import describe
from publisher.settings._dicom import TlsSettings

# For TLS 1.2, as BCP 195 recommends. Every suite of TLS 1.3 is sound.
_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20"


def server_context(settings: TlsSettings) -> ssl.SSLContext | None:
    """The context for incoming associations, or None if they do not use TLS."""
    if not settings.listens:
        return None
    context = _context(ssl.PROTOCOL_TLS_SERVER, settings)
    if settings.require_client_certificate:
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def client_context(settings: TlsSettings, check_hostname: bool = True) -> ssl.SSLContext:
    """The context for an outgoing association. The peer's certificate is always verified.

    Many devices' certificates do not name their address; turn `check_hostname` off for those.
    """
    if not check_hostname and settings.trusted is None:
        raise UsageError(
            "Without a check of the host name, any certificate from a public authority would "
            "pass. Set `trusted` in [dicom.tls] to the peer's certificate or its authority's."
        )
    context = _context(ssl.PROTOCOL_TLS_CLIENT, settings)
    context.check_hostname = check_hostname
    if settings.trusted is None:
        context.load_default_certs()
    return context


def _context(protocol: int, settings: TlsSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(_CIPHERS)
    context.options |= ssl.OP_NO_RENEGOTIATION
    # Lets `trusted` hold a peer's own certificate or an intermediate authority.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if settings.certificate is not None:
        _load_identity(context, settings.certificate, settings.key or settings.certificate)
    if settings.trusted is not None:
        try:
            context.load_verify_locations(settings.trusted)
        except OSError as error:
            raise UsageError(
                f"Cannot load {settings.trusted}: {describe(error)}. "
                "Set `trusted` in [dicom.tls] to a readable PEM file of certificates."
            ) from error
    return context


def _load_identity(context: ssl.SSLContext, certificate: Path, key: Path) -> None:
    def no_password() -> str:  # Otherwise OpenSSL asks on the terminal, and a service hangs.
        raise UsageError(
            f"The private key in {key} is encrypted. Make a plain copy with `openssl pkey`, "
            "readable by this user only, and name that as `key` in [dicom.tls]."
        )

    try:
        context.load_cert_chain(certificate, key, no_password)
    except OSError as error:
        raise UsageError(
            f"Cannot load the certificate {certificate} with the key {key}: {describe(error)}. "
            "Set `certificate` and `key` in [dicom.tls] to readable PEM files that belong together."
        ) from error
