"""How long work reports its progress and learns that it should stop."""

from collections.abc import Callable

#: Called often with (done, total), in any one unit. It raises CancelledError to stop the work,
#: and the work then removes what it had half written.
Progress = Callable[[int, int], None]


def unwatched(done: int, total: int) -> None:
    """The progress callback of work that nobody watches."""
