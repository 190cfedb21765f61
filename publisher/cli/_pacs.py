"""The commands that work with peers."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from publisher._errors import DiscpubError, NotFoundError, UsageError
from publisher._wording import counted
from publisher.cli._options import (
    CopiesOption,
    HomeOption,
    JsonOption,
    MediaOption,
    MixOption,
    ProfileOption,
    RecorderOption,
    actor,
    open_home,
    open_queue,
    profile_with,
)
from publisher.cli._terminal import complain, names, say, say_json, table, warn

if TYPE_CHECKING:
    from publisher.network.outbound._desk import Desk
    from publisher.network.outbound._found import FoundStudy
    from publisher.network.outbound._search import Results
    from publisher.settings._home import Home

_peers, _routes = typer.Typer(), typer.Typer()

_PeersOption = Annotated[
    list[str] | None, typer.Option("--peer", metavar="NAME", help="Ask this peer, not all.")
]
_SeriesOption = Annotated[
    list[str] | None, typer.Option("--series", metavar="UID", help="Only this series; repeatable.")
]
_RouteArgument = Annotated[int, typer.Argument(metavar="ROUTE")]
_NO_PEERS = "No peers yet. Add a [peers.NAME] table to discpub.toml."


def register(app: typer.Typer) -> None:
    app.add_typer(_peers, name="peers")
    for command in (find, retrieve, send):
        app.command()(command)
    app.add_typer(_routes, name="routes")


@_peers.callback(invoke_without_command=True)
def peers(context: typer.Context, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the other DICOM systems, or test them."""
    if context.invoked_subcommand:
        return
    from publisher.network.outbound._views import peer_view

    known = open_home(home).settings.peers
    if as_json:
        say_json([peer_view(*each) for each in known.items()])
        return
    rows = [
        (name, p.ae_title, f"{p.host}:{p.port}" + " (TLS)" * p.tls, f"C-{p.retrieve.upper()}")
        for name, p in known.items()
    ]
    table(("Peer", "AE title", "Address", "Retrieve"), rows, _NO_PEERS)


@_peers.command()
def echo(
    chosen: Annotated[list[str] | None, typer.Argument(metavar="[PEER...]")] = None,
    home: HomeOption = None,
) -> None:
    """Test peers with C-ECHO: all, unless some are named."""
    from concurrent.futures import ThreadPoolExecutor

    from publisher.settings._table import find_name

    with _open_desk(home) as (site, desk), ThreadPoolExecutor() as pool:
        known = site.settings.peers
        if not known:
            raise UsageError(_NO_PEERS)
        wanted = dict.fromkeys(find_name(each, known, "peer") for each in chosen or known)
        echoes = {name: pool.submit(desk.echo, name) for name in wanted}
        for name, answer in echoes.items():
            try:
                say(f"{name} answered in {answer.result() * 1000:.0f} ms.")
            except DiscpubError as error:
                complain(f"{name}: {error}")
    if any(answer.exception() for answer in echoes.values()):
        raise typer.Exit(1)


