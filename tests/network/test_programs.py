import os

import pytest

from tests.support.dicom_server import association_request
from tests.support.samples import image
from tests.support.tools import wait_for


def shell(script, path):
    return ["/bin/sh", "-c", script, "sh", str(path)]


def test_programs_learn_the_facts_from_the_environment(listen, call, tmp_path):
    record = tmp_path / "record"
    program = shell(
        'echo "$DISCPUB_CALLING_AE|$DISCPUB_CALLED_AE|$DISCPUB_ADDRESS|'
        '$DISCPUB_ENDING|$DISCPUB_STORED|$DISCPUB_REFUSED" >> "$1"',
        record,
    )
    listener = listen(before_association=program, after_association=program)
    caller = call(listener).associate(calling=b"$(echo x);'")
    assert record.read_text() == "$(echo x);'|AUTO|127.0.0.1|||\n"
    for data in (None, None, b"junk"):
        caller.store(image(), data)
    caller.release()
    wait_for(lambda: record.read_text().endswith("|released|2|1\n"))
    call(listener).associate().close()
    wait_for(lambda: record.read_text().endswith("RAW|AUTO|127.0.0.1|aborted|0|0\n"))


@pytest.mark.parametrize(
    ("program", "logged"),
    [
        (["/bin/false"], "ended with status 1"),
        (["/no/such/program"], "Cannot run /no/such/program"),
        (["/bin/sleep", "100"], "was stopped after `program_timeout`"),
    ],
)
def test_a_failing_program_puts_the_caller_off(listen, call, caplog, program, logged):
    listener = listen(
        max_associations=1,
        program_timeout=0.2 if "100" in program else 60,
        callers={"RAW": {"before_association": program}},
    )
    assert call(listener).request() == (3, bytes([0, 2, 1, 1]))
    assert logged in caplog.text
    call(listener).associate(calling=b"OTHER")


def test_stop_ends_a_program(listen, call, tmp_path, monkeypatch):
    monkeypatch.setattr("publisher.network._server._GRACE", 0.2)
    record = tmp_path / "pid"
    record.touch()
    listener = listen(before_association=shell('echo $$ > "$1"; exec sleep 100', record))
    call(listener).send(association_request())
    pid = int(wait_for(record.read_text))
    listener.server.stop()
    wait_for(lambda: not os.path.exists(f"/proc/{pid}"), seconds=15)
