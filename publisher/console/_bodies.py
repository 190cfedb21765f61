"""The main answers of the API, for its OpenAPI description. A test holds them to the real ones."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from publisher.jobs._states import State
from publisher.network.outbound._routes import Kind, RouteState

_DicomDate = Annotated[str, Field(description="YYYYMMDD, or empty.")]
_Fraction = Annotated[float | None, Field(description="From 0 to 1, if it is known.")]


def answers(body: Any, *statuses: int) -> dict[str, Any]:
    """For a route's decorator. It describes only: a job once made must never answer 500."""
    return {"response_model": None, "responses": {n: {"model": body} for n in statuses or (200,)}}


class _Answer(BaseModel):
    model_config = ConfigDict(defer_build=True)


class Fault(_Answer):
    code: str
    message: str


class Error(_Answer):
    error: Fault


class Health(_Answer):
    status: Literal["ok", "failing"]
    problems: int = Field(description="How many. GET /problems says what they are.")


class Patient(_Answer):
    patient_name: str = Field(description="As in DICOM: Family^Given.")
    patient_id: str
    birth_date: _DicomDate


class _StudyFacts(Patient):
    study_uid: str
    date: _DicomDate
    accession: str
    description: str


class Study(_StudyFacts):
    modalities: list[str]
    series: int
    instances: int
    size: int
    state: Literal["receiving", "waiting", "complete"]
    reason: str
    waits_for: list[Literal["procedure step", "report"]]
    waits_until: datetime | None = Field(description="When it stops waiting for those.")
    suspect: bool = Field(description="It may have another patient's images.")
    burned: bool
    calling_ae: str
    called_ae: str
    received_at: datetime


class Studies(_Answer):
    total: int
    studies: list[Study]


class Series(_Answer):
    series_uid: str
    number: int | None
    modality: str
    description: str
    instances: int
    size: int


class Instance(Patient):
    sop_uid: str
    sop_class: str
    series_uid: str
    number: int | None
    frames: int
    size: int
    defect: str


class Copy(_Answer):
    disc_id: str
    number: int
    total: int
    copy_number: int = Field(alias="copy")
    recipient: str
    medium: str
    application_profile: str
    size: int
    sha256: str
    state: str
    progress: _Fraction
    recorder: str
    simulated: bool
    verified: bool
    place: str


class Holding(_StudyFacts, Copy):
    """A finished disc, and a study on it."""

    job: int
    archive_set: int | None
    deidentified: bool
    recalled: bool = Field(description="The disc must not be handed out or relied on.")
    recorded_at: datetime


class Job(_Answer):
    id: int
    state: State
    reason: str
    choices: list[str] = Field(description="The ways out of a hold.")
    profile: str
    priority: int
    ordered_by: str
    created_at: datetime
    updated_at: datetime
    patients: list[Patient]
    study_uids: list[str]
    instances: int
    copies: int
    activity: str
    progress: _Fraction
    warnings: list[str]
    superseded_by: int | None
    recall: Literal["open", "acknowledged"] | None = Field(
        description="Set if its discs must reach nobody. While it is open, it needs a person."
    )
    discs: list[Copy]


class Event(_Answer):
    at: datetime
    state: State
    actor: str
    text: str


class PlannedSeries(Series):
    study_uid: str


class PlannedDisc(_Answer):
    number: int
    medium: str
    size: int
    capacity: int
    series: list[PlannedSeries]


class Preview(_Answer):
    fingerprint: str
    patients: list[Patient]
    instances: int
    receiving: list[str] = Field(description="The UIDs of studies that are not complete.")
    problem: str
    waits_for: str
    recorders: list[str]
    discs: list[PlannedDisc]


class Supply(_Answer):
    name: str
    amount: str
    low: bool


class LatestDisc(_Answer):
    job: int
    disc_id: str
    outcome: str
    patients: list[Patient]


class Recorder(_Answer):
    name: str
    driver: str
    description: str
    simulated: bool
    state: Literal["busy", "ready", "not ready"]
    reason: str
    media: list[str]
    blanks: list[str]
    holds_disc: bool
    erasable: bool
    supplies: list[Supply]
    latest: LatestDisc | None


class Peer(_Answer):
    name: str
    ae_title: str
    host: str
    port: int
    tls: bool
    search: bool
    query_model: Literal["study", "patient"]
    retrieve: Literal["move", "get"]
    commitment: bool


class Echo(_Answer):
    seconds: float


class FoundStudy(_StudyFacts):
    peer: str
    sex: str
    time: str
    modalities: list[str]
    series_count: int | None
    instances: int | None
    fingerprint: str = Field(description="Of the patient's details, for an order to quote.")
    archived: int = Field(description="How many instances of it the archive has.")
    archived_as_another: bool = Field(description="The archive has it under other details.")


class Found(_Answer):
    studies: list[FoundStudy]
    errors: dict[str, str] = Field(description="By peer: why it gave no answers, or not all.")
    truncated: list[str] = Field(description="The peers that have more than the limit.")


class FoundSeries(_Answer):
    series_uid: str
    number: int | None
    modality: str
    description: str
    instances: int | None


class Route(_Answer):
    id: int
    kind: Kind
    peer: str
    state: RouteState
    reason: str
    ordered_by: str
    created_at: datetime
    updated_at: datetime
    next_attempt_at: datetime | None
    attempts: int
    patients: list[Patient]
    study_uids: list[str]
    instances: int
    transferred: int