def find(
    name: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME...]", help="In any case and order.")
    ] = None,
    patient_id: Annotated[str, typer.Option("--id", metavar="ID", help="The patient ID.")] = "",
    accession: Annotated[str, typer.Option(metavar="NUMBER", help="The accession number.")] = "",
    since: Annotated[str, typer.Option(metavar="DATE", help="Such as 2024-02-29.")] = "",
    until: Annotated[str, typer.Option(metavar="DATE", help="The last study date.")] = "",
    modality: Annotated[str, typer.Option(metavar="CODE", help="Such as CT.")] = "",
    study: Annotated[str, typer.Option(metavar="UID", help="List this study's series.")] = "",
    peer: _PeersOption = None,
    limit: Annotated[int, typer.Option(metavar="N", help="Studies from each peer.")] = 200,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Search peers for studies, newest first."""
    from publisher.network.outbound._criteria import Criteria
    from publisher.network.outbound._views import found_series_view, found_view

    criteria = Criteria(" ".join(name or ()), patient_id, accession, since, until, modality, study)
    with _open_desk(home) as (_, desk):
        results = desk.search(criteria, actor(), peer or (), limit)
        views = [found_view(each) for each in results.studies]
        for view, found in zip(views, results.studies, strict=True) if study else ():
            view["series"] = [found_series_view(each) for each in desk.series(found)]
    if as_json:
        say_json(views)
    elif views or not results.errors:
        rows = []
        for each in views:
            what = " ".join(filter(None, (each["date"], *each["modalities"], each["description"])))
            details = (each["accession"], each["instances"] or "", each["study_uid"])
            rows.append((each["peer"], names([each]), each["birth_date"], what, *details))
            for s in each.get("series", ()):
                what = f"  Series {s['number'] or ''} {s['modality']} {s['description']}"
                rows.append(("", "", "", what, "", s["instances"] or "", s["series_uid"]))
        headings = ("Peer", "Patient", "Born", "Study", "Accession", "Instances", "UID")
        table(headings, rows, "No studies found.")
    for each_peer in results.truncated:
        warn(f"{each_peer} has more than these. Narrow the search, or raise --limit.")
    for each_peer, error in results.errors.items():
        complain(f"{each_peer}: {error}")
    if results.errors:
        raise typer.Exit(1)


def retrieve(
    study_uids: Annotated[list[str] | None, typer.Argument(metavar="[STUDY_UID...]")] = None,
    accession: Annotated[
        list[str] | None, typer.Option(metavar="NUMBER", help="Its studies; repeatable.")
    ] = None,
    series: _SeriesOption = None,
    peer: _PeersOption = None,
    profile: ProfileOption = "DEFAULT",
    media: MediaOption = None,
    copies: CopiesOption = None,
    recorder: RecorderOption = None,
    mix_patients: MixOption = False,
    home: HomeOption = None,
) -> None:
    """Order a disc of studies that are at a peer."""
    from publisher.jobs._decisions import Decisions
    from publisher.jobs._views import patient_view
    from publisher.network.outbound._criteria import Criteria

    if not study_uids and not accession:
        raise UsageError("Name a study UID, or give --accession. `discpub find` shows both.")
    if any("*" in each or "?" in each for each in accession or ()):
        raise UsageError("Give the whole accession number. `discpub find` takes wildcards.")
    asked = {f"study {uid}": Criteria(study_uid=uid) for uid in study_uids or ()}
    asked |= {f"accession number {n}": Criteria(accession=n) for n in accession or ()}
    with _open_desk(home) as (site, desk):
        name, terms = profile_with(site, profile, media=media, copies=copies, recorder=recorder)
        found: dict[str, FoundStudy] = {}
        for what, criteria in asked.items():
            for each in _all_of(desk.search(criteria, actor(), peer or ()), what):
                if found.setdefault(each.study.uid, each).patient != each.patient:
                    raise UsageError(
                        f"Study {each.study.uid} is listed under different patient details. "
                        "Choose a peer with --peer."
                    )
        wanted = [each.wanted() for each in found.values()]
        if series:
            has = {f: {each.series.uid for each in desk.series(f)} for f in found.values()}
            _check_series(series, set().union(*has.values()))
            wanted = [f.wanted(*sorted(s)) for f, uids in has.items() if (s := uids & set(series))]
        decisions = Decisions(mix_patients=mix_patients)
        job = desk.order(wanted, name, terms, actor(), decisions=decisions)
    what = counted(len(wanted), "study", "studies")
    say(f"Job {job.id} retrieves {what} of {names(map(patient_view, job.patients))}.{_idle(site)}")


def send(
    peer: Annotated[str, typer.Argument(metavar="PEER")],
    study_uids: Annotated[list[str], typer.Argument(metavar="STUDY_UID...")],
    series: _SeriesOption = None,
    mix_patients: Annotated[
        bool, typer.Option("--mix-patients", help="Send a study that names several patients.")
    ] = False,
    home: HomeOption = None,
) -> None:
    """Send studies from the archive to a peer."""
    with _open_desk(home) as (site, desk):
        archive = desk.routes.archive
        uids = [archive.study(uid).study.uid for uid in study_uids]
        instances = [each for uid in uids for each in archive.instances(uid)]
        if series:
            _check_series(series, {each.series.uid for each in instances})
            instances = [each for each in instances if each.series.uid in series]
        stopped = []
        for route in desk.send(peer, instances, actor(), mix_patients=mix_patients):
            if route.state == "failed":
                stopped.append(f"Route {route.id}: {route.reason}")
            else:
                what = counted(route.total, "instance")
                say(f"Route {route.id} sends {what} to {route.peer}.{_idle(site)}")
        if stopped:
            raise UsageError("\n".join(stopped))


@_routes.callback(invoke_without_command=True)
def routes(context: typer.Context, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List what is sent to and fetched from peers, oldest first."""
    if context.invoked_subcommand:
        return
    from publisher.network.outbound._views import route_view

    with _open_desk(home) as (_, desk):
        views = [route_view(each) for each in reversed(desk.routes.all())]
    if as_json:
        say_json(views)
        return
    rows = [
        (
            *(each["id"], each["kind"], each["peer"], each["state"], names(each["patients"])),
            f"{each['transferred']} of {each['instances']}" if each["instances"] else "",
            each["reason"] + (f" Next attempt: {at}." if (at := each["next_attempt_at"]) else ""),
        )
        for each in views
    ]
    headings = ("Route", "Kind", "Peer", "State", "Patient", "Instances", "Reason")
    table(headings, rows, "No routes yet. Use `discpub send`, or `forward_to` in a profile.")


@_routes.command()
def retry(route_id: _RouteArgument, home: HomeOption = None) -> None:
    """Try a failed route again, or a pausing one now."""
    with _open_desk(home) as (site, desk):
        say(f"Route {route_id} is {desk.routes.retry(route_id, actor()).state}.{_idle(site)}")


@_routes.command()
def cancel(route_id: _RouteArgument, home: HomeOption = None) -> None:
    """Cancel a route. What the peer has already stays there."""
    with _open_desk(home) as (_, desk):
        say(f"Route {route_id} is {desk.routes.cancel(route_id, actor()).state}.")


@contextlib.contextmanager
def _open_desk(home: Path | None) -> Iterator[tuple["Home", "Desk"]]:
    from publisher.network.outbound._desk import Desk

    site = open_home(home)
    with open_queue(site) as queue:
        yield site, Desk(site, queue)


def _all_of(results: "Results", what: str) -> Sequence["FoundStudy"]:
    """A peer that did not answer may have more of it, and the disc would not say so."""
    if results.errors:
        errors = [f"{name}: {error}" for name, error in results.errors.items()]
        advice = ["Name the peers to ask with --peer."] * bool(results.studies)
        raise DiscpubError("\n".join([*errors, *advice]))
    if results.truncated:
        raise UsageError(f"There are too many answers for {what}. Name the studies by UID.")
    if not results.studies:
        raise NotFoundError(f"No peer has {what}. `discpub find` searches more widely.")
    return results.studies


def _check_series(wanted: Sequence[str], there: set[str]) -> None:
    for uid in wanted:
        if uid not in there:
            raise NotFoundError(f"These studies have no series {uid!r}.")


def _idle(home: "Home") -> str:
    return "" if home.is_served() else " It goes on when `discpub serve` runs."
