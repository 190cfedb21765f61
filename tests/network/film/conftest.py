import contextlib
import json

import pytest

from publisher.archive._archive import Archive
from publisher.dicom._scan import read_instance
from publisher.network.film._printing import film_settings, plan_films, print_films
from publisher.settings._home import Home
from tests.network.film.printers import StandIn
from tests.support.samples import image, save

SMALL = {"film_size": "8INX10IN", "dpi": 72}


class Site:
    def __init__(self, folder):
        self.folder = folder
        self.home = Home(folder / "home")
        self.archive = Archive(self.home.archive)

    def configure(self, printer, more=""):
        lines = (f"{key} = {json.dumps(value)}" for key, value in (SMALL | printer).items())
        self.home.settings_file.write_text("\n".join(["[printers.laser]", *lines, more]))

    def instance(self, **attributes):
        made = image(**attributes)
        return read_instance(save(made, self.folder / "files" / made.SOPInstanceUID))

    def series(self, count, **attributes):
        return [self.instance(seed=n, InstanceNumber=n + 1, **attributes) for n in range(count)]

    def plan(self, instances, frames=None, window=None, **changes):
        settings = film_settings(self.home.settings.printers.get("laser"), SMALL | changes)
        return plan_films(instances, settings, frames=frames, window=window)

    def print(self, plan, **options):
        return print_films(self.home, self.archive.database, "laser", plan, "tech", **options)

    def audit(self):
        with self.archive.database.read() as db:
            rows = db.execute("SELECT action, patient_id, detail FROM audit ORDER BY id")
            return [(action, patient, detail.split(";")[0]) for action, patient, detail in rows]


@pytest.fixture
def site(tmp_path):
    made = Site(tmp_path)
    with contextlib.closing(made.archive):
        yield made


@pytest.fixture
def printer(site):
    with contextlib.closing(StandIn()) as stand_in:
        site.configure(stand_in.settings())
        yield stand_in
