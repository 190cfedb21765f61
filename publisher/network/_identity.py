"""Whether two descriptions, such as an order's and a study's, are of one patient."""

import re
import unicodedata

from publisher.dicom._instance import Patient


def same_id(one: str, other: str) -> bool:
    return one.strip().lower() == other.strip().lower()


def disagreement(claimed: Patient, actual: Patient) -> str:
    """The attribute that tells two patients apart; empty if they are one.

    The ID must be there and equal. The rest need only not contradict, since a modality and a
    RIS seldom hold the same amount of detail.
    """
    if not claimed.id.strip() or not same_id(claimed.id, actual.id):
        return "patient ID"
    if claimed.issuer and actual.issuer and not same_id(claimed.issuer, actual.issuer):
        return "issuer of the patient ID"
    if claimed.birth_date and actual.birth_date and claimed.birth_date != actual.birth_date:
        return "birth date"
    ours, theirs = _spellings(claimed.name), _spellings(actual.name)
    if ours and theirs and not any(_alike(a, b) for a in ours for b in theirs):
        return "name"
    return ""


def _spellings(name: str) -> list[list[str]]:
    """For each component group, the words of the family and given names."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    plain = re.sub("[\u0300-\u036f'’]", "", letters)
    groups = (" ".join(group.split("^")[:2]) for group in plain.split("="))
    return [words for group in groups if (words := re.findall(r"[^\s,.-]+", group))]


def _alike(one: list[str], other: list[str]) -> bool:
    return set(one) <= set(other) or set(other) <= set(one) or "".join(one) == "".join(other)
