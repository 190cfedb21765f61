"""The C-FIND SCU (PS3.4 C.4.1), asking level by level as every peer must allow."""

import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from pydicom.datadict import keyword_dict

from publisher._errors import DiscpubError, UsageError
from publisher.dicom._instance import Patient, Series, Study
from publisher.network._records import Record, text_at
from publisher.network.outbound._calls import (
    PENDING,
    Call,
    StatusError,
    call,
    service_context,
    status_text,
)
from publisher.network.outbound._criteria import Criteria, spelt_like
from publisher.network.outbound._found import FoundSeries, FoundStudy, Wanted
from publisher.settings._model import Settings
from publisher.settings._peers import PeerSettings
from publisher.settings._table import find_name

DEFAULT_LIMIT, MAX_LIMIT = 200, 5000
#: Answers that are read for one query, whether or not they fit.
_MOST_STUDIES, _MOST_INSTANCES = 10_000, 200_000
_ROOTS = {"patient": "1.2.840.10008.5.1.4.1.2.1", "study": "1.2.840.10008.5.1.4.1.2.2"}
_OPERATIONS = {"find": 1, "move": 2, "get": 3}
_PATIENT_KEYS = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate", "PatientSex")
_STUDY_KEYS = (
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber"),
    *("StudyDescription", "ModalitiesInStudy"),
    *("NumberOfStudyRelatedSeries", "NumberOfStudyRelatedInstances"),
)
_SERIES_KEYS = (
    *("SeriesInstanceUID", "SeriesNumber", "Modality", "SeriesDescription"),
    "NumberOfSeriesRelatedInstances",
)

#: Values by keyword.
Keys = Mapping[str, str]


class TooManyError(StatusError):
    """There are more answers than are wanted."""


@dataclass(frozen=True)
class Results:
    #: The newest first. A study that two peers have is listed for each.
    studies: tuple[FoundStudy, ...]
    #: By peer: why it gave no answers, or not all of them.
    errors: Mapping[str, str]
    #: The peers that have more than the limit.
    truncated: tuple[str, ...]


def sop_class(peer: PeerSettings, operation: str) -> str:
    return f"{_ROOTS[peer.query_model]}.{_OPERATIONS[operation]}"


def identifier(level: str, keys: Keys) -> Record:
    return {keyword_dict[k]: value for k, value in {"QueryRetrieveLevel": level, **keys}.items()}


def study_keys(peer: PeerSettings, wanted: Wanted) -> dict[str, str]:
    """The unique keys down to a study."""
    above = {"PatientID": wanted.patient.id} if peer.query_model == "patient" else {}
    return {**above, "StudyInstanceUID": wanted.study.uid}


def search(
    settings: Settings,
    criteria: Criteria,
    peers: Sequence[str] = (),
    limit: int = DEFAULT_LIMIT,
    cancelled: Callable[[], bool] | None = None,
) -> Results:
    """Ask these peers at once, or all that have `search`, for up to `limit` studies each.

    A peer's failure is in the results; only wrong usage raises. It blocks for as long as the
    slowest peer takes, so call it outside any transaction or DICOM handler.
    """
    if not 0 < limit <= MAX_LIMIT:
        raise UsageError(f"The limit is a number from 1 to {MAX_LIMIT}.")
    if not (names := peers_to_search(settings, peers)):
        raise UsageError("There is no peer to search. Add a [peers.NAME] table to discpub.toml.")
    searches = [_Search(name, criteria, limit) for name in names]
    with ThreadPoolExecutor(len(names), "search") as pool:
        list(pool.map(lambda each: each.run(settings, cancelled), searches))
    studies = [study for each in searches for study in each.found.values()]
    return Results(
        newest_first(studies),
        {each.name: each.error for each in searches if each.error},
        tuple(each.name for each in searches if each.truncated),
    )


