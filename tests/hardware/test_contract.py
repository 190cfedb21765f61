"""What the job runner relies on, for every driver."""

import dataclasses

import pytest

from hardware._errors import BadDiscError, BurnCancelledError, HardwareError, NotReadyError
from hardware._recorder import SECTOR, Medium, Phase
from tests.hardware import rigs

RIGS = [
    rigs.Simulated,
    rigs.Xorriso,
    rigs.Growisofs,
    rigs.Changer,
    rigs.Epson,
    rigs.Primera,
    rigs.Rimage,
    rigs.Folder,
]


@pytest.fixture(params=RIGS, ids=lambda kind: kind.__name__)
def rig(request, make_rig):
    return make_rig(request.param)


def test_an_order_makes_one_verified_disc_and_resuming_it_makes_no_other(rig, label_png):
    order = rig.order(label=label_png)
    status = rig.open().status()
    assert not status.problem
    assert any(b.medium == order.medium and b.sectors * SECTOR > order.size for b in status.blanks)
    assert {blank.medium for blank in status.blanks} <= set(status.media)
    assert rig.resume(order) is None
    assert rig.discs() == []

    receipt = rig.record(order)
    assert receipt.verified
    assert receipt.labelled == isinstance(rig, rigs.Simulated | rigs.Robot)
    assert ("simulated" in receipt.place) == rig.open().simulated
    assert ("simulated" in rig.open().description) == rig.open().simulated
    assert rig.holds(order)
    assert Phase.RECORDING in {step.phase for step in rig.steps}
    assert all(0 <= (step.fraction or 0) <= 1 for step in rig.steps)

    assert rig.resume(order) == receipt
    assert len(rig.discs()) == 1


def test_verified_is_claimed_only_after_a_comparison(rig):
    if isinstance(rig, rigs.Rimage):
        rig.change(robot_verifies=False)
    order = rig.order(verify=False)
    assert not rig.record(order).verified
    assert rig.holds(order)


def test_without_a_blank_nothing_is_written(rig):
    rig.unload()
    assert rig.open().status().blanks == ()
    with pytest.raises(NotReadyError, match="front"):
        rig.record(rig.order())
    assert rig.discs() == []


def test_another_medium_is_refused(rig):
    with pytest.raises(NotReadyError, match="front"):
        rig.record(rig.order(medium=Medium.DVD_RAM))
    assert rig.discs() == []


def test_a_bad_disc_is_never_a_success(rig):
    rig.spoil()
    order = rig.order()
    # Rimage does not tell a bad disc from any other failure.
    with pytest.raises(HardwareError if isinstance(rig, rigs.Rimage) else BadDiscError):
        rig.record(order)
    if isinstance(rig, rigs.Robot):
        with pytest.raises(HardwareError, match="made no disc"):
            rig.resume(order)
    else:
        assert rig.resume(order) is None


def test_a_damaged_image_is_not_blamed_on_the_disc(rig):
    with pytest.raises(HardwareError, match="damaged since it was made") as caught:
        rig.record(dataclasses.replace(rig.order(), sha256="0" * 64))
    assert caught.type is HardwareError


@pytest.mark.parametrize("change", [{"token": "../UP"}, {"token": "A\n"}, {"size": 2048}])
def test_an_unsound_order_spends_no_blank(rig, change):
    with pytest.raises(HardwareError) as caught:
        rig.record(dataclasses.replace(rig.order(), **change))
    assert caught.type is HardwareError
    assert rig.discs() == []


def test_cancel_stops_it_and_frees_the_recorder(rig):
    with pytest.raises(BurnCancelledError):
        rig.record(rig.order(), lambda step: rig.cancel.set())
    assert "busy" not in rig.open().status().problem


def test_it_has_one_user_at_a_time(rig):
    seen = []

    def intrude(step):
        if not seen:
            seen.append(rig.open().status())
            with pytest.raises(NotReadyError, match="busy"):
                rig.record(rig.order())

    rig.record(rig.order(), intrude)
    assert seen[0].blanks == ()
    assert "front is busy" in seen[0].problem
    assert len(rig.discs()) == 1


def test_erase_needs_a_used_rewritable_disc(rig):
    with pytest.raises(NotReadyError, match="front"):
        rig.open().erase()
