import time

import pytest

from hardware import _ledger
from hardware._errors import BadDiscError, BurnCancelledError, HardwareError, NotReadyError
from hardware._ledger import Disc, Ledger, Loan
from hardware._mtx import Element, Inventory
from tests.hardware import rigs


@pytest.fixture
def rig(make_rig):
    return make_rig(rigs.Changer)


def shelves(rig):
    return {supply.name: supply.amount for supply in rig.open().status().supplies}


def test_copies_run_unattended_past_a_used_disc_that_is_loaded_only_once(rig):
    (rig.slots / "1").write_bytes(b"another patient")
    assert rig.record(rig.order()).place == "in the mail slot of front"
    assert rig.record(rig.order()).place == "in slot 3 of front"
    with pytest.raises(NotReadyError, match="take the used discs out of slot 1"):
        rig.record(rig.order())
    assert rig.moves() == ["1 drive", "drive 1", "2 drive", "drive 6", "3 drive", "drive 3"]
    assert rig.contents()["1"] == b"another patient"
    assert shelves(rig) == {
        "Blanks": "0 discs",
        "Finished discs": "slots 3, 6",
        "Used discs": "slot 1",
    }
    (rig.slots / "1").unlink()
    rig.open().status()
    (rig.slots / "1").touch()
    assert shelves(rig)["Blanks"] == "1 disc"


def test_an_order_names_its_slot(rig):
    assert rig.record(rig.order(slot=3)).place == "in slot 3 of front"
    assert rig.record(rig.order(slot=5)).place == "in slot 5 of front"
    with pytest.raises(NotReadyError, match="Slot 5 of front is taken"):
        rig.record(rig.order(slot=5))
    with pytest.raises(HardwareError, match="no slot 9"):
        rig.record(rig.order(slot=9))
    assert rig.moves() == ["3 drive", "drive 3", "1 drive", "drive 5"]


def test_rejects_are_kept_apart(rig):
    rig.change(reject_slots=[4])
    rig.spoil()
    with pytest.raises(BadDiscError, match="reject is in slot 4"):
        rig.record(rig.order())
    assert rig.open().status().blanks == ()
    with pytest.raises(NotReadyError, match="Empty slot 4"):
        rig.record(rig.order())


def test_an_untouched_blank_goes_back(rig):
    rig.burn_with(rigs.replay("xorriso-busy"))
    with pytest.raises(NotReadyError, match="blank is in slot 1"):
        rig.record(rig.order())
    assert shelves(rig) == {"Blanks": "3 discs"}


def test_a_cancelled_disc_is_a_reject_even_if_the_drive_calls_it_blank(rig):
    rig.burn_with("echo '1 of 2 MB written'; sleep 200")
    with pytest.raises(BurnCancelledError, match="reject is in slot 5"):
        rig.record(rig.order(), lambda step: step.fraction and rig.cancel.set())


@pytest.mark.parametrize("whole", [True, False])
def test_a_disc_left_in_the_drive_by_a_crash_is_read_back(rig, whole):
    order = rig.crash_after_burning()
    if not whole:
        rig.disc.write_bytes(b"half")
    assert bool(rig.resume(order)) == whole
    shelf = {"Finished discs": "slot 6"} if whole else {"Rejects": "slot 5"}
    assert shelves(rig) == {"Blanks": "2 discs", **shelf}


def test_a_jam_holds_the_job_and_the_disc_is_delivered_afterwards(rig):
    (rig.slots / "jam-5").touch()
    order = rig.order(slot=5)
    with pytest.raises(HardwareError, match="finished, but still in the drive") as caught:
        rig.record(order)
    assert caught.type is HardwareError
    assert rig.open().status().holds_disc
    (rig.slots / "jam-5").unlink()
    rig.record(rig.order())
    assert rig.resume(order).place == "in slot 5 of front"


def test_a_drive_outside_the_changer_is_not_burnt(rig):
    (rig.folder / "other").touch()
    rig.drive = rigs.TrayDrive(rig.folder / "other")
    rig.change(timeout_seconds=4)
    with pytest.raises(HardwareError, match="Correct `device`"):
        rig.record(rig.order())
    assert (rig.folder / "other").read_bytes() == b""


def test_an_old_disc_that_is_tried_again_returns_to_its_slot(rig, monkeypatch):
    order = rig.order(slot=1)
    rig.record(order)
    (rig.slots / "2").unlink()
    (rig.slots / "3").unlink()
    monkeypatch.setattr(_ledger, "DOUBT_SECONDS", -1)
    with pytest.raises(NotReadyError):
        rig.record(rig.order())
    assert rig.moves()[2:] == ["1 drive", "drive 1"]
    assert rig.resume(order).place == "in slot 1 of front"


def inventory(*full, drives=(False,), tag=""):
    slots = {number: Element(number in full, tag) for number in (1, 2, 3)}
    return Inventory(slots, dict(enumerate(map(Element, drives))))


@pytest.mark.parametrize(("target", "slot"), [(None, 1), (3, 3)])
def test_a_move_that_a_crash_hid_is_worked_out(target, slot):
    disc = Disc(kind="finished", token="A")
    ledger = Ledger(loans={0: Loan(disc=disc, home=1, target=target)})
    ledger.reconcile(inventory(slot))
    assert (ledger.slots, ledger.loans) == ({slot: disc}, {})


def test_a_new_barcode_is_a_new_disc():
    ledger = Ledger(slots={1: Disc(kind="used", tag="OLD", seen=time.time())})
    ledger.reconcile(inventory(1, tag="NEW"))
    assert ledger.slots == {1: Disc(tag="NEW")}


def test_the_slot_of_another_drives_disc_is_kept_for_it():
    ledger = Ledger(loans={1: Loan(disc=Disc(), home=2)})
    assert ledger.free(inventory(drives=(False, True)), drive=0) == [1, 3]
