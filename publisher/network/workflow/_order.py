"""An order: one scheduled procedure step, and what is to follow from it."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from publisher._errors import UsageError
from publisher.dicom._instance import Patient, Study
from publisher.settings._dicom import AeTitle


class OrderStatus(StrEnum):
    SCHEDULED = "scheduled"
    IN_PROGRESS = "in progress"
    COMPLETED = "completed"
    DISCONTINUED = "discontinued"
    CANCELLED = "cancelled"


ON_WORKLIST = (OrderStatus.SCHEDULED, OrderStatus.IN_PROGRESS)


def _one_value(text: str) -> str:
    if re.search(r"[\\\x00-\x1f\x7f-\x9f\ud800-\udfff]", text):
        raise ValueError("has a backslash or a control character, which DICOM cannot carry")
    return text


def _name(text: str) -> str:
    groups = text.split("=")
    if len(groups) > 3 or any(len(each) > 64 or each.count("^") > 4 for each in groups):
        raise ValueError("is no DICOM name: write Family^Given, in at most 64 characters")
    return _one_value(text)


def _date(text: str) -> str:
    try:
        return text and datetime.date.fromisoformat(text).isoformat().replace("-", "")
    except ValueError:
        raise ValueError("is no date: write it like 2024-02-29") from None


def _time(text: str) -> str:
    digits = text.replace(":", "")
    if not re.fullmatch(r"(([01][0-9]|2[0-3])([0-5][0-9]){0,2})?", digits):
        raise ValueError("is no time of day: write it like 14:30")
    return digits and digits.ljust(6, "0")


def _form(pattern: str, problem: str) -> AfterValidator:
    def check(text: str) -> str:
        if text and not re.fullmatch(pattern, text):
            raise ValueError(problem)
        return text

    return AfterValidator(check)


# PS3.5 Table 6.2-1. An identifier that is too long is refused, never cut.
_Short = Annotated[str, Field(max_length=16), AfterValidator(_one_value)]
_Long = Annotated[str, Field(max_length=64), AfterValidator(_one_value)]
_Name = Annotated[str, AfterValidator(_name)]
_Date = Annotated[str, AfterValidator(_date)]
_Upper = BeforeValidator(lambda value: value.upper() if isinstance(value, str) else value)


class OrderDetails(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)

    patient_id: _Long = Field(min_length=1)
    patient_name: _Name = Field(min_length=1, description="Family^Given^Middle^Prefix^Suffix.")
    issuer: _Long = ""
    birth_date: _Date = ""
    sex: Annotated[Literal["", "F", "M", "O"], _Upper] = ""
    accession: _Short = Field(default="", description="Made up if empty.")
    study_uid: Annotated[str, _form(r"(?=.{3,64}$)[0-9]+(\.[0-9]+)+", "is no UID")] = Field(
        default="", description="Made up if empty."
    )
    placer_number: _Long = ""
    filler_number: _Long = ""
    requested_procedure_id: _Short = ""
    step_id: _Short = ""
    description: _Long = ""
    procedure_code: _Short = ""
    procedure_scheme: _Short = ""
    step_description: _Long = ""
    protocol_code: _Short = ""
    protocol_scheme: _Short = ""
    modality: Annotated[str, _Upper, _form("[A-Z0-9_]{1,16}", "is no modality, such as CT")] = ""
    stations: tuple[AeTitle, ...] = Field(default=(), max_length=64, description="AE titles.")
    station_name: _Short = ""
    location: _Short = ""
    date: _Date = Field(default="", description="When it is scheduled; now if empty.")
    time: Annotated[str, AfterValidator(_time)] = ""
    priority: Annotated[Literal["", "STAT", "HIGH", "ROUTINE", "MEDIUM", "LOW"], _Upper] = ""
    reason: _Long = ""
    referring_physician: _Name = ""
    requesting_physician: _Name = ""
    performing_physician: _Name = ""
    requesting_service: _Long = ""
    admission_id: _Long = ""
    patient_location: _Long = ""
    transport: _Long = ""
    patient_state: _Long = ""
    medical_alerts: _Long = ""
    allergies: tuple[_Long, ...] = Field(default=(), max_length=256)
    confidentiality: _Long = ""
    pregnant: bool = False
    weight_kg: float | None = Field(default=None, gt=0, lt=1000)
    disc_profile: _Short = Field(default="", description="Make a disc with this profile.")
    prefetch_from: _Long = Field(default="", description="Fetch prior studies from this peer.")
    prefetch_to: _Long = Field(default="", description="To this peer; empty means the appliance.")
    prefetch_studies: int = Field(default=3, ge=1, le=100)

    @property
    def patient(self) -> Patient:
        return Patient(self.patient_id, self.issuer, self.patient_name, self.birth_date, self.sex)

    @property
    def study(self) -> Study:
        return Study(self.study_uid, self.date, self.time, "", self.accession, self.description)


def order_details(values: Mapping[str, Any]) -> OrderDetails:
    """Raises a UsageError that names the field and quotes no value."""
    try:
        return OrderDetails.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        field, problem = fault["loc"][0], fault["msg"].removeprefix("Value error, ")
        if fault["type"] in ("missing", "string_too_short"):
            problem = "is missing"
        raise UsageError(f"The order's {field}: {problem}.") from None


@dataclass(frozen=True)
class Order:
    id: int
    status: OrderStatus
    details: OrderDetails
    #: Why the disc that it asks for was not made.
    problem: str
    #: What became of the search for prior studies.
    prefetch_note: str
    #: Of the newest HL7 message about it, by the sender's clock; 0 if there was none.
    sent_at: float
    created_at: float
    updated_at: float
