"""The two ways in which an alert leaves: a webhook and e-mail."""

import base64
import contextlib
import email.utils
import http.client
import json
import logging
import smtplib
import ssl
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from datetime import datetime
from email.message import EmailMessage
from typing import Any
from urllib.parse import unquote, urlsplit

from publisher import __version__
from publisher._errors import DiscpubError
from publisher.settings._upkeep import AlertSettings

_TIMEOUT = 15
_SMTP_PORTS = {"starttls": 587, "tls": 465, "none": 25}

Alert = Mapping[str, Any]

_log = logging.getLogger(__name__)


class UndeliveredError(DiscpubError):
    """Never quotes the webhook's URL, which is often a secret."""


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow with a GET and no body, and call that success."""

    def redirect_request(self, *_: object) -> None:
        return None


def deliver(channel: str, settings: AlertSettings, alert: Alert) -> None:
    try:
        _SENDERS[channel](settings, alert)
    except (OSError, http.client.HTTPException, UnicodeError) as error:
        cause = getattr(error, "reason", None) or error
        if isinstance(error, urllib.error.HTTPError):
            cause = f"the server answered {error.code}"
            error.close()
        raise UndeliveredError(
            f"Alerts cannot be sent by {channel}: {cause}. Check [alerts] in discpub.toml."
        ) from error


def _post(settings: AlertSettings, alert: Alert) -> None:
    url = urlsplit(settings.webhook.get_secret_value())
    headers = {"Content-Type": "application/json", "User-Agent": f"discpub/{__version__}"}
    account, _, host = url.netloc.rpartition("@")
    if account:
        headers["Authorization"] = f"Basic {base64.b64encode(unquote(account).encode()).decode()}"
    request = urllib.request.Request(
        url._replace(netloc=host).geturl(), json.dumps(alert).encode(), headers
    )
    urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT).close()


def _mail(settings: AlertSettings, alert: Alert) -> None:
    sender = settings.email_from or settings.email_to[0]
    message = EmailMessage()
    message["From"] = sender
    message["To"] = ", ".join(settings.email_to)
    message["Subject"] = " ".join(f"{alert['appliance']}: {alert['title']}".split())
    message["Date"] = email.utils.format_datetime(datetime.fromisoformat(alert["at"]))
    message["Message-ID"] = f"<{alert['id']}@{sender.partition('@')[2]}>"
    message["Auto-Submitted"] = "auto-generated"  # RFC 3834: no out-of-office replies
    message.set_content(alert["text"], cte="quoted-printable")
    with contextlib.closing(_connect(settings)) as server:
        if settings.smtp_security == "starttls":
            server.starttls(context=ssl.create_default_context())
        if settings.smtp_user:
            server.login(settings.smtp_user, settings.smtp_password.get_secret_value())
        refused = server.send_message(message)
        # It has been accepted, so a rude goodbye must not have it sent again.
        with contextlib.suppress(OSError):
            server.quit()
    if refused:
        _log.error("The mail server refuses %s. Correct alerts.email_to.", ", ".join(refused))


def _connect(settings: AlertSettings) -> smtplib.SMTP:
    host, port = settings.smtp_host, settings.smtp_port or _SMTP_PORTS[settings.smtp_security]
    if settings.smtp_security == "tls":
        return smtplib.SMTP_SSL(host, port, timeout=_TIMEOUT, context=ssl.create_default_context())
    return smtplib.SMTP(host, port, timeout=_TIMEOUT)


_SENDERS: Mapping[str, Callable[[AlertSettings, Alert], None]] = {
    "webhook": _post,
    "e-mail": _mail,
}