def peers_to_search(settings: Settings, wanted: Sequence[str]) -> list[str]:
    """As the settings spell them; if none is wanted, those that have `search`."""
    names = list(dict.fromkeys(find_name(each, settings.peers, "peer") for each in wanted))
    return names or [name for name, peer in settings.peers.items() if peer.search]


def newest_first(studies: Sequence[FoundStudy]) -> tuple[FoundStudy, ...]:
    return tuple(sorted(studies, key=lambda each: (each.study.date, each.study.time), reverse=True))


def series_of(line: Call, wanted: Wanted) -> list[FoundSeries]:
    """All series of the study."""
    keys = dict.fromkeys(_SERIES_KEYS, "") | study_keys(line.peer, wanted)
    found = {}
    for answer in _below(line, "SERIES", keys):
        if uid := answer["SeriesInstanceUID"]:
            number = _number(answer["SeriesNumber"])
            series = Series(uid, number, answer["Modality"].upper(), answer["SeriesDescription"])
            found[uid] = FoundSeries(series, _number(answer["NumberOfSeriesRelatedInstances"]))
    return sorted(found.values(), key=lambda each: each.series.number or 0)


def instances_of(line: Call, wanted: Wanted, series_uid: str) -> dict[str, str]:
    """By instance UID, the SOP class if the peer tells it."""
    keys = {"SOPInstanceUID": "", "SOPClassUID": "", "SeriesInstanceUID": series_uid}
    answers = _below(line, "IMAGE", keys | study_keys(line.peer, wanted))
    return {a["SOPInstanceUID"]: a["SOPClassUID"] for a in answers if a["SOPInstanceUID"]}


def study_count(line: Call, wanted: Wanted) -> int | None:
    keys = {"NumberOfStudyRelatedInstances": ""} | study_keys(line.peer, wanted)
    counts = [_number(a["NumberOfStudyRelatedInstances"]) for a in _below(line, "STUDY", keys)]
    return max(filter(None, counts), default=None)


def _below(line: Call, level: str, keys: Keys) -> list[Keys]:
    """Without the answers that belong under other UIDs than those asked for."""
    uids = {keyword: uid for keyword, uid in keys.items() if uid and keyword.endswith("UID")}
    answers = _find(line, level, keys, _MOST_INSTANCES)
    return [a for a in answers if all(a[keyword] in ("", uid) for keyword, uid in uids.items())]


def _find(line: Call, level: str, keys: Keys, most: int) -> Iterator[Keys]:
    line.ask("C-FIND", sop_class(line.peer, "find"), identifier(level, keys))
    for _ in range(most + 1):
        response, record = line.answer(line.peer.timeout)
        if (status := response["Status"]) in PENDING:
            yield {k: text_at(record, keyword_dict[k]).strip(" \0") for k in keys}
        elif status:
            raise StatusError(
                f"{line.peer.ae_title} ended the query with {status_text(status)}. "
                "Narrow the search, or check its `query_model`."
            )
        else:
            return
    line.cancel()
    raise TooManyError(f"{line.peer.ae_title} has more than {most} answers.")


