"""Made-up discs, for previews and for trying a template out."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from pathlib import Path

from publisher.dicom._instance import Instance, Patient, Series, Study
from publisher.media._disc import DiscFacts, Facility

_EXAMS = (
    ("CT", "Chest and abdomen with contrast", 212),
    ("MR", "Lumbar spine", 96),
    ("DX", "Chest, two views", 2),
    ("US", "Thyroid", 14),
    ("PT", "Whole body FDG", 150),
)


def sample_facts(
    facility: Facility | None = None,
    *,
    studies: int = 2,
    patients: int = 1,
    name: str = "Sample^Patient",
    deidentified: bool = False,
) -> DiscFacts:
    """A disc of `studies` studies dealt out among `patients`. No file stands behind it."""
    people = [
        Patient(id=f"00{482913 + n}", name=f"{name} {n + 1}" if n else name, birth_date="19680412")
        for n in range(max(patients, 1))
    ]
    count = max(studies, len(people))
    return DiscFacts(
        disc_id="7K3M9Q2XAB",
        created=datetime.now().astimezone(),
        instances=[each for n in range(count) for each in _study(people[n % len(people)], n)],
        facility=facility or Facility(),
        web_content=True,
        viewer=True,
        deidentified=deidentified,
    )


def _study(patient: Patient, n: int) -> list[Instance]:
    modality, description, images = _EXAMS[n % len(_EXAMS)]
    day = date(2025, 3, 14) - timedelta(days=47 * n)
    uid = f"2.25.{n + 1}"
    first = Instance(
        path=Path(),
        size=0,
        sha256="",
        data_offset=0,
        sop_class="",
        sop_uid=f"{uid}.1.1",
        transfer_syntax="",
        patient=patient,
        study=Study(uid, f"{day:%Y%m%d}", accession=f"A{70021 + n}", description=description),
        series=Series(f"{uid}.1", 1, modality),
        number=1,
        frames=1,
        keys=b"",
        explicit_size=0,
        verbatim=True,
    )
    return [replace(first, sop_uid=f"{uid}.1.{k}", number=k) for k in range(1, images + 1)]
