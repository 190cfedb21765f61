"""HL7 messages and MPPS data sets, about the patient and study of `samples.image`."""

import base64
import io
import itertools

from PIL import Image
from pydicom.dataset import Dataset

PID = "PID|1||P100||Test^Patient||19700101|F"
_control_ids = itertools.count(1)


def segment(name, **fields):
    """`segment("OBR", f18="A100")`."""
    values = {int(key[1:]): value for key, value in fields.items()}
    return "|".join([name, *(values.get(n, "") for n in range(1, max(values) + 1))])


def message(kind, *segments, at="20240229090000", version="2.3.1", tail=""):
    header = f"MSH|^~\\&|RIS|General|DISCPUB||{at}||{kind}|{next(_control_ids)}|P|{version}{tail}"
    return "\r".join([header, *segments]) + "\r"


def order(*more, control="NW", number="100", start="20240229101500", pid=PID, obr=None, **header):
    fields = {"f4": "CTH^CT head^L", "f18": f"A{number}", "f24": "CT"} | (obr or {})
    common = segment("ORC", f1=control, f2=f"PL{number}", f3=f"FL{number}", f7=f"^^^{start}")
    return message("ORM^O01", pid, common, segment("OBR", **fields), *more, **header)


def result(*values, status="F", issued="", pid=PID, obr=None, **header):
    fields = {"f4": "CTH^CT head", "f18": "A100", "f22": issued, "f25": status} | (obr or {})
    observations = [each if each.startswith("OBX") else f"OBX|1|TX|&GDT||{each}" for each in values]
    return message("ORU^R01", pid, segment("OBR", **fields), *observations, **header)


def pdf():
    out = io.BytesIO()
    Image.new("1", (8, 8)).save(out, "PDF")
    return out.getvalue()


def embedded(data):
    return f"OBX|1|ED|PDF||^application^pdf^Base64^{base64.b64encode(data).decode()}"


def dataset(**attributes):
    made = Dataset()
    for keyword, value in attributes.items():
        setattr(made, keyword, value)
    return made


def started(study="2.25.100", accession="A100", step_id="", **attributes):
    scheduled = dataset(
        StudyInstanceUID=study, AccessionNumber=accession, ScheduledProcedureStepID=step_id
    )
    usual = {
        "PatientID": "P100",
        "PatientName": "Test^Patient",
        "Modality": "CT",
        "PerformedStationAETitle": "CT1",
        "PerformedProcedureStepStatus": "IN PROGRESS",
        "ScheduledStepAttributesSequence": [scheduled],
    }
    return dataset(**usual | attributes)


def ended(images, reason=None):
    """COMPLETED, or with a reason's code DISCONTINUED."""
    series = {}
    for each in images:
        series.setdefault(each.SeriesInstanceUID, []).append(
            dataset(
                ReferencedSOPClassUID=each.SOPClassUID, ReferencedSOPInstanceUID=each.SOPInstanceUID
            )
        )
    changes = dataset(
        PerformedProcedureStepStatus="DISCONTINUED" if reason else "COMPLETED",
        PerformedSeriesSequence=[
            dataset(SeriesInstanceUID=uid, ReferencedImageSequence=items)
            for uid, items in series.items()
        ],
    )
    if reason:
        code = dataset(CodeValue=reason, CodingSchemeDesignator="DCM")
        changes.PerformedProcedureStepDiscontinuationReasonCodeSequence = [code]
    return changes
