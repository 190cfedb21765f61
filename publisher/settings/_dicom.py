"""The `[dicom]` table: where the listener is, whom it admits and what it accepts.

Every command reads the settings, so pydicom is imported only when a keyword must be looked up.
"""

import difflib
import ipaddress
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

_DAY = 86_400
_UID = re.compile(r"[0-9]+(\.[0-9]+)+")


def _ae_title(text: str) -> str:
    """PS3.5 Table 6.2-1, AE."""
    title = text.strip(" ")
    if not 1 <= len(title) <= 16:
        raise ValueError(f"an AE title has 1 to 16 characters, and {text!r} has {len(title)}")
    if not title.isascii() or not title.isprintable() or "\\" in title:
        raise ValueError(
            f"{text!r} is no AE title: use ASCII letters, digits and signs other than a backslash"
        )
    return title


def _ae_title_or_empty(text: str) -> str:
    return _ae_title(text) if text.strip(" ") else ""


def _network(text: str) -> str:
    try:
        ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise ValueError(
            f"{text!r} is no IP address or network: write it like 10.1.2.3 or 10.1.0.0/16"
        ) from None
    return text.strip()


def _uid(text: str, kind: str) -> str:
    """The UID for a UID or a keyword of PS3.6 Table A-1, whose type must be `kind`."""
    from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]

    text = text.strip()
    if _UID.fullmatch(text) and len(text) <= 64:
        if text in UID_dictionary and UID_dictionary[text][1] != kind:
            raise ValueError(f"{text} is {UID_dictionary[text][0]}, which is no {kind}")
        return text
    uids = {entry[4]: uid for uid, entry in UID_dictionary.items() if entry[1] == kind}
    keywords = {keyword.lower(): keyword for keyword in uids if keyword}
    if text.lower() in keywords:
        return uids[keywords[text.lower()]]
    close = difflib.get_close_matches(text.lower(), keywords, n=1)
    advice = f"did you mean {keywords[close[0]]}?" if close else "give its UID or PS3.6 keyword"
    raise ValueError(f"{text!r} is no {kind}: {advice}")


def _program(arguments: Any) -> Any:
    if isinstance(arguments, str):
        raise ValueError('write the program as a list, like ["/usr/local/bin/notify", "--quiet"]')
    return arguments


AeTitle = Annotated[str, AfterValidator(_ae_title)]
Network = Annotated[str, AfterValidator(_network)]
SopClass = Annotated[str, AfterValidator(lambda text: _uid(text, "SOP Class"))]
TransferSyntax = Annotated[str, AfterValidator(lambda text: _uid(text, "Transfer Syntax"))]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    _programs = field_validator(
        "before_association", "after_association", mode="before", check_fields=False
    )(_program)


