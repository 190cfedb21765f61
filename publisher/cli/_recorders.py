"""discpub recorders and discpub profiles."""

from typing import Annotated, get_args

import typer

from publisher._errors import UsageError
from publisher.cli._options import HomeOption, JsonOption, actor, open_home, open_queue
from publisher.cli._terminal import names, say, say_json, table, warn

app = typer.Typer()

_NameArgument = Annotated[str, typer.Argument(metavar="RECORDER")]


@app.callback(invoke_without_command=True)
def recorders(context: typer.Context, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the recorders, what they need, and whose disc each made last."""
    if context.invoked_subcommand:
        return
    from hardware._drivers import open_recorder
    from hardware._udev import find_drives
    from publisher.jobs._views import recorder_view

    site = open_home(home)
    views = []
    with open_queue(site) as queue:
        for name, settings in site.settings.recorders.items():
            recorder = open_recorder(name, settings, output=site.output, state=site.state)
            views.append(recorder_view(queue, recorder, settings.driver, recorder.status()))
    if as_json:
        say_json(views)
        return
    rows = []
    for each in views:
        stock = [*each["blanks"], *(f"{s['name']} {s['amount']}" for s in each["supplies"])]
        latest = each["latest"] and "{disc_id} of job {job} for {0}: {1}".format(
            names(each["latest"]["patients"]),
            each["latest"]["outcome"] or "burning",
            **each["latest"],
        )
        state = f"{each['state']}. {each['reason']}" if each["reason"] else each["state"]
        rows.append((each["name"], each["description"], state, ", ".join(stock), latest or ""))
    table(("Recorder", "Driver", "State", "Has", "Latest disc"), rows, "")
    if drives := find_drives():
        say("\nDrives on this machine: " + ", ".join(str(drive.device) for drive in drives))


@app.command()
def erase(name: _NameArgument, home: HomeOption = None) -> None:
    """Erase the rewritable disc in a recorder."""
    from hardware._drivers import open_recorder
    from publisher.archive._audit import audit
    from publisher.settings._table import find_name

    site = open_home(home)
    name = find_name(name, site.settings.recorders, "recorder")
    open_recorder(name, site.settings.recorders[name], output=site.output, state=site.state).erase()
    with open_queue(site) as queue:
        audit(queue.database, actor(), "erased", detail=f"the disc in {name}")
    say(f"The disc in {name} is blank.")


@app.command()
def simulate(
    name: _NameArgument,
    fault: Annotated[
        str, typer.Argument(help="no-disc, used-disc, write-error, bad-read-back, or none.")
    ],
    burns: Annotated[int, typer.Option(min=0, help="How many burns it spoils; 0 is all.")] = 0,
    home: HomeOption = None,
) -> None:
    """Give a simulated recorder a fault, or take it away, while the appliance runs."""
    from hardware._settings import Fault
    from hardware._simulated import set_fault
    from publisher.settings._table import find_name

    site = open_home(home)
    name = find_name(name, site.settings.recorders, "recorder")
    if site.settings.recorders[name].driver != "simulated":
        raise UsageError(f"{name} is not a simulated recorder.")
    faults: dict[str, Fault] = {each: each for each in get_args(Fault)}
    set_fault(site.state, name, faults[find_name(fault, faults, "fault")], burns)
    say(f"Fault of simulated recorder {name}: {fault}.")


def profiles(as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the job profiles. Each name is an AE title to send to."""
    from publisher.cli._logging import log_warnings
    from publisher.jobs._label_faults import profile_label_fault
    from publisher.jobs._site import site_profiles
    from publisher.jobs._views import profile_view

    log_warnings()
    site = open_home(home)
    entries = site_profiles(site).entries()
    faults = {each.name: profile_label_fault(site.labels, each.profile) for each in entries}
    if as_json:
        say_json([profile_view(entry, faults[entry.name]) for entry in entries])
    else:
        rows = []
        for entry in entries:
            profile, source = entry.profile, entry.path.name if entry.path else "built in"
            if profile is None:
                rows.append((entry.name, source, "broken: what is sent to it waits", "", "", ""))
                continue
            when = f"after {profile.quiet_seconds:g} s" if profile.auto_record else "on request"
            when += "; broken label" * bool(faults[entry.name])
            copies = str(len(profile.copy_recipients))
            rows.append((entry.name, source, when, profile.media, copies, profile.description))
        table(("AE title", "From", "Records", "Media", "Copies", "Description"), rows, "")
    for entry in entries:
        if entry.problem:
            warn(entry.problem)
    for fault in dict.fromkeys(filter(None, faults.values())):
        using = ", ".join(name for name in faults if faults[name] == fault)
        warn(f"{fault} Jobs of {using} that meet this are held until it is mended.")
