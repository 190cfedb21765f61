"""Which instances may share a disc without anybody asking."""

from collections.abc import Iterable

from publisher.dicom._instance import Instance, PatientKey


def by_patient(instances: Iterable[Instance], group_by: str = "patient") -> list[list[Instance]]:
    groups: dict[tuple[PatientKey, str], list[Instance]] = {}
    keys: dict[object, PatientKey] = {}
    for instance in instances:
        subject = (instance.patient, instance.study.uid)
        key = keys.get(subject) or keys.setdefault(subject, instance.patient_key)
        study = instance.study.uid if group_by == "study" else ""
        groups.setdefault((key, study), []).append(instance)
    return list(groups.values())


def mixed_studies(instances: Iterable[Instance]) -> list[str]:
    """The UIDs of the studies whose instances name different patients."""
    seen: set[str] = set()
    mixed: dict[str, None] = {}
    for group in by_patient(instances, "study"):
        uid = group[0].study.uid
        if uid in seen:
            mixed[uid] = None
        seen.add(uid)
    return list(mixed)
