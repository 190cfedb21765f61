"""Says what is missing or misconfigured. It mends nothing, and is safe during a burn."""

import contextlib
import os
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from hardware._diagnose import diagnose
from hardware._errors import HardwareError
from hardware._udev import find_drives
from jobprofiles._errors import ConfigError
from publisher._errors import DiscpubError, UsageError
from publisher.archive._archive import CATALOG
from publisher.archive._database import Database
from publisher.archive._files import Files
from publisher.jobs._site import site_profiles
from publisher.labels._logo import LogoError, load_logo
from publisher.labels._render import check_template, missing_fonts, template_names
from publisher.settings._home import Home
from publisher.upkeep import _doctor_network
from publisher.upkeep._alerts import channels, undelivered
from publisher.upkeep._finding import Finding, problems_or
from publisher.upkeep._policy import ambiguity, in_words
from publisher.upkeep._sets import archive_profile
from publisher.upkeep._space import Disk

_Check = Callable[[Home], Iterable[Finding]]


def examine(path: Path | None, *, trial_alert: bool = False) -> Iterator[tuple[str, Finding]]:
    """Each finding with the name of its check."""
    try:
        home = Home(path)
    except UsageError as error:
        yield "home", Finding("problem", str(error))
        return
    checks = dict(_ALWAYS)
    try:
        _ = home.settings
    except UsageError as error:
        yield "settings", Finding("problem", str(error))
    else:
        file = home.settings_file
        state = f"{file} is sound." if file.exists() else f"There is no {file}: defaults apply."
        yield "settings", Finding("ok", state)
        checks |= _WITH_SETTINGS
        if trial_alert:
            checks["test alert"] = _doctor_network.trial_alert
    for name, check in checks.items():
        try:
            for finding in check(home):
                yield name, finding
        except (DiscpubError, ConfigError, HardwareError) as error:
            yield name, Finding("problem", str(error))
        except OSError as error:
            cause = f"{error.filename or home.path}: {error.strerror}"
            yield name, Finding("problem", f"{cause}. Check its owner and its disk.")


def _catalog(home: Home) -> contextlib.closing[Database]:
    return contextlib.closing(Database(home.archive / CATALOG))


def _home(home: Home) -> list[Finding]:
    found = []
    status = home.path.stat()
    if status.st_mode & stat.S_IRWXO or status.st_mode & stat.S_IRWXG:
        found.append(f"Other users can get into {home.path}. Run: chmod 700 {home.path}")
    written = [home.archive, home.spool, home.state, home.output, home.label_sheets]
    written += [*home.archive.glob("*"), *home.state.glob("*"), home.path / "appliance.lock"]
    read = [home.settings_file, *home.profiles.glob("*"), *home.labels.glob("*")]
    barred = [p for p in written if p.exists() and not os.access(p, os.R_OK | os.W_OK)]
    barred += [p for p in read if p.exists() and not os.access(p, os.R_OK)]
    if barred := [path for path in barred if path.name != "lost+found"]:
        found.append(
            f"{barred[0]} is closed to this user. Run: sudo chown -R {os.geteuid()} {home.path}"
        )
    return problems_or(found, f"{home.path} is its owner's alone.")


