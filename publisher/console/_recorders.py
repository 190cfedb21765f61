"""The recorders as they were last seen. Only erasing touches a drive."""

from dataclasses import dataclass
from typing import Literal

from fastapi import APIRouter
from pydantic import Field

from hardware._drivers import open_recorder
from hardware._recorder import Recorder
from hardware._settings import RecorderSettings
from publisher.archive._audit import audit
from publisher.console import _bodies
from publisher.console._bodies import answers
from publisher.console._context import Context, Recent
from publisher.console._section import Body, Section, Site, Who
from publisher.dicom._instance import Patient, patient_key
from publisher.jobs._job import Copy, Job
from publisher.jobs._stock import Stock
from publisher.jobs._views import Json, recorder_view
from publisher.settings._table import find_name

api = APIRouter()
SECTION = Section("recorders", api=api)

_opened: Recent[Recorder] = Recent(64)


class Erasure(Body):
    confirm: Literal[True] = Field(description="Whatever is on the disc is lost.")


@dataclass(frozen=True)
class Tray:
    """A recorder, with the disc that it is burning or burned last."""

    stock: Stock
    copy: Copy | None
    job: Job | None

    @property
    def patients(self) -> list[Patient]:
        """Of this very disc: a job of several patients may spread them over its discs."""
        if not (self.copy and self.job):
            return []
        on_disc = self.copy.disc.study_uids
        subjects = (pair for pair in self.job.subjects if pair[1].uid in on_disc)
        return list({patient_key(p, study.uid): p for p, study in subjects}.values())


def trays(site: Context) -> list[Tray]:
    found = []
    for stock in site.core.runner.board.stocks():
        copy = site.queue.discs.latest_on(stock.name)
        found.append(Tray(stock, copy, site.queue.jobs.get(copy.disc.job) if copy else None))
    return found


@api.get("/recorders", **answers(list[_bodies.Recorder]))
def list_recorders(site: Site) -> list[Json]:
    """State, blanks, bins and ink, and whose disc each is burning or burned last."""
    configured = site.home.settings.recorders
    return [
        recorder_view(site.queue, _open(site, each.name, settings), settings.driver, each.status)
        for each in site.core.runner.board.stocks()
        if (settings := configured.get(each.name))
    ]


@api.post("/recorders/{name}/erase", status_code=204)
def erase_disc(site: Site, who: Who, name: str, erasure: Erasure) -> None:
    """Erase the rewritable disc in a recorder. Answers when it is blank."""
    configured = site.home.settings.recorders
    name = find_name(name, configured, "recorder")
    _open(site, name, configured[name]).erase()
    audit(site.database, who.actor, "erased", detail=f"the disc in {name}")
    site.core.runner.look_at_recorders()


def _open(site: Context, name: str, settings: RecorderSettings) -> Recorder:
    home = site.home
    key = (home.path, name, settings.model_dump_json())
    return _opened.get(key) or _opened.put(
        key, open_recorder(name, settings, output=home.output, state=home.state)
    )
