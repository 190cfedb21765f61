import hl7
import pytest

from publisher.jobs._core import Core
from publisher.labels._model import Label
from publisher.network._records import record_of
from publisher.network.workflow._orders import Orders
from publisher.network.workflow._part import Workflow
from publisher.network.workflow._views import report_views
from publisher.network.workflow.hl7._receiver import Receiver
from tests.cli.conftest import command  # noqa: F401 - a fixture
from tests.jobs.conftest import Bench
from tests.network.workflow.messages import ended, started

ON = {name: {"enabled": True} for name in ("mpps", "worklist")} | {
    "hl7": {"enabled": True, "port": 0}
}


class Department(Bench):
    """The bench with the workflow part on it, and still no threads."""

    def restart(self, **sections):
        super().restart(**ON | {k: ON.get(k, {}) | v for k, v in sections.items()})
        core = Core(self.home, self.archive, self.queue, self.profiles, self.completer, None)
        self.part = Workflow(core)
        self.mpps, self.worklist = self.part.services
        self.receiver = Receiver(self.home, self.queue)
        self.orders = Orders(self.home, self.queue)

    def begin(self, uid="2.25.7", **attributes):
        self.mpps.create(uid, record_of(started(**attributes)))

    def end(self, images, reason=None, uid="2.25.7"):
        self.mpps.set(uid, record_of(ended(images, reason)))

    def answers(self, text, encoding="utf-8"):
        data = text if isinstance(text, bytes) else text.encode(encoding)
        return [hl7.parse(each, "latin-1") for each in self.receiver.answer(data, "127.0.0.1")]

    def hl7(self, text, expect="AA", encoding="utf-8"):
        """The acknowledgement, as text."""
        (answer,) = self.answers(text, encoding)
        assert answer["MSA.1"] == expect, str(answer)
        return str(answer)

    @property
    def reports(self):
        return report_views(self.archive)[::-1]

    def contents(self, job):
        return set(self.queue.jobs.sop_uids(job.id))


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr("publisher.jobs._master.make_label", lambda *_: Label(b"label", ()))
    monkeypatch.setattr("publisher.jobs._station.POLL_SECONDS", 0)
    made = Department(tmp_path / "home")
    yield made
    made.archive.close()
