"""What a peer says it has, and what we want of it."""

from dataclasses import dataclass

from publisher.dicom._instance import Patient, Series, Study


@dataclass(frozen=True, slots=True)
class Wanted:
    """A study at a peer, or some of its series. Only instances of this patient are accepted."""

    peer: str
    patient: Patient
    study: Study
    #: Empty for the whole study.
    series_uids: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class FoundStudy:
    peer: str
    patient: Patient
    study: Study
    modalities: tuple[str, ...] = ()
    #: The peer's own counts, if it gives any.
    series: int | None = None
    instances: int | None = None

    def wanted(self, *series_uids: str) -> Wanted:
        return Wanted(self.peer, self.patient, self.study, tuple(dict.fromkeys(series_uids)))


@dataclass(frozen=True, slots=True)
class FoundSeries:
    series: Series
    instances: int | None = None