class _Search:
    """Of one peer."""

    def __init__(self, name: str, criteria: Criteria, limit: int) -> None:
        self.name = name
        self.found: dict[tuple[str, Patient], FoundStudy] = {}
        self.error = ""
        self.truncated = False
        self._criteria = criteria
        self._limit = limit
        self._ignores_case = False
        self._seen: set[object] = set()

    def run(self, settings: Settings, cancelled: Callable[[], bool] | None) -> None:
        peer = settings.peers[self.name]
        try:
            with call(
                settings, peer, [service_context(sop_class(peer, "find"))], cancelled
            ) as line:
                try:
                    for anywhere in (False, True):
                        if not self.found:
                            self._ask(line, self._criteria.name_patterns(anywhere=anywhere))
                except TooManyError:
                    self.truncated = True
                    line.cancel()
        except DiscpubError as error:
            self.error = str(error)

    def _ask(self, line: Call, patterns: Sequence[str]) -> None:
        for pattern in patterns:
            # Whether letter case counts in a name is up to the peer (PS3.4 C.2.2.2.1).
            for spelling in dict.fromkeys([pattern, pattern.upper(), pattern.title()]):
                for answer in self._studies(line, spelling):
                    self._consider(line, _found(self.name, answer))
                if self._ignores_case:
                    break

    def _studies(self, line: Call, name: str) -> Iterator[Keys]:
        criteria = self._criteria
        patient = dict.fromkeys(_PATIENT_KEYS, "")
        patient |= {"PatientName": name, "PatientID": criteria.patient_id}
        study = dict.fromkeys(_STUDY_KEYS, "") | {
            "StudyInstanceUID": criteria.study_uid,
            "StudyDate": criteria.dates,
            "AccessionNumber": criteria.accession,
            "ModalitiesInStudy": criteria.modality.upper(),
        }
        if line.peer.query_model == "study":
            yield from self._answers(line, "STUDY", patient | study)
            return
        for each in list(self._answers(line, "PATIENT", patient)):
            patient_id = each["PatientID"]
            if patient_id and criteria.fits_patient(patient_id, each["PatientName"]):
                keys = study | {"PatientID": patient_id}
                for answer in self._answers(line, "STUDY", keys):
                    if answer["PatientID"] in ("", patient_id):
                        yield {**answer, **each}

    def _answers(self, line: Call, level: str, keys: Keys) -> Iterator[Keys]:
        answers = _find(line, level, keys, _MOST_STUDIES)
        if self._criteria.modality and level == "STUDY":
            answers = self._read_ahead(line, answers)
        for answer in answers:
            pattern, name = keys.get("PatientName"), answer.get("PatientName", "")
            if pattern and not spelt_like(pattern, name):
                self._ignores_case |= spelt_like(pattern.lower(), name.lower())
            yield answer

    def _read_ahead(self, line: Call, answers: Iterator[Keys]) -> Iterator[Keys]:
        """From the first answer that names no modality, so that its series can be asked for."""
        for answer in answers:
            if answer["ModalitiesInStudy"]:
                yield answer
                continue
            rest = [answer]
            try:
                rest += answers
            except TooManyError:
                self.truncated = True
            yield from rest

    def _consider(self, line: Call, found: FoundStudy) -> None:
        key = (found.study.uid, found.patient)
        if not found.study.uid or key in self._seen or not self._criteria.fits(found):
            return
        self._seen.add(key)
        if self._criteria.modality and not found.modalities:
            modalities = {each.series.modality for each in series_of(line, found.wanted())}
            found = dataclasses.replace(found, modalities=tuple(sorted(modalities - {""})))
            if not self._criteria.fits(found):
                return
        if len(self.found) == self._limit:
            raise TooManyError(f"{line.peer.ae_title} has more than {self._limit} answers.")
        self.found[key] = found


def _found(peer: str, answer: Keys) -> FoundStudy:
    patient_id, issuer, name, born, sex = (answer[keyword] for keyword in _PATIENT_KEYS)
    uid, date, time, study_id, accession, description, modalities, series, instances = (
        answer[keyword] for keyword in _STUDY_KEYS
    )
    time = re.sub(r"\D", "", time.partition(".")[0])[:6]
    return FoundStudy(
        peer,
        Patient(patient_id, issuer, name, _date(born) or born, sex),
        Study(uid, _date(date), time and time.ljust(6, "0"), study_id, accession, description),
        tuple(re.findall(r"[^\\, ]+", modalities.upper())),
        _number(series),
        _number(instances),
    )


def _date(text: str) -> str:
    digits = re.sub("[-./]", "", text)
    return digits if re.fullmatch("[0-9]{8}", digits) else ""


def _number(text: str) -> int | None:
    return int(text) if re.fullmatch(r"\+?[0-9]{1,12}", text) else None