def _integrity(home: Home) -> Iterator[Finding]:
    with _catalog(home) as database:
        with database.read() as db:
            (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            yield Finding(
                "problem",
                f"{database.path} is damaged. Restore a backup; or start `discpub serve` with that "
                "file moved away, and it is rebuilt from the stored instances, without history.",
            )
            return
        files = Files(home.archive, 0)
        with database.read() as db:
            ids = db.execute("SELECT id FROM instances INDEXED BY instances_by_uid WHERE live")
            absent = [file_id for (file_id,) in ids if not files.path(file_id).exists()]
        # Asked afresh, since a running appliance may have deleted them meanwhile.
        with database.read() as db:
            query = "SELECT 1 FROM instances WHERE id = ? AND live"
            lost = sum(bool(db.execute(query, (each,)).fetchone()) for each in absent)
    if lost:
        yield Finding(
            "problem",
            f"The files of {lost} instances are gone from {files.root}. Put them back; or restart "
            "the appliance, whose log then names what must be sent again.",
        )
    else:
        yield Finding("ok", "It is sound, and each instance has its file.")
    if any(files.quarantine.glob("*")):
        yield Finding("warning", f"Unreadable files lie in {files.quarantine}. Look, then delete.")


def _fonts(_: Home) -> list[Finding]:
    missing = [Finding("warning", each) for each in missing_fonts()]
    return missing or [Finding("ok", "Names in every script of DICOM can be printed.")]


def _labels(home: Home) -> list[Finding]:
    found = []
    names = template_names(home.labels)
    for name in names:
        try:
            check_template(name, home.labels)
        except UsageError as error:
            found.append(str(error))
    if logo := home.settings.facility.logo:
        try:
            load_logo(logo, 100, 100)
        except LogoError as error:
            found.append(str(error))
    if home.settings.labels.printer and not shutil.which("lp"):
        found.append("Labels cannot be printed without lp. Install the package cups-client.")
    return problems_or(found, f"Templates: {', '.join(names)}.")


def _recorders(home: Home) -> Iterator[Finding]:
    recorders = home.settings.recorders
    for name, settings in recorders.items():
        if settings.driver == "simulated":
            yield Finding("ok", f"Recorder {name} is simulated: its images go to {home.output}.")
        else:
            found = diagnose(name, settings)
            # Between two patients there is no stick.
            if found and settings.driver == "folder" and settings.require_mount:
                yield from (Finding("warning", each) for each in found)
            else:
                yield from problems_or(found, f"Recorder {name} has what it needs.")
    simulated = [name for name, each in recorders.items() if each.driver == "simulated"]
    if 0 < len(simulated) < len(recorders):
        yield Finding(
            "warning",
            f"A job for any recorder may go to {simulated[0]}, and be done without a disc. "
            "Remove that recorder once the trial is over.",
        )
    elif simulated:
        for drive in find_drives():
            advice = f'Add [recorders.front] with driver = "cdrecord", device = "{drive.device}".'
            yield Finding("warning", f"No recorder uses the drive {drive.model}. {advice}")


def _programs(home: Home) -> list[Finding]:
    dicom = home.settings.dicom
    wanted = {
        (key, command[0])
        for table in (dicom, *dicom.callers.values())
        for key in ("before_association", "after_association")
        if (command := getattr(table, key))
    }
    found = [
        f"{program} cannot be run. Install it, or correct `{key}`."
        for key, program in sorted(wanted)
        if not shutil.which(program)
    ]
    return problems_or(found, "The site's programs can be run.") if wanted else []


def _profiles(home: Home) -> Iterator[Finding]:
    profiles = site_profiles(home)
    entries = profiles.entries()
    names = ", ".join(entry.name for entry in entries)
    yield from problems_or((entry.problem for entry in entries), f"{names}.")
    if schedule := home.settings.archive.schedule:
        name, _ = archive_profile(home, profiles)
        yield Finding("ok", f"The archive goes to discs at {schedule}, with profile {name}.")


def _space(home: Home) -> Iterator[Finding]:
    with _catalog(home) as database:
        space = Disk(home, database).space()
    if space.refusal:
        yield Finding("problem", space.refusal)
    elif space.warning:
        yield Finding("warning", space.warning)
    else:
        yield Finding("ok", f"{space.free // 10**6:,} MB of {space.total // 10**6:,} MB are free.")


def _retention(home: Home) -> Iterator[Finding]:
    with _catalog(home) as database:
        space = Disk(home, database).space()
        with database.read() as db:
            (stored,) = db.execute("SELECT total(size) FROM studies").fetchone()
    yield from problems_or([ambiguity(home)], in_words(home, space))
    if space.free + stored < space.target and not space.refusal:
        yield Finding(
            "warning",
            f"Even with no studies, this disk would not have {space.target // 10**6:,} MB free, so "
            "each is deleted as soon as it may be. Lower retention.free_mb, or clear other files.",
        )


def _alerts(home: Home) -> list[Finding]:
    if not (used := channels(home.settings)):
        return []
    with _catalog(home) as database:
        return problems_or(undelivered(database)[1], f"They go by {' and '.join(used)}.")


def _log(home: Home) -> Iterator[Finding]:
    syslog = home.settings.log.syslog
    if syslog.startswith("/") and not Path(syslog).is_socket():
        yield Finding("problem", f"{syslog} is no socket. Start syslog, or correct log.syslog.")


_ALWAYS: Mapping[str, _Check] = {"home": _home, "catalog": _integrity, "fonts": _fonts}
_WITH_SETTINGS: Mapping[str, _Check] = {
    "space": _space,
    "retention": _retention,
    "profiles": _profiles,
    "labels": _labels,
    "recorders": _recorders,
    "programs": _programs,
    "ports": _doctor_network.ports,
    "console": _doctor_network.console,
    "tls": _doctor_network.tls,
    "peers": _doctor_network.peers,
    "alerts": _alerts,
    "log": _log,
}
