"""Sends the log to syslog. A slow or absent server loses lines, and holds nothing up."""

import contextlib
import logging
import queue
import socket
import sys
import threading
from datetime import datetime

_DAEMON = 3  # RFC 5424 6.2.1, like the severities
_SEVERITIES = ((logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6))
_DEBUG = 7
#: What every receiver should take (RFC 5426 3.2).
_LONGEST = 2048
_BACKLOG = 1000


class Syslog(logging.Handler):
    """logging's own SysLogHandler resolves names and waits on sockets in the caller's thread."""

    def __init__(self, address: str | tuple[str, int]) -> None:
        super().__init__()
        self._address = address
        self._lines: queue.Queue[bytes | None] = queue.Queue(_BACKLOG)
        self._thread = threading.Thread(target=self._run, name="syslog", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = f"{self._header(record)} {self.format(record)}".encode(errors="replace")
        except (TypeError, ValueError):
            self.handleError(record)
            return
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(line[:_LONGEST].decode(errors="ignore").encode())

    def close(self) -> None:
        """logging calls this as the process ends, and the last lines matter most."""
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(None)
        self._thread.join(2)
        super().close()

    def _header(self, record: logging.LogRecord) -> str:
        severity = next((code for level, code in _SEVERITIES if record.levelno >= level), _DEBUG)
        priority = f"<{_DAEMON * 8 + severity}>"
        if isinstance(self._address, str):
            # Local daemons add the time and the host, and journald does not read RFC 5424.
            return f"{priority}discpub[{record.process}]:"
        at = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="milliseconds")
        return f"{priority}1 {at} {socket.gethostname()} discpub {record.process} - -"

    def _run(self) -> None:
        failing = False
        while line := self._lines.get():
            try:
                self._send(line)
                failing = False
            except (OSError, UnicodeError) as error:
                if not failing:
                    # Not through logging, which would lead back here.
                    print(f"The log does not reach syslog: {error}. Check [log].", file=sys.stderr)
                failing = True

    def _send(self, line: bytes) -> None:
        if isinstance(self._address, str):
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.settimeout(5)
                sender.connect(self._address)
                sender.send(line)
        else:
            family, kind, _, _, to = socket.getaddrinfo(*self._address, type=socket.SOCK_DGRAM)[0]
            with socket.socket(family, kind) as sender:
                sender.sendto(line, to)
