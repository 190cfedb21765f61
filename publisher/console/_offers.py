"""Words a search of the archive as searches of the peers, which take each key apart."""

import re

from publisher.archive._finding import Search

_ISO = re.compile(r"([0-9]{4})-([0-9]{2})-([0-9]{2})")
_DOTTED = re.compile(r"([0-9]{1,2})\.([0-9]{1,2})\.([0-9]{4})")


def peer_searches(search: Search) -> list[tuple[str, dict[str, str]]]:
    """Each with its button's words. Nothing tells an ID from an accession number, so both come."""
    since, until = (
        day and f"{day[:4]}-{day[4:6]}-{day[6:]}" for day in (search.since, search.until)
    )
    names, numbers = [], []
    for word in search.text.split():
        if day := _day(word):
            since = until = day
        elif re.search(r"\d", word):
            numbers.append(word)
        else:
            names.append(word)
    query = {"name": " ".join(names), "accession": search.accession, "modality": search.modality}
    query |= {"since": since, "until": until}
    if number := " ".join(numbers):
        return [
            ("Search the PACS by patient ID", query | {"patient_id": number}),
            ("Search the PACS by accession number", query | {"accession": number}),
        ]
    return [("Search the PACS", query)] if any(query.values()) else []


def _day(word: str) -> str:
    if match := _DOTTED.fullmatch(word):
        return f"{match[3]}-{match[2]:0>2}-{match[1]:0>2}"
    return word if _ISO.fullmatch(word) else ""
