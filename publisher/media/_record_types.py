"""Which type of directory record lists an instance of each SOP class (PS3.3 F.4)."""

from publisher.dicom._instance import Instance

_STORAGE = "1.2.840.10008.5.1.4."

# The ends of SOP Class UIDs. One that ends in a dot stands for a family, later members included.
_CLASSES = {
    "SR DOCUMENT": "1.1.88. 1.1.78.6 1.1.79.1",
    "KEY OBJECT DOC": "1.1.88.59",
    "PRESENTATION": "1.1.11. 1.1.131",
    "WF PRESENTATION": "1.1.9.100.",
    "ENCAP DOC": "1.1.104.",
    "WAVEFORM": "1.1.9.",
    "RT DOSE": "1.1.481.2",
    "RT STRUCTURE SET": "1.1.481.3",
    "RT PLAN": "1.1.481.5 1.1.481.8",
    "RT TREAT RECORD": "1.1.481.4 1.1.481.6 1.1.481.7 1.1.481.9",
    "RADIOTHERAPY": " ".join(f"1.1.481.{n}" for n in (*range(10, 23), 25)),
    "PLAN": "34.1 34.7 34.10",
    "SPECTROSCOPY": "1.1.4.2",
    "RAW DATA": "1.1.66",
    "REGISTRATION": "1.1.66.1 1.1.66.3",
    "FIDUCIAL": "1.1.66.2",
    "SURFACE": "1.1.66.5",
    "TRACT": "1.1.66.6",
    "VALUE MAP": "1.1.67",
    "SURFACE SCAN": "1.1.68.",
    "STEREOMETRIC": "1.1.77.1.5.3",
    "MEASUREMENT": "1.1.78. 1.1.80.1",
    "ASSESSMENT": "1.1.90.1",
    "ANNOTATION": "1.1.91.1",
    "INVENTORY": "1.1.201.1",
    "HANGING PROTOCOL": "38.1",
    "PALETTE": "39.1",
    "IMPLANT": "43.1",
    "IMPLANT ASSY": "44.1",
    "IMPLANT GROUP": "45.1",
}
_TYPES = {_STORAGE + end: kind for kind, ends in _CLASSES.items() for end in ends.split()}
# Images whose pixels a JPIP server holds have no Pixel Data.
_JPIP = {f"1.2.840.10008.1.2.4.{n}" for n in (94, 95, 204, 205)}


def record_type(instance: Instance) -> str:
    """Of the classes with no record of their own, those with pixels are images."""
    uid = instance.sop_class
    if kind := _TYPES.get(uid):
        return kind
    while uid.startswith(_STORAGE):
        uid = uid.rpartition(".")[0]
        if kind := _TYPES.get(f"{uid}."):
            return kind
    return "IMAGE" if instance.frames or instance.transfer_syntax in _JPIP else "PRIVATE"
