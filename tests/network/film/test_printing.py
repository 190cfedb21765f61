"""What becomes of a print when the printer warns, fails, refuses, aborts or hangs."""

import contextlib
import socket
import ssl

import pytest

from publisher._errors import CancelledError, UnreadableError
from publisher.network.film._printing import PrintError, printer_status
from tests.network.film.printers import StandIn, dataset
from tests.support.tools import run


@pytest.fixture
def plan(site, printer):
    return site.plan(site.series(3), layout="1x1")


def failure(site, plan, message):
    with pytest.raises(PrintError, match=message) as caught:
        site.print(plan)
    return caught.value.printed


def test_a_print_is_ordered_reported_and_audited(site, printer, plan):
    seen = []
    printed = site.print(plan, numbers=[1, 3], progress=lambda *step: seen.append(step))
    film = ["box", "image", "status", "print", "delete"]
    assert printer.steps == ["status", "session", *film, *film, "status", "delete"]
    assert (printed.films, printed.warnings, printed.in_doubt) == ((1, 3), (), None)
    assert seen == sorted(seen) and seen[-1] == (4, 4)
    assert site.audit() == [
        (each, "P100", "film 1,3 of 3") for each in ("began printing", "printed")
    ]


def test_warnings_are_shown_once_and_printing_goes_on(site, printer, plan):
    printer.state = ("WARNING", "SUPPLY LOW")
    printer.script = {
        ("box", 1): dataset(Status=0xB605, ErrorComment="Dmax is 290"),
        ("delete", 1): 0x0110,
        ("print", 2): 0xB604,
    }
    told = []
    printed = site.print(plan, warn=told.append)
    assert printed.films == (1, 2, 3)
    assert list(printed.warnings) == told
    for warning, words in zip(told, ("SUPPLY LOW", "Dmax is 290", "0110H", "demagn"), strict=True):
        assert words in warning


def test_a_printer_that_has_failed_gets_no_session(site, printer, plan):
    printer.state = ("FAILURE", "FILM JAM")
    failure(site, plan, "FILM JAM.*Nothing was printed")
    assert printer.steps == ["status"]
    assert site.audit()[1:] == [("not printed", "P100", "film 1-3 of 3")]


@pytest.mark.parametrize(
    ("film", "account"), [(1, r"film 1\. Not printed: film 2-3"), (3, r"accepted film 1-3\.$")]
)
def test_a_failure_on_the_way_stops_the_print(site, printer, plan, film, account):
    printer.script["print", film] = lambda _: setattr(printer, "state", ("FAILURE", "SUPPLY EMPTY"))
    failure(site, plan, f"SUPPLY EMPTY.*{account}")
    assert printer.steps.count("print") == film


def test_events_are_answered_and_heeded(site, printer, plan):
    printer.script = {
        ("image", 1): printer.report(2, "RECEIVER FULL"),
        ("box", 2): printer.report(3, "COVER OPEN"),
        ("image", 2): printer.report(1, "NORMAL"),
    }
    printed = failure(site, plan, "COVER OPEN")
    assert (printed.films, printed.warnings) == ((1,), ("The printer warns: RECEIVER FULL.",))
    assert printer.event_answers == [0, 0, 0]


def test_a_failure_event_explains_an_abort(site, printer, plan):
    printer.script["delete", 3] = printer.report(3, "ELEC DOWN", then=printer.abort)
    assert failure(site, plan, "ELEC DOWN").films == (1, 2, 3)


@pytest.mark.parametrize(
    ("step", "status", "message", "films"),
    [
        (("status", 1), 0x0110, "the status request", ()),
        (("session", 1), 0x0213, "the film session.*Try again", ()),
        (("image", 2), 0xC605, "Insufficient memory.*`dpi`", (1,)),
        (("image", 1), 0xB609, "cropped", ()),
        (("print", 2), 0xC602, "queue is full.*Not printed: film 2-3", (1,)),
        (("print", 1), 0xC999, "C999H", ()),
    ],
)
def test_a_refusal_stops_the_print(site, printer, plan, step, status, message, films):
    printer.script[step] = status
    printed = failure(site, plan, message)
    assert (printed.films, printed.in_doubt, printer.steps[-1]) == (films, None, step[0])


def test_an_unanswered_order_is_in_doubt_and_not_repeated(site, printer, plan):
    printer.script["print", 2] = printer.abort
    printed = failure(site, plan, "Film 2 may or may not come out.*Not printed: film 3")
    assert (printed.films, printed.in_doubt, printer.steps.count("print")) == ((1,), 2, 2)
    assert [(action, what) for action, _, what in site.audit()[1:]] == [
        ("printed", "film 1 of 3"),
        ("perhaps printed", "film 2 of 3"),
        ("not printed", "film 3 of 3"),
    ]


def test_an_abort_after_the_last_film_is_only_a_warning(site, printer, plan):
    printer.script["delete", 3] = printer.abort
    printed = site.print(plan)
    assert printed.films == (1, 2, 3)
    assert "accepted every film" in printed.warnings[0]


def test_a_hang_ends_at_the_timeout(site, printer, plan):
    site.configure(printer.settings(timeout=2))
    printer.script["status", 1] = printer.hang
    failure(site, plan, "in 2 s.*Nothing was printed")


def test_a_rejected_association_and_a_closed_port(site, printer, plan):
    site.configure(printer.settings(ae_title="OTHER"))
    failure(site, plan, "rejected the association.*Nothing was printed")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        site.configure(printer.settings(port=closed.getsockname()[1]))
        failure(site, plan, "Cannot reach")


def test_cancelling_says_how_far_it_got(site, printer, plan):
    def progress(done, total):
        if "print" in printer.steps:
            raise CancelledError

    with pytest.raises(CancelledError, match=r"accepted film 1\. Not printed: film 2-3"):
        site.print(plan, progress=progress)
    assert printer.steps.count("print") == 1


def test_a_file_that_has_become_another_patients_stops_everything(site, printer, plan):
    last = plan.film(3).first
    site.instance(SOPInstanceUID=last.sop_uid, PatientID="OTHER")
    with pytest.raises(UnreadableError, match=r"series 1, image 3.*has changed"):
        site.print(plan)
    assert (printer.steps, site.audit()) == ([], [])


def test_the_status_in_full_or_minimal_and_under_another_title(site, printer):
    status = printer_status(site.home.settings, "LASER")
    assert (status.state, status.manufacturer, status.software) == ("NORMAL", "Acme", "1 2")
    site.configure(printer.settings(calling_ae_title="CT_FILM"))
    printer.script["status", 2] = 0x0105
    assert printer_status(site.home.settings, "laser").state == "NORMAL"
    assert [len(tags) for tags in printer.asked] == [9, 9, 2]
    assert printer.callers == ["DISCPUB", "CT_FILM", "CT_FILM"]


def test_tls(site, tmp_path):
    key, certificate = tmp_path / "printer.key", tmp_path / "printer.crt"
    run(
        *["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"],
        *["-nodes", "-subj", "/CN=printer", "-addext", "subjectAltName=IP:127.0.0.1"],
        *["-keyout", key, "-out", certificate],
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with contextlib.closing(StandIn(context)) as printer:
        site.configure(printer.settings(tls=True), f'[dicom.tls]\ntrusted = "{certificate}"')
        assert site.print(site.plan(site.series(1))).films == (1,)
