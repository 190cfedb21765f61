"""An order for discs of studies that are at peers. They are looked up again as it is placed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from fastapi import Request
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from publisher._errors import NotFoundError, UsageError
from publisher.console._accounts import Account
from publisher.console._asking import ask, fingerprint, peer_names, search
from publisher.console._context import Context
from publisher.console._errors import RefusedError
from publisher.console._orders import (
    Terms,
    check_mixing,
    check_patient_id,
    earlier_job,
    once,
    profile_for,
)
from publisher.console._section import Body
from publisher.console._selection import Named
from publisher.dicom._instance import patient_key
from publisher.jobs._decisions import Decisions
from publisher.jobs._job import Job
from publisher.network._errors import PeerError
from publisher.network.outbound._criteria import Criteria
from publisher.network.outbound._found import Wanted

_MOST = 200


class PeerStudy(Body):
    """A search result."""

    peer: Named
    study_uid: Named
    patient_id: str = Field(default="", description="As found. A Patient Root peer needs it.")
    series_uids: tuple[Named, ...] = Field(
        default=(), max_length=1000, description="Only these series."
    )
    fingerprint: str = Field(
        default="", description="As found: refuse the order if the patient has changed since."
    )


class PeerOrder(Terms):
    """Everything that `accessions` and `studies` name, and how to record it."""

    accessions: tuple[Named, ...] = Field(default=(), max_length=_MOST)
    peers: tuple[Named, ...] = Field(
        default=(), description="Where to look for `accessions`; else at all that have `search`."
    )
    studies: tuple[PeerStudy, ...] = Field(default=(), max_length=_MOST)


async def place(
    request: Request, site: Context, who: Account, order: PeerOrder, key: str | None
) -> tuple[Job, bool]:
    """The job, and whether it is new. A repeated order is answered without asking any peer."""
    text = f"from peers {order.model_dump_json(exclude_defaults=True)}"
    if earlier := await run_in_threadpool(earlier_job, site, who, key, text):
        return earlier, False
    name, _, profile = await run_in_threadpool(profile_for, site, order)
    wanted = [await ask(request, s.peer, partial(_look_up, site, s)) for s in order.studies]
    for accession in dict.fromkeys(order.accessions):
        wanted += await _numbered(request, site, order, accession)
    wanted = _merged(wanted)
    check_patient_id(order, (each.patient for each in wanted))
    check_mixing(order, len({patient_key(each.patient, each.study.uid) for each in wanted}))
    decisions = Decisions(**order.model_dump(include={"mix_patients", "label_title", "label_note"}))

    def submit(request_key: str | None) -> Job:
        return site.desk.order(
            wanted, name, profile, who.actor, decisions=decisions, request_key=request_key
        )

    return await run_in_threadpool(once, site, who, key, text, submit)


def _look_up(site: Context, chosen: PeerStudy) -> Wanted:
    found = site.desk.study(chosen.peer, chosen.study_uid, chosen.patient_id)
    if chosen.fingerprint not in ("", fingerprint(found.patient)):
        message = f"{found.peer} now has other patient details for this study. Search again."
        raise RefusedError(409, "changed", message)
    if chosen.series_uids:
        there = {each.series.uid for each in site.desk.series(found)}
        if absent := set(chosen.series_uids) - there:
            raise NotFoundError(f"{found.peer} has no series {min(absent)!r} in that study.")
    return found.wanted(*chosen.series_uids)


async def _numbered(
    request: Request, site: Context, order: PeerOrder, accession: str
) -> list[Wanted]:
    """Every peer must answer: a silent one may have another study with this number."""
    if "*" in accession or "?" in accession:
        raise UsageError("Give the whole accession number, without wildcards.")
    names, peers = peer_names(site, order.peers), site.home.settings.peers
    criteria = Criteria(accession=accession)
    # With Patient Root, a search that names no patient goes through them all.
    if order.patient_id and all(peers[name].query_model == "patient" for name in names):
        criteria = replace(criteria, patient_id=order.patient_id)
    results = await search(request, criteria, names)
    if results.errors:
        raise PeerError(" ".join([*results.errors.values(), "Nothing is ordered."]))
    if results.truncated:
        raise UsageError(f"{results.truncated[0]} has too many studies with this number.")
    if not results.studies:
        raise NotFoundError(
            f"No study with accession number {accession!r} is at {', '.join(names)}."
        )
    # Of a study that several have, the fullest copy is taken.
    fullest_first = sorted(results.studies, key=lambda each: -(each.instances or 0))
    return [each.wanted() for each in fullest_first]


def _merged(wanted: Sequence[Wanted]) -> list[Wanted]:
    """Each study once, from the peer that is named first for it."""
    if not wanted:
        raise UsageError("Nothing is selected. Name an accession number or a study.")
    merged: dict[str, Wanted] = {}
    for each in wanted:
        uid = each.study.uid
        first = merged.setdefault(uid, each)
        if patient_key(first.patient, uid) != patient_key(each.patient, uid):
            message = f"Study {uid} is listed under different patient details. Choose one peer."
            raise RefusedError(409, "wrong_patient", message)
        if first.peer != each.peer and (first.series_uids or each.series_uids):
            raise UsageError("A study is selected at two peers. Choose one to retrieve it from.")
        parts = tuple(dict.fromkeys(first.series_uids + each.series_uids))
        whole = not (first.series_uids and each.series_uids)
        merged[uid] = replace(first, series_uids=() if whole else parts)
    return list(merged.values())