class TlsSettings(_Table):
    """`[dicom.tls]`: this appliance's identity, and whom it trusts, in both directions."""

    certificate: Path | None = Field(
        default=None,
        description="PEM file with this appliance's certificate and any intermediates.",
        json_schema_extra={"file_only": True},
    )
    key: Path | None = Field(
        default=None,
        description="PEM file with the unencrypted private key, if not in `certificate`.",
        json_schema_extra={"file_only": True},
    )
    trusted: Path | None = Field(
        default=None,
        description="PEM file with the authorities, or peers' own certificates, to trust. "
        "Without it outgoing associations trust the system's authorities.",
        json_schema_extra={"file_only": True},
    )
    incoming: Literal["required", "optional", "off"] = Field(
        default="required",
        description="With a certificate: whether callers must use TLS, may use it on the same "
        "port, or cannot (the certificate then serves outgoing associations only).",
    )
    require_client_certificate: bool = Field(
        default=False,
        description="Admit only callers with a certificate that `trusted` vouches for.",
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.certificate is None and (self.key or self.incoming == "optional"):
            raise ValueError("TLS needs `certificate`, the PEM file that this appliance presents")
        if self.require_client_certificate:
            if self.certificate is None or self.trusted is None:
                raise ValueError("`require_client_certificate` needs `certificate` and `trusted`")
            if self.incoming != "required":
                raise ValueError('`require_client_certificate` needs incoming = "required"')
        return self

    @property
    def listens(self) -> bool:
        return self.certificate is not None and self.incoming != "off"


class CallerSettings(_Table):
    """`[dicom.callers.TITLE]`: what differs for one AE title. Unset keys follow `[dicom]`."""

    addresses: tuple[Network, ...] = Field(
        default=(), description="Addresses or networks that may use this title; empty means any."
    )
    sop_classes: tuple[SopClass, ...] | None = Field(
        default=None,
        description="The only storage classes accepted from this title; empty means all.",
    )
    private_classes: bool | None = Field(
        default=None, description="Whether this title may store private SOP classes."
    )
    transfer_syntaxes: tuple[TransferSyntax, ...] | None = Field(
        default=None, description="The only transfer syntaxes accepted from this title, best first."
    )
    max_pdu: int | None = Field(
        default=None, ge=1024, le=16 << 20, description="The largest PDU that this title may send."
    )
    read_timeout: float | None = Field(
        default=None, gt=0, le=_DAY, description="Seconds that this title may take over one PDU."
    )
    idle_timeout: float | None = Field(
        default=None,
        gt=0,
        le=_DAY,
        description="Seconds that this title's associations may be silent.",
    )
    strict: bool | None = Field(default=None, description="Refuse invalid objects from this title.")
    trace: bool | None = Field(
        default=None, description="Log associations and DIMSE commands from and to this title."
    )
    before_association: tuple[str, ...] | None = Field(
        default=None,
        description="Program to run before this title's associations.",
        json_schema_extra={"file_only": True},
    )
    after_association: tuple[str, ...] | None = Field(
        default=None,
        description="Program to run after this title's associations.",
        json_schema_extra={"file_only": True},
    )


class DicomSettings(_Table):
    """`[dicom]`."""

    bind: str = Field(
        default="127.0.0.1",
        min_length=1,
        description="Address to listen on; 0.0.0.0 or :: for all.",
    )
    port: int = Field(default=11112, ge=0, le=65535, description="TCP port; 0 takes any free one.")
    ae_title: AeTitle = Field(default="DISCPUB", description="This appliance's own AE title.")
    source_ae_title: Annotated[str, AfterValidator(_ae_title_or_empty)] = Field(
        default="", description="Source AE Title in the files' meta header; empty means `ae_title`."
    )
    max_pdu: int = Field(
        default=256 << 10,
        ge=1024,
        le=16 << 20,
        description="The largest PDU that a peer may send, in bytes.",
    )
    request_timeout: float = Field(
        default=30,
        gt=0,
        le=_DAY,
        description="Seconds allowed for setting up or releasing an association.",
    )
    read_timeout: float = Field(
        default=60,
        gt=0,
        le=_DAY,
        description="Seconds that a peer may take to send or take one PDU.",
    )
    idle_timeout: float = Field(
        default=600,
        gt=0,
        le=_DAY,
        description="Seconds of silence after which an association is aborted.",
    )
    max_associations: int = Field(
        default=64,
        ge=1,
        le=1000,
        description="Incoming associations at once; more are told to try later.",
    )
    max_hosts: int = Field(
        default=0,
        ge=0,
        description="Distinct addresses with associations at once; 0 means no limit.",
    )
    allowed_callers: tuple[AeTitle, ...] = Field(
        default=(), description="The only calling AE titles admitted; empty admits any."
    )
    allowed_addresses: tuple[Network, ...] = Field(
        default=(), description="The only addresses or networks admitted; empty admits any."
    )
    sop_classes: tuple[SopClass, ...] = Field(
        default=(),
        description="The only storage classes accepted, by UID or keyword; empty means all.",
    )
    private_classes: bool = Field(
        default=True, description="Store private SOP classes too, when `sop_classes` is empty."
    )
    transfer_syntaxes: tuple[TransferSyntax, ...] = Field(
        default=(),
        description="The only transfer syntaxes accepted for storage, best first, by UID or "
        "keyword; empty means all that are known.",
    )
    strict: bool = Field(
        default=False,
        description="Refuse objects that are incomplete or lack valid identifying values.",
    )
    trace: bool = Field(default=False, description="Log every association and its DIMSE commands.")
    before_association: tuple[str, ...] = Field(
        default=(),
        description="Program and arguments to run before an association is accepted; "
        "if it fails, the caller is told to try later.",
        json_schema_extra={"file_only": True},
    )
    after_association: tuple[str, ...] = Field(
        default=(),
        description="Program and arguments to run when an association has ended.",
        json_schema_extra={"file_only": True},
    )
    program_timeout: float = Field(
        default=20, gt=0, le=_DAY, description="Seconds after which either program is stopped."
    )
    callers: dict[AeTitle, CallerSettings] = Field(
        default_factory=dict, description="Settings that differ for one AE title."
    )
    tls: TlsSettings = Field(default_factory=TlsSettings, description="Encrypted associations.")

    @field_validator("callers")
    @classmethod
    def _one_table_a_title(cls, callers: dict[str, CallerSettings]) -> dict[str, CallerSettings]:
        folded = {title.upper(): caller for title, caller in callers.items()}
        if len(folded) < len(callers):
            raise ValueError("two titles differ only in letter case: merge their tables")
        return folded

    @property
    def source_ae(self) -> str:
        return self.source_ae_title or self.ae_title

    def for_title(self, title: str) -> Self:
        """These settings as they apply to one peer."""
        caller = self.callers.get(title.strip().upper())
        if caller is None:
            return self
        return self.model_copy(update=caller.model_dump(exclude_none=True, exclude={"addresses"}))
