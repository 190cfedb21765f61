"""publisher/network/_association.py builds on pynetdicom's private parts.

When a digest here fails, read how that part changed, mend the module, run tests/network, and
enter the new digest.
"""

import hashlib
import importlib
import inspect
import re
from pathlib import Path

import pytest

import publisher.network

DIGESTS = {
    "acse": "0e6095b7671fcae4",
    "association": "401e38742f033d46",
    "dimse": "db3b4b92c852dc98",
    "dimse_messages": "a65e021e35d5bb74",
    "dul": "a7540d91f1a43286",
    "fsm": "2fc1cecfa043749e",
    "presentation": "21b9a9b9ae8e39d2",
    "service_class": "a325f72f8494a45b",
}


@pytest.mark.parametrize("module", DIGESTS)
def test_the_code_that_we_build_on_is_unchanged(module):
    source = inspect.getsource(importlib.import_module(f"pynetdicom.{module}"))
    assert hashlib.sha256(source.encode()).hexdigest()[:16] == DIGESTS[module]


def test_one_module_uses_private_parts():
    private = re.compile(r"pynetdicom\._|from pynetdicom\S* import .*\b_|\.(dul|acse)\b")
    paths = Path(publisher.network.__file__).parent.glob("*.py")
    assert [path.name for path in paths if private.search(path.read_text())] == ["_association.py"]
