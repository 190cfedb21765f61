"""The sections for housekeeping, alerts and the log."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, ConfigDict, Field, SecretStr, field_validator, model_validator

from publisher.settings._table import Table

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_SYSLOG_PORT = 514


@dataclass(frozen=True)
class Timetable:
    """In local time. With no days of either kind, every day."""

    hour: int
    minute: int
    #: Monday is 0.
    weekdays: frozenset[int]
    month_days: frozenset[int]


def parse_timetable(text: str) -> Timetable:
    *days, at = text.lower().replace(",", " ").split() or [""]
    if not (clock := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])", at)):
        raise ValueError('write it like "02:00", "mon,thu 22:30" or "1,15 02:00"')
    weekdays, month_days = set(), set()
    for day in days:
        if named := [n for n, name in enumerate(_WEEKDAYS) if day in (name, name[:3])]:
            weekdays.update(named)
        elif re.fullmatch("[0-9]{1,2}", day) and 1 <= int(day) <= 28:
            month_days.add(int(day))
        else:
            raise ValueError(
                f"{day!r} is no day: use mon to sun, or 1 to 28 for a day of the month"
            )
    return Timetable(int(clock[1]), int(clock[2]), frozenset(weekdays), frozenset(month_days))


def syslog_address(text: str) -> str | tuple[str, int]:
    """The path of a socket, or a host and a port."""
    if text.startswith("/"):
        return text
    parts = re.fullmatch(r"(?:([\w.-]+)|\[([0-9a-fA-F:.]+)\])(?::([0-9]{1,5}))?", text, re.ASCII)
    if not parts or not 0 < (port := int(parts[3] or _SYSLOG_PORT)) < 65536:
        raise ValueError('write it like "/dev/log" or "logs.example.org:514"')
    return parts[1] or parts[2], port


def _mailbox(text: str) -> str:
    if not re.fullmatch(r"[\w.!#$%&'*+/=?^`{|}~-]+@[\w.-]+", text, re.ASCII):
        raise ValueError(f"{text!r} is no e-mail address: write it like pacs@example.org")
    return text


class _Section(Table):
    model_config = ConfigDict(str_strip_whitespace=True)


class RetentionSettings(_Section):
    keep_days: float | None = Field(
        default=None,
        gt=0,
        le=36_500,
        description="Delete a study this long after its last instance came; never if not given.",
    )
    free_mb: float | None = Field(
        default=None,
        ge=0,
        le=1e12,
        description="Delete the oldest studies while less than this is free; 0 never does. "
        "If not given, a fifth of the disk, up to 20,000.",
    )
    delete_unburned: bool = Field(
        default=False, description="Also delete studies that are not wholly on finished discs."
    )
    reserve_mb: float | None = Field(
        default=None,
        ge=0,
        le=1e12,
        description="Refuse new data when less than this is free, beside what the largest waiting "
        "job needs. If not given, a twentieth of the disk, up to 500.",
    )


class ArchiveSettings(_Section):
    schedule: str = Field(
        default="",
        description="When everything not yet archived goes to discs, in local time: `02:00`, "
        "`mon,thu 22:30` or `1,15 02:00`. Never if empty.",
    )
    profile: str = Field(
        default="DEFAULT", min_length=1, description="The job profile of the archive's discs."
    )

    @field_validator("schedule")
    @classmethod
    def _a_timetable(cls, schedule: str) -> str:
        if schedule:
            parse_timetable(schedule)
        return schedule


class AlertSettings(_Section):
    webhook: SecretStr = Field(
        default=SecretStr(""),
        description="An http or https URL to which each alert is posted as JSON.",
        json_schema_extra={"file_only": True},
    )
    email_to: tuple[Annotated[str, AfterValidator(_mailbox)], ...] = Field(
        default=(), description="The addresses to which each alert is mailed."
    )
    email_from: Annotated[str, AfterValidator(lambda text: text and _mailbox(text))] = Field(
        default="", description="The sender's address; the first of `email_to` if empty."
    )
    smtp_host: str = Field(
        default="",
        pattern=r"^[A-Za-z0-9_.:-]*$",
        description="The mail server.",
        json_schema_extra={"file_only": True},
    )
    smtp_port: int | None = Field(
        default=None,
        ge=1,
        le=65535,
        description="If not given: 587 for `starttls`, 465 for `tls`, 25 for `none`.",
    )
    smtp_security: Literal["starttls", "tls", "none"] = Field(
        default="starttls", description="How the connection to the mail server is encrypted."
    )
    smtp_user: str = Field(default="", description="The account, if the mail server wants one.")
    smtp_password: SecretStr = Field(
        default=SecretStr(""),
        description="That account's password.",
        json_schema_extra={"file_only": True},
    )

    @field_validator("webhook")
    @classmethod
    def _a_url(cls, webhook: SecretStr) -> SecretStr:
        if url := webhook.get_secret_value():
            parts = urlsplit(url)
            web = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            if not (web and re.fullmatch("[!-~]+", url)):
                raise ValueError("write it like https://chat.example.org/hooks/abc, without spaces")
        return webhook

    @model_validator(mode="after")
    def _complete(self) -> Self:
        password = self.smtp_password.get_secret_value()
        if bool(self.email_to) != bool(self.smtp_host):
            raise ValueError("e-mail needs both `email_to` and `smtp_host`")
        if bool(self.smtp_user) != bool(password):
            raise ValueError("give both `smtp_user` and `smtp_password`, or neither")
        if not (self.smtp_user + password).isascii():
            raise ValueError("`smtp_user` and `smtp_password` take ASCII characters only")
        if password and self.smtp_security == "none":
            raise ValueError(
                'a password is never sent in the clear: use smtp_security = "starttls"'
            )
        return self


class LogSettings(_Section):
    level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least that is logged. Takes effect at the next start."
    )
    syslog: str = Field(
        default="",
        description="Also log to this socket (`/dev/log`) or, over UDP, to this `host:port`. "
        "Takes effect at the next start.",
        json_schema_extra={"file_only": True},
    )

    @field_validator("syslog")
    @classmethod
    def _an_address(cls, syslog: str) -> str:
        if syslog:
            syslog_address(syslog)
        return syslog


class UpkeepSections(Table):
    retention: RetentionSettings = RetentionSettings()
    archive: ArchiveSettings = ArchiveSettings()
    alerts: AlertSettings = AlertSettings()
    log: LogSettings = LogSettings()
