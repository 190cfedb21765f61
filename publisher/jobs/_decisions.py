"""What people decide about one job, beyond its profile."""

from collections.abc import Mapping
from typing import Literal

from pydantic import BaseModel, ConfigDict

#: The ways out of a hold, each with what it means. Cancelling is always one more.
CHOICES: Mapping[str, str] = {
    "retry": "Try again",
    "split": "Make a separate disc for each patient",
    "mix": "Put these patients on one disc",
    "keep": "Put them on the disc as received",
    "omit": "Make the disc without them",
    "include": "They show nothing that identifies the patient: include them",
    "leave-out": "Leave them off the de-identified disc",
    "accept": "Make the disc with what is here",
    "checked": "I have checked that they are this patient's: make the disc",
}


class Decisions(BaseModel):
    model_config = ConfigDict(frozen=True)

    mix_patients: bool = False
    #: With `unconvertible = "keep"`: leave out what is too damaged to be kept.
    omit_damaged: bool = False
    #: For a de-identified disc: objects that may identify the patient all the same.
    risky: Literal["hold", "include", "leave-out"] = "hold"
    #: Why the selection is known to lack something. It holds the job until it is accepted, and
    #: then goes into README.TXT, so it names no patient.
    gaps: tuple[str, ...] = ()
    gaps_accepted: bool = False
    #: What the disc may lack. It goes the same way as `gaps`, but holds nothing.
    doubts: tuple[str, ...] = ()
    #: Only part of its studies was asked for, which README.TXT says.
    selection: bool = False
    #: Steps under the wrong worklist entry, each with a study that may have its images. They hold
    #: the job until a person has checked whose the images are.
    suspects: tuple[tuple[str, str], ...] = ()
    identity_checked: bool = False
    #: Series Instance UID -> disc number, where a technician has moved series.
    pinned: dict[str, int] = {}
    label_title: str = ""
    label_note: str = ""
    #: By Study Instance UID, in place of the study's own description.
    label_studies: dict[str, str] = {}
    #: What a Media Creation request may insist on (PS3.4 S.3.2.1.1).
    file_set_id: str = ""
    file_set_uid: str = ""
    allow_spanning: bool = True
    dicom_only: bool = False
    label_patient: bool = True
    #: For `media = "auto"`: the medium that has turned up since the job was first mastered.
    medium_at_hand: str = ""
