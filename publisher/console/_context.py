"""What every request to one console shares. Free of FastAPI, which loads on first use."""

import secrets
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from publisher.archive._audit import Subject, audit
from publisher.console._accounts import Account, Accounts
from publisher.console._throttle import Throttle
from publisher.jobs._core import Core
from publisher.network.outbound._desk import Desk

Value = TypeVar("Value")

#: Looking at one study for this long is one entry in the audit record.
_VIEW_SECONDS = 600
#: Every page shows the problems and anyone may ask for the health check, so an answer is reused.
_PROBLEMS_SECONDS = 1


class Recent(Generic[Value]):
    """The values that were put last."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._values: OrderedDict[object, Value] = OrderedDict()

    def get(self, key: object) -> Value | None:
        with self._lock:
            return self._values.get(key)

    def put(self, key: object, value: Value) -> Value:
        with self._lock:
            self._values[key] = value
            self._values.move_to_end(key)
            if len(self._values) > self._size:
                self._values.popitem(last=False)
        return value


class Context:
    def __init__(self, core: Core, metrics: Callable[[], str]) -> None:
        self.core, self.metrics = core, metrics
        self.desk = Desk(core.home, core.queue)
        self.home, self.archive, self.queue = core.home, core.archive, core.queue
        self.database = core.archive.database
        self.accounts = Accounts(self.database)
        self.throttle = Throttle(time.monotonic)
        #: As they were at the start, which is what the listeners go by.
        self.started_with = core.home.settings
        self.dicom_port = self.port = 0
        self.stopping = threading.Event()
        #: Opens the first administrator's page for as long as there is none.
        self.setup_key = secrets.token_urlsafe(24)
        #: The demo's links: whom each logs in.
        self.login_keys: dict[str, str] = {}
        self.problems: list[Callable[[], Iterable[str] | str]] = []
        self._problems_lock = threading.Lock()
        self._problems: list[str] = []
        self._problems_at = float("-inf")
        self._viewed: Recent[float] = Recent(2000)

    def note_view(self, who: Account, subjects: Iterable[Subject]) -> None:
        now = time.monotonic()
        for subject in subjects:
            last = self._viewed.get((who.id, subject))
            if last is None or now - last > _VIEW_SECONDS:
                audit(self.database, who.actor, "viewed", [subject])
                self._viewed.put((who.id, subject), now)

    def current_problems(self) -> list[str]:
        with self._problems_lock:
            if time.monotonic() - self._problems_at > _PROBLEMS_SECONDS:
                answers = (ask() for ask in self.problems)
                lists = ([each] if isinstance(each, str) else each for each in answers)
                self._problems = [problem for each in lists for problem in each if problem]
                self._problems_at = time.monotonic()
            return self._problems
