import subprocess
import sys

import pytest
from pydantic import ValidationError

from publisher.settings._dicom import CallerSettings, DicomSettings


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ae_title": "SEVENTEEN_LETTERS"}, "1 to 16 characters"),
        ({"ae_title": "  "}, "1 to 16 characters"),
        ({"source_ae_title": "RÖNTGEN"}, "use ASCII"),
        ({"allowed_addresses": ["pacs"]}, "like 10.1.2.3"),
        ({"sop_classes": ["CTImageStorge"]}, "did you mean CTImageStorage"),
        ({"sop_classes": ["1.2.840.10008.1.2"]}, "is no SOP Class"),
        ({"after_association": "notify --quiet"}, "as a list"),
        ({"callers": {"ct": {}, "CT": {}}}, "differ only in letter case"),
        ({"tls": {"key": "us.key"}}, "needs `certificate`"),
        ({"tls": {"certificate": "us.crt", "require_client_certificate": True}}, "`trusted`"),
    ],
)
def test_mistakes_are_explained(settings, message):
    with pytest.raises(ValidationError, match=message):
        DicomSettings(**settings)


def test_a_title_overrides_only_what_it_sets():
    settings = DicomSettings(strict=True, trace=True, callers={"ct1": {"strict": False}})
    assert (settings.for_title("Ct1").strict, settings.for_title("Ct1").trace) == (False, True)
    assert settings.for_title("CT2").strict
    assert set(CallerSettings.model_fields) - set(DicomSettings.model_fields) == {"addresses"}


def test_source_ae():
    assert DicomSettings(ae_title="ONE").source_ae == "ONE"
    assert DicomSettings(ae_title="ONE", source_ae_title="TWO").source_ae == "TWO"


def test_default_settings_do_not_import_pydicom():
    code = "import sys, publisher.settings._dicom as m; m.DicomSettings(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pydantic" in modules and "pydicom" not in modules
