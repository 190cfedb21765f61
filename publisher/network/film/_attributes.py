"""What a printer is told: the attributes of PS3.4 H.4.1 to H.4.3, from the settings."""

from collections.abc import Collection

from pydicom.dataset import Dataset

from publisher.network.film._tiles import Grey
from publisher.settings._film import FilmSettings

# PS3.4 H.3 and H.4.
FILM_SESSION = "1.2.840.10008.5.1.1.1"
FILM_BOX = "1.2.840.10008.5.1.1.2"
IMAGE_BOX = "1.2.840.10008.5.1.1.4"
GRAYSCALE_PRINT = "1.2.840.10008.5.1.1.9"
PRINTER, PRINTER_INSTANCE = "1.2.840.10008.5.1.1.16", "1.2.840.10008.5.1.1.17"

#: The attribute that carries each setting.
_SESSION_KEYWORDS = {
    "copies": "NumberOfCopies",
    "priority": "PrintPriority",
    "medium": "MediumType",
    "destination": "FilmDestination",
}
_BOX_KEYWORDS = {
    "orientation": "FilmOrientation",
    "film_size": "FilmSizeID",
    "magnification": "MagnificationType",
    "smoothing": "SmoothingType",
    "border_density": "BorderDensity",
    "empty_density": "EmptyImageDensity",
    "min_density": "MinDensity",
    "max_density": "MaxDensity",
    "trim": "Trim",
    "configuration": "ConfigurationInformation",
}


def film_session(settings: FilmSettings, omit: Collection[str]) -> Dataset:
    return _dataset(_SESSION_KEYWORDS, settings, omit)


def film_box(settings: FilmSettings, omit: Collection[str], session_uid: str) -> Dataset:
    session = Dataset()
    session.ReferencedSOPClassUID = FILM_SESSION
    session.ReferencedSOPInstanceUID = session_uid
    box = _dataset(_BOX_KEYWORDS, settings, omit)
    # One image a film: every printer has this format, and none can part a picture from its name.
    box.ImageDisplayFormat = "STANDARD\\1,1"
    box.ReferencedFilmSessionSequence = [session]
    return box


def image_box(settings: FilmSettings, pixels: Grey) -> Dataset:
    """`pixels` are as the film is to look."""
    if settings.polarity == "reverse":  # The printer turns them back.
        pixels = (2**settings.bits - 1) - pixels
    image = Dataset()
    image.SamplesPerPixel = 1
    image.PhotometricInterpretation = "MONOCHROME2"
    image.Rows, image.Columns = pixels.shape
    image.PixelAspectRatio = [1, 1]
    image.BitsAllocated = 8 if settings.bits == 8 else 16
    image.BitsStored = settings.bits
    image.HighBit = settings.bits - 1
    image.PixelRepresentation = 0
    stored = pixels.astype(f"<u{image.BitsAllocated // 8}", copy=False)
    image.add_new("PixelData", "OW", stored.tobytes())
    box = Dataset()
    box.ImageBoxPosition = 1
    box.Polarity = settings.polarity.upper()
    box.BasicGrayscaleImageSequence = [image]
    return box


def _dataset(keywords: dict[str, str], settings: FilmSettings, omit: Collection[str]) -> Dataset:
    dataset = Dataset()
    for name, keyword in keywords.items():
        value = getattr(settings, name)
        if isinstance(value, bool):
            value = "YES" if value else "NO"
        elif isinstance(value, str) and name != "configuration":
            value = value.upper()
        if name not in omit and value not in ("", None):
            setattr(dataset, keyword, value)
    return dataset
