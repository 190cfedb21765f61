"""The web server of the console and the API."""

import os
import secrets
import select
import socket
import ssl
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from publisher._errors import DiscpubError, UsageError
from publisher.console._context import Context
from publisher.jobs._core import Core
from publisher.network._part import Part
from publisher.settings._console import ConsoleSettings

if TYPE_CHECKING:
    import uvicorn


class Console(Part):
    def __init__(self, core: Core, metrics: Callable[[], str]) -> None:
        self.context = Context(core, metrics)
        #: Each returns what is wrong, naming no patient. Anything makes the health check fail.
        self.problems = self.context.problems
        self._settings = self.context.started_with.console
        self._stopping = self.context.stopping
        self._server: uvicorn.Server | None = None
        self._thread = threading.Thread(target=self._serve, name="console", daemon=True)

    def start(self, dicom_port: int) -> None:
        _check_certificate(self._settings)
        self._listener = _listen(self._settings)
        self.context.dicom_port = dicom_port
        self.context.port = self._listener.getsockname()[1]
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._server:
            self._server.should_exit = True
        self._thread.join(10)
        self._listener.close()

    def dead(self) -> list[str]:
        return [] if self._thread.is_alive() else ["console"]

    @property
    def url(self) -> str:
        bind = self._settings.bind
        host = socket.gethostname() if bind in ("0.0.0.0", "::") else bind
        scheme = "https" if self._settings.certificate else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.context.port}/"

    def setup_link(self) -> str | None:
        """Where the first administrator is made; None once there is one."""
        if self.context.accounts.administrators():
            return None
        return f"{self.url}setup?key={self.context.setup_key}"

    def login_link(self, user: str) -> str:
        """Logs a user in, for as long as this process runs. For the demo."""
        key = secrets.token_urlsafe(24)
        self.context.login_keys[key] = user
        return f"{self.url}login?key={key}"

    def _serve(self) -> None:
        # The web framework costs time and memory, so it is loaded for the first caller.
        waiting = select.poll()
        waiting.register(self._listener, select.POLLIN)
        while not waiting.poll(250):
            if self._stopping.is_set():
                return
        import uvicorn

        from publisher.console._app import build_app

        config = uvicorn.Config(
            build_app(self.context),
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            # A search's address holds a patient's name.
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=2,
            ssl_certfile=self._settings.certificate,
            ssl_keyfile=self._settings.key,
        )
        self._server = uvicorn.Server(config)
        if not self._stopping.is_set():
            self._server.run([self._listener])


def _listen(settings: ConsoleSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.bind else socket.AF_INET
    try:
        listener = socket.create_server(
            (settings.bind, settings.port), family=family, dualstack_ipv6=settings.bind == "::"
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise DiscpubError(
            f"The console cannot listen on {settings.bind} port {settings.port}: {cause}. "
            "Set another `port` or `bind` under [console] in discpub.toml."
        ) from error
    # Connections inherit it; without it each small answer waits for a delayed acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _check_certificate(settings: ConsoleSettings) -> None:
    if settings.certificate:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(settings.certificate, settings.key, password="")
        except OSError as error:
            raise UsageError(
                f"The console's certificate {settings.certificate} cannot be used: "
                f"{error.strerror}. Give PEM files of a certificate and its unencrypted key."
            ) from error
