"""Compares what a retrieval brought with what the peer announced. Its words may go on a disc."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from publisher.archive._withheld import WITHHELD
from publisher.dicom._instance import Instance, Patient
from publisher.network.outbound._criteria import unaccented
from publisher.network.outbound._found import Wanted


@dataclass
class Announced:
    """Whatever the peer has said of how much there is."""

    #: By instance UID, its SOP class if that is known.
    instances: dict[str, str] = field(default_factory=dict)
    #: By series UID, its count or 0.
    series: dict[str, int] = field(default_factory=dict)
    study_count: int = 0
    #: By request, its sub-operations: failed, done and remaining.
    operations: dict[str, int] = field(default_factory=dict)

    @property
    def total(self) -> int:
        """A count that is too low does no harm, and one that is too high is for a person."""
        counts = (len(self.instances), sum(self.series.values()), sum(self.operations.values()))
        return max(self.study_count, *counts)


def tally(
    wanted: Wanted,
    announced: Announced,
    came: Sequence[Instance],
    withheld: Sequence[Instance] = (),
) -> tuple[list[Instance], list[str]]:
    """The instances that may be used, and what is wrong with the whole."""
    study = f"study {wanted.study.uid}"
    chosen = [i for i in came if not wanted.series_uids or i.series.uid in wanted.series_uids]
    if len(chosen) < len(came):  # The peer ignored the series key, and counted the whole study.
        came, announced = chosen, replace(announced, operations={})
    patients = {each.patient for each in came}
    right = {patient for patient in patients if same_patient(wanted.patient, patient)}
    usable = [each for each in came if each.patient in right]
    gaps = []
    if strangers := len(came) - len(usable):
        gaps.append(
            f"{strangers} of the instances of {study} name another patient than the one who was "
            "chosen, and are left out."
        )
    if withheld:
        gaps.append(f"{len(withheld)} of the instances of {study} are withheld: {WITHHELD}.")
        came = [*came, *withheld]
    unseen = announced.instances.keys() - {each.sop_uid for each in came}
    missing = max(len(unseen), announced.total - len(came))
    absent = {*announced.series, *wanted.series_uids} - {each.series.uid for each in came}
    if missing > 0:
        gaps.append(f"{missing} of the {announced.total} instances of {study} did not come.")
    elif not came:
        gaps.append(f"Nothing of {study} came.")
    if came:
        gaps += [f"Series {uid} of {study} did not come at all." for uid in sorted(absent)]
    return usable, gaps


def same_patient(chosen: Patient, came: Patient) -> bool:
    """A query's answer may lack the issuer and the birth date, or letters of the name."""
    optional = ((chosen.issuer, came.issuer), (chosen.birth_date, came.birth_date))
    return (
        chosen.id.casefold() == came.id.casefold()
        and all(a.casefold() == b.casefold() for a, b in optional if a and b)
        and _same_name(chosen.name, came.name)
    )


def _same_name(answered: str, stored: str) -> bool:
    # An archive may keep one group of a name, and drop what its character set cannot spell.
    forms = {stored, *filter(None, stored.split("="))}
    for codec in ("ascii", "latin-1"):
        forms.add(stored.encode(codec, "ignore").decode(codec))
    return _letters(answered) in map(_letters, forms)


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, unaccented(name)))
