"""Calls to peers on behalf of requests. One that hangs keeps no thread that pages need."""

import asyncio
import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial
from weakref import WeakKeyDictionary

import anyio
from fastapi import Request

from publisher._errors import UsageError
from publisher.console._context import Context, Value
from publisher.dicom._instance import Patient, patient_key
from publisher.jobs._views import Json
from publisher.network._errors import PeerError
from publisher.network.outbound._criteria import Criteria
from publisher.network.outbound._found import FoundStudy
from publisher.network.outbound._search import DEFAULT_LIMIT, Results, newest_first, peers_to_search
from publisher.network.outbound._views import found_view
from publisher.settings._table import find_name

#: Seconds between looks at whether anyone still waits for an answer.
_POLL = 0.25

_turns: WeakKeyDictionary[Context, dict[tuple[str, int], asyncio.Semaphore]] = WeakKeyDictionary()


def peer_names(site: Context, wanted: Sequence[str]) -> list[str]:
    if not (names := peers_to_search(site.home.settings, wanted)):
        raise UsageError("There is no peer to search. Name one, or add one in the settings.")
    return names


async def ask(request: Request, peer: str, work: Callable[[], Value]) -> Value:
    """Calls to one peer wait for their turn, which takes no thread and no association."""
    site: Context = request.app.state.context
    settings = site.home.settings
    name = find_name(peer, settings.peers, "peer")
    # However often people try a silent peer, they leave the others half of the associations.
    at_once = max(settings.outgoing.max_associations // 2, 1)
    turns = _turns.setdefault(site, {}).setdefault((name, at_once), asyncio.Semaphore(at_once))
    begun = False

    async def call() -> Value:
        nonlocal begun
        try:
            async with asyncio.timeout(settings.peers[name].timeout):
                await turns.acquire()
        except TimeoutError:
            raise PeerError(
                f"{name} has yet to answer earlier requests. Try again later."
            ) from None
        begun = True
        try:
            own_thread = anyio.CapacityLimiter(1)
            return await anyio.to_thread.run_sync(work, limiter=own_thread, abandon_on_cancel=True)
        finally:
            turns.release()

    task = asyncio.create_task(call())
    # A failure that nobody waits for any more is no fault to be logged.
    task.add_done_callback(lambda _: task.cancelled() or task.exception())
    try:
        while not (await asyncio.wait([task], timeout=_POLL))[0]:
            if site.stopping.is_set() or await request.is_disconnected():
                raise PeerError(f"The wait for {name} was broken off. Try again.")
        return task.result()
    finally:
        # One that has begun keeps its turn for as long as it keeps its association.
        if not begun:
            task.cancel()


async def search(
    request: Request,
    criteria: Criteria,
    peers: Sequence[str],
    limit: int = DEFAULT_LIMIT,
    wait: float | None = None,
) -> Results:
    """Ask all at once. When one has answered well, the others have `wait` seconds more."""
    site: Context = request.app.state.context
    actor = request.state.account.actor

    async def one(name: str) -> Results:
        try:
            return await ask(
                request, name, partial(site.desk.search, criteria, actor, [name], limit)
            )
        except PeerError as error:
            return Results((), {name: str(error)}, ())

    tasks = {name: asyncio.create_task(one(name)) for name in peer_names(site, peers)}
    try:
        for answer in asyncio.as_completed(tasks.values()):
            if not (await answer).errors:
                break
        done, _ = await asyncio.wait(tasks.values(), timeout=wait)
    finally:
        for task in tasks.values():
            task.cancel()
    late = "{} has not answered as soon as the others. Ask it alone, or give a longer `wait`."
    parts = [
        task.result() if task in done else Results((), {name: late.format(name)}, ())
        for name, task in tasks.items()
    ]
    studies = [study for each in parts for study in each.studies]
    return Results(
        newest_first(studies),
        {name: error for each in parts for name, error in each.errors.items()},
        tuple(name for each in parts for name in each.truncated),
    )


def fingerprint(patient: Patient) -> str:
    return _digest(astuple(patient))


def person(found: FoundStudy) -> str:
    """The same for results that may share a disc without a question."""
    return _digest(patient_key(found.patient, found.study.uid))


def found_views(site: Context, studies: Sequence[FoundStudy]) -> list[Json]:
    here = {each.study.uid: each for each in site.archive.studies({f.study.uid for f in studies})}
    views = []
    for found in studies:
        uid = found.study.uid
        ours = here.get(uid)
        differs = ours is not None and (
            ours.mixed_patients or not _agree(ours.patient, found.patient, uid)
        )
        marks = {"archived": ours.instances if ours else 0, "archived_as_another": differs}
        views.append(found_view(found) | {"fingerprint": fingerprint(found.patient)} | marks)
    return views


def _agree(ours: Patient, theirs: Patient, study_uid: str) -> bool:
    """A peer need not return the optional keys (PS3.4 C.2.2.1.3), so an empty one is no dissent."""
    pairs = zip(patient_key(ours, study_uid), patient_key(theirs, study_uid), strict=True)
    return all(mine == told or not told for mine, told in pairs)


def _digest(values: Sequence[str]) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:32]
