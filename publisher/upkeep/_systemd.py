"""Tells systemd how the service is (sd_notify(3)). Without systemd, it does nothing."""

import contextlib
import os
import socket


def notify(*assignments: str) -> bool:
    """False if the message should be sent again."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return True
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        abstract = address.startswith("@")
        sender.sendto("\n".join(assignments).encode(), "\0" + address[1:] if abstract else address)
        return True
    return False
