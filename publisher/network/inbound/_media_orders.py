"""What a Media Creation request asks for (PS3.4 S.3.2.1.1), as a job's profile and decisions."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jobprofiles._profile import MAX_COPIES, Profile
from publisher._errors import UsageError
from publisher.dicom._instance import Instance
from publisher.jobs._decisions import Decisions
from publisher.jobs._grouping import mixed_studies
from publisher.media._layout import check_volume_id
from publisher.network._records import Record, items_at, tag_of, text_at
from publisher.network.inbound import _access
from publisher.network.inbound._access import RefusedError

FILE_SET_ID, FILE_SET_UID = tag_of("StorageMediaFileSetID"), tag_of("StorageMediaFileSetUID")
_APPLICATION_PROFILE = tag_of("RequestedMediaApplicationProfile")
_FLAGS = (
    "LabelUsingInformationExtractedFromInstances",
    "AllowMediaSplitting",
    "IncludeDisplayApplication",
    "PreserveCompositeInstancesAfterMediaCreation",
    "AllowLossyCompression",
)
#: For each profile that may be requested: its media, the usual one first, and what to set
#: `application_profile` to.
APPLICATION_PROFILES: Mapping[str, tuple[tuple[str, ...], str]] = {
    "STD-GEN-CD": (("cd",), "auto"),
    "STD-GEN-DVD-RAM": (("dvd-ram",), "auto"),
    "STD-GEN-DVD-JPEG": (("dvd", "dvd-dl"), "STD-GEN-DVD-JPEG"),
    "STD-GEN-DVD-J2K": (("dvd", "dvd-dl"), "STD-GEN-DVD-J2K"),
    "STD-GEN-USB-JPEG": (("usb",), "STD-GEN-DVD-JPEG"),
    "STD-GEN-USB-J2K": (("usb",), "STD-GEN-DVD-J2K"),
}
#: Added to the job profile's own priority.
_PRIORITIES = {"HIGH": 10, "MED": 0, "": 0, "LOW": -10}
# Failure Reasons of PS3.3 C.22.1.4.
_PROFILES_CONFLICT, _PROFILE_NOT_SUPPORTED = 0x0201, 0x0204


@dataclass(frozen=True)
class Refusal:
    """Why a request makes no job."""

    #: The Execution Status Info (PS3.3 C.22.1.3).
    info: str
    #: Failure Reason by position in the request.
    failures: Mapping[int, int] = field(default_factory=dict)


def check_attributes(attributes: Record) -> None:
    """What N-CREATE refuses. The instances are looked at only once the request is initiated."""
    _access.references(attributes, _access.MISSING_ATTRIBUTE)
    for keyword in _FLAGS:
        if _text(attributes, keyword) not in ("", "YES", "NO"):
            raise RefusedError(_access.INVALID_VALUE, f"{keyword} must be YES or NO")
    try:
        check_volume_id(text_at(attributes, FILE_SET_ID))
    except UsageError:
        raise RefusedError(
            _access.INVALID_VALUE, "A File-set ID has up to 16 of A-Z, 0-9 and _"
        ) from None
    uid = text_at(attributes, FILE_SET_UID)
    if uid and not (len(uid) <= 64 and re.fullmatch(r"[0-9]+(\.(0|[1-9][0-9]*))+", uid)):
        raise RefusedError(_access.INVALID_VALUE, "The File-set UID is invalid")


def refusal_of(attributes: Record, found: Mapping[str, Instance]) -> Refusal | None:
    references = _access.references(attributes, _access.MISSING_ATTRIBUTE)
    if len({uid for _, uid in references}) < len(references):
        return Refusal("DUPL_REF_INST")
    absent = {
        index: _access.CLASS_CONFLICT if uid in found else _access.NO_SUCH_INSTANCE
        for index, (sop_class, uid) in enumerate(references)
        if uid not in found or found[uid].sop_class != sop_class
    }
    if absent:
        return Refusal("NO_INSTANCE", absent)
    asked = _application_profiles(attributes)
    if unknown := [index for index, name in asked.items() if name not in APPLICATION_PROFILES]:
        return Refusal("NOT_SUPPORTED", dict.fromkeys(unknown, _PROFILE_NOT_SUPPORTED))
    if len(set(asked.values())) > 1:
        return Refusal("INST_AP_CONFLICT", dict.fromkeys(asked, _PROFILES_CONFLICT))
    return None


def profile_for(base: Profile, attributes: Record, action: Record) -> Profile:
    """The called title's profile, as far as the request leaves it."""
    changes = _action_changes(base, action)
    # The requester could not be told which instances were left out.
    if base.unconvertible == "omit":
        changes["unconvertible"] = "hold"
    for name in set(_application_profiles(attributes).values()):
        media, changes["application_profile"] = APPLICATION_PROFILES[name]
        changes["media"] = base.media if base.media in media else media[0]
        changes["unconvertible"] = "hold"
    if others := _text(attributes, "IncludeNonDICOMObjects"):
        changes["web_content"] = others != "NO"
    if viewer := _text(attributes, "IncludeDisplayApplication"):
        changes["viewer"] = viewer == "YES"
    if others == "NO":
        changes["viewer"] = False
    if "NO" in (others, viewer):
        changes["extra_folders"] = ()  # Where a site keeps a viewer of its own.
    profile = base.model_copy(update=changes)
    if profile.media == "usb" and len(profile.copy_recipients) > 1:
        raise RefusedError(_access.INVALID_ARGUMENT, "A USB medium takes one copy")
    return profile


def decisions_for(attributes: Record, instances: Sequence[Instance]) -> Decisions:
    return Decisions(
        # Several patients are asked for; one study that names several is still a mistake.
        mix_patients=not mixed_studies(instances),
        label_patient=_text(attributes, "LabelUsingInformationExtractedFromInstances") != "NO",
        label_note=text_at(attributes, tag_of("LabelText")),
        file_set_id=text_at(attributes, FILE_SET_ID),
        file_set_uid=text_at(attributes, FILE_SET_UID),
        allow_spanning=_text(attributes, "AllowMediaSplitting") != "NO",
        dicom_only=_text(attributes, "IncludeNonDICOMObjects") == "NO",
    )


def _action_changes(base: Profile, action: Record) -> dict[str, object]:
    step = _PRIORITIES.get(_text(action, "RequestPriority"))
    if step is None:
        raise RefusedError(_access.INVALID_ARGUMENT, "Request Priority is HIGH, MED or LOW")
    changes: dict[str, object] = {"priority": max(-100, min(100, base.priority + step))}
    if copies := _text(action, "NumberOfCopies"):
        if not re.fullmatch(r"\+?[0-9]{1,11}", copies) or not 1 <= int(copies) <= MAX_COPIES:
            raise RefusedError(_access.INVALID_ARGUMENT, f"Number of Copies is 1 to {MAX_COPIES}")
        changes |= {"copies": int(copies), "recipients": base.recipients[: int(copies)]}
    return changes


def _application_profiles(attributes: Record) -> dict[int, str]:
    items = enumerate(items_at(attributes, _access.REFERENCED_SOPS))
    return {i: name for i, item in items if (name := text_at(item, _APPLICATION_PROFILE).upper())}


def _text(record: Record, keyword: str) -> str:
    return text_at(record, tag_of(keyword)).upper()
