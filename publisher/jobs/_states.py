"""A job's states, and which may follow which."""

from collections.abc import Mapping
from enum import StrEnum


class State(StrEnum):
    QUEUED = "queued"
    MASTERING = "mastering"
    #: Ends by itself: no blank disc, no free drive.
    WAITING = "waiting"
    RECORDING = "recording"
    VERIFYING = "verifying"
    LABELLING = "labelling"
    #: Needs a person.
    HELD = "held"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


BURNING = frozenset({State.RECORDING, State.VERIFYING, State.LABELLING})
#: A mastered job in one of these may be given to a recorder.
RUNNING = BURNING | {State.WAITING}
#: The job no longer needs its instances.
ENDED = frozenset({State.DONE, State.CANCELLED})
OPEN = frozenset(State) - ENDED

_STOPS = frozenset({State.HELD, State.FAILED, State.CANCELLED})
_FROM_RECORDER = RUNNING | _STOPS | {State.QUEUED, State.DONE}

TRANSITIONS: Mapping[State, frozenset[State]] = {
    State.QUEUED: frozenset({State.MASTERING, State.WAITING, State.HELD, State.CANCELLED}),
    State.MASTERING: _STOPS | {State.QUEUED, State.WAITING},
    State.WAITING: _FROM_RECORDER | {State.MASTERING},
    State.RECORDING: _FROM_RECORDER,
    State.VERIFYING: _FROM_RECORDER,
    State.LABELLING: _FROM_RECORDER,
    State.HELD: frozenset({State.QUEUED, State.WAITING, State.CANCELLED}),
    State.FAILED: frozenset({State.QUEUED, State.WAITING, State.CANCELLED}),
    State.CANCELLED: frozenset({State.QUEUED}),
    State.DONE: frozenset(),
}
