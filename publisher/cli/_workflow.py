"""discpub orders, discpub reports and discpub steps."""

from typing import Annotated

import typer

from publisher._wording import counted
from publisher.cli._options import HomeOption, JsonOption, actor, open_home, open_queue
from publisher.cli._terminal import names, say, say_json, table

orders_app, steps_app = typer.Typer(), typer.Typer()


def register(app: typer.Typer) -> None:
    app.add_typer(orders_app, name="orders")
    app.command()(reports)
    app.add_typer(steps_app, name="steps")


@orders_app.callback(invoke_without_command=True)
def orders(context: typer.Context, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the orders, newest first."""
    if context.invoked_subcommand:
        return
    from publisher.network.workflow._order_store import OrderStore
    from publisher.network.workflow._views import order_view

    with open_queue(open_home(home)) as queue:
        views = [order_view(each) for each in OrderStore(queue.archive).all()]
    if as_json:
        say_json(views)
        return
    rows = [
        (
            *(each["id"], each["status"], names([each]), each["accession"]),
            f"{each['date']} {each['time'][:4]}",
            f"{each['modality']} {each['description']}".strip(),
            each["disc_profile"],
            f"{each['problem']} {each['prefetch_note']}".strip(),
        )
        for each in views
    ]
    headings = ("Order", "Status", "Patient", "Accession", "When", "Procedure", "Disc", "Note")
    table(headings, rows, "No orders yet. Send some by HL7, or use `discpub orders add`.")


@orders_app.command()
def add(
    patient_id: Annotated[str, typer.Option(metavar="ID")],
    name: Annotated[str, typer.Option(metavar="FAMILY^GIVEN")],
    modality: Annotated[str, typer.Option(metavar="CODE", help="Such as CT.")],
    birth_date: Annotated[str, typer.Option(metavar="YYYY-MM-DD")] = "",
    sex: Annotated[str, typer.Option(metavar="F|M|O")] = "",
    accession: Annotated[str, typer.Option(metavar="NUMBER", help="Default: a new one.")] = "",
    description: Annotated[str, typer.Option(metavar="TEXT")] = "",
    date: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="Default: now.")] = "",
    time: Annotated[str, typer.Option(metavar="HH:MM")] = "",
    station: Annotated[str, typer.Option(metavar="AE_TITLE", help="Default: any.")] = "",
    profile: Annotated[str, typer.Option(metavar="NAME", help="Make a disc with it.")] = "",
    prefetch_from: Annotated[str, typer.Option(metavar="PEER", help="Fetch prior studies.")] = "",
    prefetch_to: Annotated[str, typer.Option(metavar="PEER", help="Default: here.")] = "",
    home: HomeOption = None,
) -> None:
    """Put an order on the worklist."""
    from publisher.network.workflow._orders import Orders

    values = {
        "patient_id": patient_id,
        "patient_name": name,
        "modality": modality,
        "birth_date": birth_date,
        "sex": sex,
        "accession": accession,
        "description": description,
        "date": date,
        "time": time,
        "stations": [station] if station else [],
        "disc_profile": profile,
        "prefetch_from": prefetch_from,
        "prefetch_to": prefetch_to,
    }
    site = open_home(home)
    with open_queue(site) as queue:
        order = Orders(site, queue).create(values, actor())
    say(f"Order {order.id} has accession number {order.details.accession}.")


@orders_app.command()
def cancel(
    order_id: Annotated[int, typer.Argument(metavar="ORDER")], home: HomeOption = None
) -> None:
    """Take an order off the worklist."""
    from publisher.network.workflow._orders import Orders

    site = open_home(home)
    with open_queue(site) as queue:
        Orders(site, queue).cancel(order_id, actor())
    say(f"Order {order_id} is cancelled.")


def reports(as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the reports that have come by HL7, newest first."""
    from publisher.network.workflow._views import report_views

    with open_queue(open_home(home)) as queue:
        views = report_views(queue.archive)
    if as_json:
        say_json(views)
        return
    rows = [
        (
            *(each["id"], names([each]), each["accession"], each["status"]),
            f"{each['state']} {each['reason']}".strip(),
        )
        for each in views
    ]
    table(("Report", "Patient", "Accession", "Status", "State"), rows, "No reports yet.")


@steps_app.callback(invoke_without_command=True)
def steps(context: typer.Context, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the procedure steps that modalities have performed, newest first."""
    if context.invoked_subcommand:
        return
    from publisher.network.workflow._views import step_views

    with open_queue(open_home(home)) as queue:
        views = step_views(queue.archive)
    if as_json:
        say_json(views)
        return
    rows = [
        (
            *(names([each]), each["station"], each["status"], each["instances"]),
            "wrong entry: its study may have another patient's images"
            if each["suspect"]
            else len(each["missing"])
            if each["withheld"] is None
            else "withheld: wrong entry",
            each["uid"],
        )
        for each in views
    ]
    headings = ("Patient", "Station", "Status", "Instances", "Missing", "Step UID")
    table(headings, rows, "No procedure steps yet.")


@steps_app.command()
def release(
    step_uid: Annotated[str, typer.Argument(metavar="STEP_UID")], home: HomeOption = None
) -> None:
    """Let a step's withheld images back in, when its worklist entry was right after all."""
    from publisher.network.workflow._steps import Steps

    site = open_home(home)
    with open_queue(site) as queue:
        count = Steps(site, queue).release(step_uid, actor())
    say(f"Released {counted(count, 'instance')}." if count else "The step is released.")
