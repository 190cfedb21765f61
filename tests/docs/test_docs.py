import re

import pytest

from publisher.settings._model import Settings
from tests.docs.generated import pages, refreshed
from tests.support.tools import ROOT

README = ROOT / "README.md"


@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_generated_tables_have_not_drifted(page):
    assert page.read_text() == refreshed(page.read_text()), "run `make docs`"


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in (README, *pages()):
        for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    assert [page.name for page in pages() if f"docs/{page.name}" not in README.read_text()] == []


def test_every_setting_is_documented():
    words = set(re.findall(r"\w+", "".join(page.read_text() for page in pages())))
    schema = Settings.model_json_schema()
    keys = {
        key for each in (schema, *schema["$defs"].values()) for key in each.get("properties", ())
    }
    assert keys - words == set()
