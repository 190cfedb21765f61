"""What a template is told of a disc: plain, ready-worded values and nothing that leads further."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date

from publisher.dicom._instance import Instance, PatientKey
from publisher.dicom._text import display_name
from publisher.labels._fonts import script_of
from publisher.labels._model import LabelText
from publisher.labels._shaping import plain
from publisher.media._disc import DiscFacts

#: Spelled out, since 03/04 is a different day on each side of the Atlantic; and not by strftime,
#: which follows the locale.
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_RECIPIENTS = ("patient", "physician", "legal")
#: Modalities that accompany a study's images; named only when it has nothing else.
_COMPANIONS = frozenset(("PR", "KO", "SR", "DOC", "REG", "SEG", "OT"))
#: Terms of Specific Character Set that tell whose forms of the Han characters are meant.
_HAN = {b"IR 87": "Japanese", b"IR 159": "Japanese", b"IR 149": "Korean"}


@dataclass(frozen=True, slots=True)
class PatientView:
    name: str = ""
    #: The name's further groups, such as its ideographic and phonetic forms.
    other_names: str = ""
    id: str = ""
    birth_date: str = ""
    sex: str = ""


@dataclass(frozen=True, slots=True)
class StudyView:
    date: str
    modalities: str
    description: str
    accession: str
    #: Such as "120 images".
    extent: str


@dataclass(frozen=True, slots=True)
class FacilityView:
    name: str
    address: str
    address_lines: tuple[str, ...]
    phone: str


@dataclass(frozen=True, slots=True)
class DiscView:
    id: str
    number: int
    total: int
    created: str
    content: str
    deidentified: bool
    encrypted: bool
    viewer: bool
    patient_count: int
    #: Such as "3 PATIENTS"; empty when there is one.
    several_patients: str
    #: Points to README.TXT when that holds something the reader must know.
    notice: str


@dataclass(frozen=True, slots=True)
class Subject:
    """Each field is a variable of the templates."""

    disc: DiscView
    #: Blank unless the disc has exactly one patient.
    patient: PatientView
    patients: tuple[PatientView, ...]
    studies: tuple[StudyView, ...]
    facility: FacilityView
    recipient: str
    title: str
    note: str


def subject_of(facts: DiscFacts, recipient: str, text: LabelText, *, nameless: bool) -> Subject:
    """With `nameless`, or for a de-identified disc, nothing that could tell who a patient is."""
    nameless = nameless or facts.deidentified
    people = _people(facts.instances)
    patients = () if nameless else tuple(map(_patient, people))
    recipient = plain(recipient)
    facility = facts.facility
    address = tuple(filter(None, (plain(x).rstrip(",") for x in facility.address.splitlines())))
    return Subject(
        disc=_disc(facts, len(people)),
        patient=patients[0] if len(patients) == 1 else PatientView(),
        patients=patients,
        studies=_studies(facts.instances, text.studies, nameless),
        facility=FacilityView(
            plain(facility.name), ", ".join(address), address, plain(facility.phone)
        ),
        recipient=(f"{recipient} copy" if recipient.lower() in _RECIPIENTS else recipient).upper(),
        title=plain(text.title),
        note=plain(text.note),
    )


def patient_count(facts: DiscFacts) -> int:
    return len(_people(facts.instances))


def han_language(facts: DiscFacts) -> str:
    """Japanese, Korean and Chinese draw the same ideograph differently, and names are personal."""
    text = facts.facility.name + facts.facility.address
    if facts.instances and not facts.deidentified:
        first = facts.instances[0]
        text = first.patient.name + first.study.description + text
        for term, language in _HAN.items():
            if term in first.keys[:256]:
                return language
    scripts = (script_of(each) for each in text[:1000] if not each.isascii())
    return next((each for each in scripts if each in ("Japanese", "Korean")), "Chinese")


def _people(instances: Iterable[Instance]) -> list[Instance]:
    """One instance of each patient."""
    distinct = {(each.patient, each.study.uid): each for each in instances}
    people: dict[PatientKey, Instance] = {}
    for each in distinct.values():
        people.setdefault(each.patient_key, each)
    return list(people.values())


def _patient(instance: Instance) -> PatientView:
    patient = instance.patient
    groups = (plain(display_name(group)) for group in patient.name.split("="))
    name, *others = list(dict.fromkeys(filter(None, groups))) or [""]
    born = _date(patient.birth_date)
    return PatientView(name, " · ".join(others), plain(patient.id), born, plain(patient.sex))


def _studies(
    instances: Iterable[Instance], wording: Mapping[str, str], nameless: bool
) -> tuple[StudyView, ...]:
    grouped: dict[str, list[Instance]] = defaultdict(list)
    for each in instances:
        grouped[each.study.uid].append(each)
    ordered = sorted(grouped.values(), key=lambda g: (g[0].study.date, g[0].study.time))
    views = []
    for group in reversed(ordered):
        study = group[0].study
        modalities = set(map(plain, {each.series.modality for each in group})) - {""}
        images = sum(each.frames > 0 for each in group)
        count, noun = (images, "image") if images else (len(group), "document")
        worded = plain(wording.get(study.uid, ""))
        views.append(
            StudyView(
                date="" if nameless else _date(study.date),
                modalities="/".join(sorted(modalities - _COMPANIONS or modalities)),
                description=worded or ("" if nameless else plain(study.description)),
                accession="" if nameless else plain(study.accession),
                extent=f"{count} {noun}{'s' * (count != 1)}",
            )
        )
    return tuple(views)


def _disc(facts: DiscFacts, patients: int) -> DiscView:
    # The two content types are those of IHE RAD TF-2, 4.47 (Distribute Imaging Information).
    content = "DICOM PLUS WEB" if facts.web_content else "DICOM ONLY"
    return DiscView(
        id=plain(facts.disc_id),
        number=facts.number,
        total=facts.total,
        created=_spelled(facts.created),
        content="ENCRYPTED" if facts.encrypted else content,
        deidentified=facts.deidentified,
        encrypted=facts.encrypted,
        viewer=facts.viewer,
        patient_count=patients,
        several_patients=f"{patients} PATIENTS" if patients > 1 else "",
        notice="Important: read README.TXT on this disc" if facts.notes else "",
    )


def _date(value: str) -> str:
    """A DICOM date spelled out; anything else as it came."""
    try:
        return _spelled(date.fromisoformat(value)) if value.isdigit() else plain(value)
    except ValueError:
        return plain(value)


def _spelled(day: date) -> str:
    return f"{day.day} {_MONTHS[day.month - 1]} {day.year:04}"
