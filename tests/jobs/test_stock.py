import pytest

from hardware._recorder import CAPACITY, Blank, Medium, Status
from jobprofiles._profile import Profile
from publisher.jobs._stock import Stock, choose, waiting_reason

CD, DVD, DL = Medium.CD, Medium.DVD, Medium.DVD_DL


def stock(*loaded, hand_fed=False, name="front", **status):
    blanks = tuple(Blank(medium, CAPACITY[medium]) for medium in loaded)
    return Stock(name, hand_fed, False, Status(blanks, (CD, DVD, DL), **status))


@pytest.mark.parametrize(
    ("keys", "recorder", "whole", "span"),
    [
        ({}, stock(DL, CD, DVD), [CD, DVD, DL], DL),
        ({}, stock(DVD), [DVD], DVD),
        ({}, stock(CD), [CD], CD),
        ({}, stock(CD, hand_fed=True), [CD, DVD, DL], DVD),
        ({}, stock(DVD, hand_fed=True), [DVD, CD, DL], DVD),
        ({}, stock(hand_fed=True), [CD, DVD, DL], DVD),
        ({"media": "cd"}, stock(DVD), [CD], CD),
        ({"capacity_mb": 100}, stock(CD, DVD), [CD, DVD], CD),
        ({"application_profile": "STD-GEN-DVD-JPEG"}, stock(CD, DVD), [DVD], DVD),
    ],
)
def test_choice_of_medium(keys, recorder, whole, span):
    choice = choose(Profile(**keys), [recorder])
    assert ([blank.medium for blank in choice.whole], choice.span.medium) == (whole, span)


def test_capacity_mb_only_lowers():
    sizes = [
        choose(Profile(media="cd", capacity_mb=mb), [stock(CD)]).span.sectors for mb in (2.048, 9e3)
    ]
    assert sizes == [1000, CAPACITY[CD]]


def test_only_the_profiles_recorder_counts():
    stocks = [stock(CD), stock(DVD, name="Back")]
    assert choose(Profile(recorder="back"), stocks).whole[0].medium == DVD
    assert waiting_reason(Profile(recorder="back"), stocks, CD, 1) == "Put a blank CD in Back."


def test_reasons_say_what_to_do():
    assert "too small" in waiting_reason(Profile(), [stock(CD)], CD, 10**9)
    assert waiting_reason(Profile(), [stock(problem="Take it out.")], CD, 1) == "Take it out."
