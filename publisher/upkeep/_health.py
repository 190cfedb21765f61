"""The health check and the Prometheus metrics. Neither says anything of a patient."""

from collections.abc import Iterator, Mapping, Sequence

from hardware._recorder import Medium
from jobprofiles._errors import ConfigError
from publisher import __version__
from publisher._errors import DiscpubError
from publisher.jobs._core import Core
from publisher.jobs._job import Outcome
from publisher.jobs._states import State
from publisher.upkeep._alerts import undelivered
from publisher.upkeep._space import Disk

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

#: Each metric's name after "discpub_", with its type, labels and meaning.
METRICS: Mapping[str, tuple[str, tuple[str, ...], str]] = {
    "info": ("gauge", ("version",), "Always 1."),
    "problems": ("gauge", (), "How many problems the health check has."),
    "jobs": ("gauge", ("state",), "Jobs in each state."),
    "oldest_job_timestamp_seconds": ("gauge", (), "When the oldest unfinished job was ordered."),
    "burns_total": ("counter", ("recorder", "outcome"), "Burns that have ended."),
    "studies": ("gauge", (), "Studies in the archive."),
    "instances": ("gauge", (), "Instances in the archive."),
    "stored_bytes": ("gauge", (), "The size of those instances."),
    "arriving_studies": ("gauge", (), "Studies that are not complete yet."),
    "last_arrival_timestamp_seconds": ("gauge", (), "When the newest stored instance came."),
    "last_archive_timestamp_seconds": ("gauge", (), "When an archive set was last finished."),
    "disk_bytes": ("gauge", (), "The size of the archive's disk."),
    "disk_free_bytes": ("gauge", (), "What is free on it."),
    "disk_reserve_bytes": ("gauge", (), "With less than this free, new data is refused."),
    "recorder_ready": ("gauge", ("recorder", "simulated"), "1 if it has a blank or is burning."),
    "recorder_busy": ("gauge", ("recorder",), "1 while it burns."),
    "supply_low": ("gauge", ("recorder", "supply"), "1 if a bin or cartridge is low."),
    "alerts_waiting": ("gauge", (), "Alerts that have not been delivered yet."),
}

_Sample = tuple[str, float, tuple[str, ...]]


def faults(core: Core) -> dict[str, str]:
    """Those of settings, profiles and recorders, each under a title that may leave the site."""
    found = {}
    _ = core.home.settings
    if core.home.settings_problem:
        # The error itself can quote a line that holds a password.
        found["discpub.toml has a fault, and discpub could not start again with it"] = (
            "discpub.toml has a fault, so earlier settings are in force. Run `discpub doctor`."
        )
    try:
        found |= {f"Profile {e.name} is broken": e.problem for e in core.profiles.entries()}
    except (DiscpubError, ConfigError, OSError) as error:
        found["The profiles cannot be read"] = str(error)
    for stock in core.runner.board.stocks():
        status = stock.status
        if not (stock.busy or status.blanks or status.holds_disc or Medium.USB in status.media):
            found[f"Recorder {stock.title} needs attention"] = status.problem
    return {title: problem for title, problem in found.items() if problem}


def problems(core: Core) -> list[str]:
    """What keeps the appliance from its work. Held jobs and empty trays are part of that work."""
    found = list(faults(core).values())
    try:
        found.append(Disk(core.home, core.archive.database).space().refusal)
        found += [
            f"Job {job.id} (disc {core.queue.disc_ids(job.id)}) is recalled. Get its discs back, "
            f"then acknowledge that on its page or with `discpub jobs acknowledge {job.id}`."
            for job in core.queue.jobs.open_recalls()
        ]
        found += undelivered(core.archive.database)[1]
    except (DiscpubError, OSError) as error:
        found.append(str(error))
    return list(dict.fromkeys(filter(None, found)))


def metrics(core: Core, known_problems: Sequence[str] | None = None) -> str:
    """In Prometheus's text format, whose media type is METRICS_TYPE."""
    count = len(problems(core) if known_problems is None else known_problems)
    samples = [("problems", count, ()), *_of_catalog(core), *_of_machine(core)]
    lines = []
    for name, (kind, labels, meaning) in METRICS.items():
        lines += [f"# HELP discpub_{name} {meaning}", f"# TYPE discpub_{name} {kind}"]
        for _, value, texts in (each for each in samples if each[0] == name):
            pairs = ",".join(f'{k}="{_escaped(v)}"' for k, v in zip(labels, texts, strict=True))
            lines.append(f"discpub_{name}{f'{{{pairs}}}' if pairs else ''} {value}")
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def _of_catalog(core: Core) -> list[_Sample]:
    with core.archive.database.read() as db:
        states = dict(db.execute("SELECT state, count(*) FROM jobs GROUP BY state").fetchall())
        # From 0, so that a rate sees a recorder's first reject.
        burns = {(name, o.value): 0 for name in core.home.settings.recorders for o in Outcome}
        for recorder, outcome, count in db.execute(
            "SELECT recorder, outcome, count(*) FROM burns WHERE outcome != '' GROUP BY 1, 2"
        ):
            burns[recorder, outcome] = count
        row = db.execute(
            "SELECT count(*) AS studies, coalesce(sum(instances), 0) AS instances,"
            " coalesce(sum(size), 0) AS stored_bytes,"
            " max(received_at) AS last_arrival_timestamp_seconds,"
            " (SELECT count(DISTINCT study_uid) FROM arrivals) AS arriving_studies,"
            " (SELECT min(created_at) FROM jobs WHERE state NOT IN (:done, :cancelled))"
            " AS oldest_job_timestamp_seconds,"
            " (SELECT max(updated_at) FROM archive_sets CROSS JOIN jobs ON id = job"
            " WHERE state = :done) AS last_archive_timestamp_seconds FROM studies",
            {"done": State.DONE, "cancelled": State.CANCELLED},
        ).fetchone()
    return [
        *(("jobs", states.get(state.value, 0), (state.value,)) for state in State),
        *(("burns_total", count, labels) for labels, count in burns.items()),
        *((name, value, ()) for name, value in dict(row).items() if value is not None),
        ("alerts_waiting", undelivered(core.archive.database)[0], ()),
    ]


def _of_machine(core: Core) -> Iterator[_Sample]:
    space = Disk(core.home, core.archive.database).space()
    yield "info", 1, (__version__,)
    yield "disk_bytes", space.total, ()
    yield "disk_free_bytes", space.free, ()
    yield "disk_reserve_bytes", space.reserve, ()
    for stock in core.runner.board.stocks():
        ready = stock.busy or bool(stock.status.blanks)
        yield "recorder_ready", int(ready), (stock.name, str(stock.simulated).lower())
        yield "recorder_busy", int(stock.busy), (stock.name,)
        for name, low in {each.name: each.low for each in stock.status.supplies}.items():
            yield "supply_low", int(low), (stock.name, name)
