"""A disc's patients, studies and series as the pages and the viewer show them, with file names."""

import base64
import hashlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from publisher._wording import counted
from publisher.content._rendition import Rendition, Report
from publisher.content._stacks import Slide, Stack, split
from publisher.content._templates import clock_time, long_date, plain
from publisher.dicom._dictionary import uid_name
from publisher.dicom._instance import Instance, Patient, PatientKey, Series, Study, patient_key
from publisher.dicom._text import display_name
from publisher.media._disc import DiscFile, Entry

#: IHE PDI keeps its own folder for XHTML and JPEG.
PDF_FOLDER = "REPORTS"
_SEXES = {"F": "Female", "M": "Male", "O": "Sex: other"}


@dataclass(frozen=True, slots=True)
class StackPart:
    #: Unique on the disc: the stem of its first page's name, and its anchor in the viewer.
    name: str
    title: str
    detail: str
    count: str
    stack: Stack


@dataclass(frozen=True, slots=True)
class DocumentPart:
    title: str
    path: str
    report: Report


@dataclass(frozen=True, slots=True)
class StudyPart:
    title: str
    when: str
    accession: str
    stacks: list[StackPart] = field(default_factory=list)
    documents: list[DocumentPart] = field(default_factory=list)
    #: Words for what only a DICOM viewer can show.
    others: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class PatientPart:
    name: str
    id: str
    born: str
    details: str
    studies: list[StudyPart] = field(default_factory=list)


class Outline:
    def __init__(
        self, entries: Iterable[Entry], renditions: Mapping[str, Rendition], folder: str
    ) -> None:
        #: Where previews and the pages of reports go.
        self.folder = folder
        #: The previews and PDFs.
        self.files: list[DiscFile] = []
        self.patients: list[PatientPart] = []
        self._renditions = renditions
        self._stacks = itertools.count(1)
        self._names: set[str] = set()
        for studies in _grouped(entries).values():
            ordered = sorted(studies.values(), key=_study_order, reverse=True)
            patient = _patient(_first(ordered[0]).patient)
            patient.studies.extend(map(self._study, ordered))
            self.patients.append(patient)

    def studies(self) -> Iterator[tuple[PatientPart, StudyPart]]:
        return ((patient, study) for patient in self.patients for study in patient.studies)

    def _study(self, series: dict[str, list[Entry]]) -> StudyPart:
        study = _first(series).study
        modalities = {entries[0].item.instance.series.modality for entries in series.values()}
        part = StudyPart(
            title=plain(study.description or f"{', '.join(sorted(modalities - {''}))} Study"),
            when=plain(f"{long_date(study.date)} {clock_time(study.time)}") or "Date not recorded",
            accession=plain(study.accession),
        )
        for entries in sorted(series.values(), key=lambda e: _order(e[0].item.instance.series)):
            self._add_series(part, sorted(entries, key=lambda e: _order(e.item.instance)))
        return part

    def _add_series(self, study: StudyPart, entries: Sequence[Entry]) -> None:
        series = entries[0].item.instance.series
        label = plain(f"{series.modality} series {'' if series.number is None else series.number}")
        folder = f"{self.folder}/{self._name('S', entries)}"
        slides: list[Slide] = []
        others: dict[str, int] = {}
        for entry in entries:
            instance = entry.item.instance
            rendition = self._renditions.get(instance.sha256)
            if rendition and rendition.picture:
                for index, frame in enumerate(rendition.picture.frames):
                    path = f"{folder}/{len(slides) + 1:05}.JPG"
                    self.files.append(DiscFile(path, rendition.folder / frame.preview.name))
                    slides.append(Slide(entry, rendition, index, frame, path))
            elif instance.frames:
                slides.append(Slide(entry, rendition))
            elif rendition and rendition.report:
                study.documents.append(self._document(rendition, rendition.report, entry))
            else:
                kind = uid_name(instance.sop_class).replace(" Storage", "") or "Private object"
                others[kind] = others.get(kind, 0) + 1
        for stack in split(slides):
            details = (label if series.description else "", stack.detail)
            study.stacks.append(
                StackPart(
                    name=f"T{next(self._stacks):04}",
                    title=plain(series.description) or label,
                    detail=plain(" · ".join(filter(None, details))),
                    count=counted(len(stack.slides) + stack.unshown, "image"),
                    stack=stack,
                )
            )
        for kind, count in others.items():
            words = (series.description, label, counted(count, "file"))
            study.others.append(plain(f"{kind} ({', '.join(filter(None, words))})"))

    def _document(self, rendition: Rendition, report: Report, entry: Entry) -> DocumentPart:
        name, series = self._name("R", [entry]), entry.item.instance.series
        path = f"{self.folder}/{name}.HTM"
        if report.pdf:
            path = f"{PDF_FOLDER}/{name}.PDF"
            self.files.append(DiscFile(path, rendition.folder / report.pdf.name))
        return DocumentPart(plain(report.title or series.description) or "Report", path, report)

    def _name(self, letter: str, entries: Sequence[Entry]) -> str:
        """From the content, not a count. Otherwise a page left open while discs are swapped, or
        left on a stick by an earlier job, would find another patient's pictures under its links.
        """
        digest = hashlib.sha256("".join(e.item.instance.sha256 for e in entries).encode())
        while (name := letter + base64.b32encode(digest.digest())[:7].decode()) in self._names:
            digest.update(b"again")
        self._names.add(name)
        return name


def _grouped(entries: Iterable[Entry]) -> dict[PatientKey, dict[str, dict[str, list[Entry]]]]:
    """Patients come first, so that two who share a study's UID are still kept apart."""
    keys: dict[tuple[Patient, str], PatientKey] = {}
    tree: dict[PatientKey, dict[str, dict[str, list[Entry]]]] = {}
    for entry in entries:
        instance = entry.item.instance
        identity = instance.patient, instance.study.uid
        key = keys.get(identity) or keys.setdefault(identity, patient_key(*identity))
        study = tree.setdefault(key, {}).setdefault(instance.study.uid, {})
        study.setdefault(instance.series.uid, []).append(entry)
    return tree


def _first(series: dict[str, list[Entry]]) -> Instance:
    return next(iter(series.values()))[0].item.instance


def _study_order(series: dict[str, list[Entry]]) -> tuple[str, str]:
    study: Study = _first(series).study
    return study.date, study.time


def _order(numbered: Series | Instance) -> tuple[bool, int]:
    return numbered.number is None, numbered.number or 0


def _patient(patient: Patient) -> PatientPart:
    issuer = f" ({patient.issuer})" if patient.issuer and patient.id else ""
    identifier, born = plain(patient.id + issuer), plain(long_date(patient.birth_date))
    details = (
        f"ID {identifier}" if identifier else "No patient ID",
        born and f"Born {born}",
        _SEXES.get(patient.sex),
    )
    name = plain(display_name(patient.name)) or "No name recorded"
    return PatientPart(name, identifier, born, " · ".join(filter(None, details)))
