"""The doctor's checks of ports, certificates and peers."""

import errno
import ipaddress
import socket
import ssl
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

from publisher._errors import DiscpubError
from publisher.settings._home import Home
from publisher.settings._model import Settings
from publisher.upkeep._alerts import channels, compose
from publisher.upkeep._certificates import RENEW_BEFORE, validity
from publisher.upkeep._finding import Finding

_EVERYWHERE = {"0.0.0.0", "::"}
_PEER_SECONDS = 5


def ports(home: Home) -> Iterator[Finding]:
    served = home.is_served()
    taken: list[tuple[str, str, int]] = []
    for name, section in home.settings:
        if not (hasattr(section, "bind") and getattr(section, "enabled", True)):
            continue
        bind, port = section.bind, section.port
        for other, other_bind, other_port in taken:
            if port == other_port != 0 and (bind == other_bind or {bind, other_bind} & _EVERYWHERE):
                yield Finding("problem", f"[{other}] and [{name}] share port {port}. Change one.")
        taken.append((name, bind, port))
        yield _port(name, bind, port, served)


def _port(section: str, bind: str, port: int, served: bool) -> Finding:
    where = f"[{section}] {bind} port {port}"
    try:
        found = socket.getaddrinfo(bind, port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        # Bound but never listening, so that no caller reaches us and no appliance is kept out.
        with socket.socket(family) as trial:
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            trial.bind(address)
    except (OSError, ValueError) as error:
        number = getattr(error, "errno", None)
        if served and number in (errno.EADDRINUSE, errno.EACCES):
            return Finding("ok", f"{where} is the running appliance's.")
        remedy = {
            errno.EADDRINUSE: "is in use. Stop the program that has it, or set another `port`.",
            errno.EACCES: "needs the capability CAP_NET_BIND_SERVICE. Or set a `port` over 1023.",
        }.get(number or 0, "is no address of this machine. Correct `bind`.")
        return Finding("problem", f"{where} {remedy}")
    if served and port:
        return Finding("warning", f"The running appliance is not on {where}. Restart it.")
    return Finding("ok", f"{where} is free.")


def console(home: Home) -> Iterator[Finding]:
    settings = home.settings.console
    if settings.certificate:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(settings.certificate, settings.key, lambda: "")
        except OSError as error:
            yield Finding(
                "problem",
                f"{settings.certificate} and its key cannot be loaded: {error.strerror}. Set "
                "`certificate` and `key` in [console] to matching, unencrypted PEM files.",
            )
        else:
            yield _expiry(settings.certificate)
    elif _is_loopback(settings.bind):
        yield Finding("ok", "It is reached from this machine only.")
    else:
        yield Finding(
            "problem",
            "The console is open to the network without HTTPS, so passwords and patients' details "
            "travel in the clear. Set `certificate` and `key` in [console].",
        )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def tls(home: Home) -> Iterator[Finding]:
    settings = home.settings.dicom.tls
    if settings.certificate or settings.trusted:
        from publisher.network._tls import client_context

        client_context(settings)
    if settings.certificate:
        yield _expiry(settings.certificate)
    if settings.trusted:
        # A bundle may have an old authority in it that no peer uses.
        finding = _expiry(settings.trusted)
        spare = finding.status == "problem" and len(validity(settings.trusted)) > 1
        yield finding._replace(status="warning") if spare else finding


def _expiry(path: Path) -> Finding:
    if not (periods := validity(path)):
        return Finding("warning", f"{path} has no certificate whose dates can be read. Use PEM.")
    start, end = max(each[0] for each in periods), min(each[1] for each in periods)
    now, subject = datetime.now(UTC), f"A certificate in {path}"
    if now > end:
        return Finding("problem", f"{subject} expired on {end:%Y-%m-%d}. Renew it.")
    if now < start:
        return Finding(
            "problem", f"{subject} is not valid until {start:%Y-%m-%d}. Check the clock."
        )
    if now > end - RENEW_BEFORE:
        return Finding("warning", f"{subject} expires on {end:%Y-%m-%d}. Renew it.")
    return Finding("ok", f"{path} is valid until {end:%Y-%m-%d}.")


def peers(home: Home) -> list[Finding]:
    settings = home.settings
    with ThreadPoolExecutor(settings.outgoing.max_associations) as pool:
        return list(pool.map(lambda name: _echo(settings, name), settings.peers))


def _echo(settings: Settings, name: str) -> Finding:
    from pynetdicom import build_context

    from publisher.network._outgoing import associate
    from publisher.network._peers import destination

    peer = settings.peers[name]
    timeouts = {"request_timeout": _PEER_SECONDS, "read_timeout": _PEER_SECONDS, "callers": {}}
    hasty = settings.dicom.model_copy(update=timeouts)
    try:
        verification = build_context("1.2.840.10008.1.1")
        with associate(hasty, destination(settings, peer), [verification]) as link:
            status = link.send_c_echo().get("Status")
    except (DiscpubError, RuntimeError) as error:  # pynetdicom's, when the peer has just left
        return Finding("problem", f"Peer {name}: {error}")
    if status != 0:
        answer = "does not answer C-ECHO" if status is None else f"answers C-ECHO with {status:04X}"
        return Finding("problem", f"Peer {name} {answer}. Look at its log.")
    return Finding("ok", f"Peer {name} answers C-ECHO.")


def trial_alert(home: Home) -> Iterator[Finding]:
    from publisher.upkeep._channels import UndeliveredError, deliver

    settings = home.settings
    alert = compose(settings, "test", "This is a test", "Nothing needs doing.", time.time())
    if not channels(settings):
        yield Finding("problem", "There is nowhere to send one. Fill in [alerts] in discpub.toml.")
    for channel in channels(settings):
        try:
            deliver(channel, settings.alerts, alert)
        except UndeliveredError as error:
            yield Finding("problem", str(error))
        else:
            yield Finding("ok", f"One was sent by {channel}.")
