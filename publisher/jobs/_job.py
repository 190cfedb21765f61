"""A job and its discs, as the rest of the product sees them."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

from hardware._recorder import Medium
from jobprofiles._profile import Profile
from publisher.dicom._instance import Patient, Study, patient_key
from publisher.jobs._decisions import Decisions
from publisher.jobs._states import State

#: The actor of whatever no person asked for.
APPLIANCE = "appliance"
#: Begins the warning, and the event, of a job that is recalled.
RECALLED = "Do not hand out this job's discs, and recall any that have gone: "


class Recall(StrEnum):
    NONE = ""
    #: It needs a person.
    OPEN = "open"
    ACKNOWLEDGED = "acknowledged"


class Cause(StrEnum):
    """Why a job is held or has failed, where the appliance itself needs to know."""

    OTHER = ""
    #: It needs several discs, and may have only one.
    OVERSIZED = "oversized"
    LABEL_TEMPLATE = "label template"


@dataclass(frozen=True)
class Job:
    id: int
    state: State
    #: What to do about `waiting`, `held` and `failed`; where the discs are when `done`.
    reason: str
    choices: tuple[str, ...]
    profile_name: str
    profile: Profile
    decisions: Decisions
    priority: int
    actor: str
    automatic: bool
    created_at: float
    updated_at: float
    subjects: tuple[tuple[Patient, Study], ...]
    instances: int
    size: int
    newest_file: int
    warnings: tuple[str, ...]
    activity: str
    progress: float | None
    #: Its instances are still to be retrieved, or what came was not everything.
    awaiting: bool
    mastered: bool
    superseded_by: int | None
    recall: Recall = Recall.NONE
    cause: Cause = Cause.OTHER
    #: A peer asked for it by Media Creation Management, and named every instance.
    peer_ordered: bool = False

    @property
    def owner(self) -> str:
        """Under this name its instances are pinned in the archive."""
        return f"job:{self.id}"

    @property
    def study_uids(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(study.uid for _, study in self.subjects))

    @property
    def patients(self) -> tuple[Patient, ...]:
        return tuple({patient_key(p, study.uid): p for p, study in self.subjects}.values())


@dataclass(frozen=True, slots=True)
class Event:
    at: float
    state: State
    actor: str
    text: str


@dataclass(frozen=True)
class Disc:
    id: str
    job: int
    number: int
    total: int
    medium: Medium
    application_profile: str
    size: int
    sha256: str
    instances: int
    study_uids: tuple[str, ...]
    replaces: Mapping[str, str]
    folder: str
    #: False for a disc of a set that has since been mastered again.
    current: bool = True


class CopyState(StrEnum):
    PENDING = "pending"
    BURNING = "burning"
    DONE = "done"
    #: Failed, cancelled or cut short; only a person makes it pending again.
    STOPPED = "stopped"


class Outcome(StrEnum):
    GOOD = "good"
    REJECT = "reject"
    #: The disc may be blank, spoilt or good.
    UNKNOWN = "unknown"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class Copy:
    id: int
    disc: Disc
    number: int
    recipient: str
    state: CopyState
    rejects: int
    phase: str
    progress: float | None
    message: str
    #: The rest is of the latest burn, and empty before the first.
    token: str
    recorder: str
    simulated: bool
    outcome: str
    place: str
    verified: bool
    ended_at: float | None
