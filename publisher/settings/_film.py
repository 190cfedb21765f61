"""The `[printers.NAME]` sections: DICOM film printers."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, field_validator, model_validator

from publisher.settings._dicom import AeTitle
from publisher.settings._table import Table, check_names

#: The Film Size IDs of PS3.3 C.13.3 that do not spell their size, in millimetres.
_NAMED_SIZES = {"A4": (210.0, 297.0), "A3": (297.0, 420.0), "10INX14IN": (257.0, 364.0)}
_SIZE = re.compile(r"([0-9]+(?:_[0-9])?)(IN|CM)X([0-9]+(?:_[0-9])?)\2")
_MOST_DENSITY = 500


def film_millimetres(size: str) -> tuple[float, float]:
    """The short and the long side of a Film Size ID."""
    if size in _NAMED_SIZES:
        return _NAMED_SIZES[size]
    if match := _SIZE.fullmatch(size):
        unit = 25.4 if match[2] == "IN" else 10
        short, long = sorted(float(match[n].replace("_", ".")) * unit for n in (1, 3))
        if 100 <= short <= 450 and long <= 1300:
            return short, long
    raise ValueError("is no film size: write it like 14INX17IN, 8_5INX11IN, 24CMX30CM or A4")


def _size(text: str) -> str:
    size = text.strip().upper()
    film_millimetres(size)
    return size


def _code(text: str) -> str:
    if not re.fullmatch("[A-Z0-9_ ]{0,16}", code := text.strip().upper()):
        raise ValueError("should be up to 16 letters, digits, spaces and underscores")
    return code


def _density(text: str) -> str:
    code = text.strip().upper()
    if code in ("BLACK", "WHITE") or (
        re.fullmatch("[0-9]{1,3}", code) and int(code) <= _MOST_DENSITY
    ):
        return code
    raise ValueError("should be BLACK, WHITE or hundredths of optical density, such as 150")


def _layout(text: str) -> str:
    layout = re.sub(" *[x,×] *", "x", text.strip().lower())
    if not re.fullmatch("auto|([1-9]|10)x([1-9]|10)", layout):
        raise ValueError("should be auto, or up to 10 columns by 10 rows, such as 3x4")
    return layout


def _ascii(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        raise ValueError("should be one line of ASCII")
    return text


_Code = Annotated[str, AfterValidator(_code)]
_Density = Annotated[str, AfterValidator(_density)]
_Omissible = Literal["priority", "medium", "destination", "border_density", "empty_density", "trim"]


class FilmSettings(Table):
    """What may differ from one print to the next. An empty value is left to the printer."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    layout: Annotated[str, AfterValidator(_layout)] = Field(
        default="auto", description="Columns by rows of images, such as `3x4`, or `auto`."
    )
    film_size: Annotated[str, AfterValidator(_size)] = Field(
        default="14INX17IN", description="Film Size ID, such as `8INX10IN`, `24CMX30CM` or `A4`."
    )
    orientation: Literal["portrait", "landscape"] = Field(
        default="portrait", description="Film Orientation."
    )
    copies: int = Field(default=1, ge=1, le=99, description="How many of each film.")
    priority: Literal["high", "med", "low"] = Field(default="med", description="Print Priority.")
    medium: _Code = Field(
        default="BLUE FILM", description="Medium Type, such as `CLEAR FILM` or `PAPER`."
    )
    destination: _Code = Field(
        default="MAGAZINE", description="Film Destination, such as `PROCESSOR` or `BIN_1`."
    )
    magnification: _Code = Field(
        default="", description="Magnification Type: `REPLICATE`, `BILINEAR`, `CUBIC` or `NONE`."
    )
    smoothing: _Code = Field(default="", description="Smoothing Type, in the printer's own terms.")
    border_density: _Density = Field(
        default="BLACK", description="Around the images: `BLACK`, `WHITE` or hundredths of OD."
    )
    empty_density: _Density = Field(
        default="BLACK", description="Of places without an image, in the same terms."
    )
    min_density: int | None = Field(
        default=None, ge=0, le=_MOST_DENSITY, description="Of white, in hundredths of OD."
    )
    max_density: int | None = Field(
        default=None, ge=1, le=_MOST_DENSITY, description="Of black, in hundredths of OD."
    )
    trim: bool = Field(default=True, description="Have the printer draw a box around the page.")
    polarity: Literal["normal", "reverse"] = Field(
        default="normal", description="`reverse` prints the images as negatives."
    )
    configuration: Annotated[str, AfterValidator(_ascii)] = Field(
        default="",
        max_length=1024,
        description="Configuration Information, in the printer's own terms.",
    )
    dpi: int = Field(default=240, ge=72, le=650, description="Pixels an inch of the page sent.")
    bits: Literal[8, 12] = Field(default=12, description="Bits a pixel of the page sent.")
    max_films: int = Field(
        default=50, ge=1, le=500, description="The most films of one print, copies included."
    )

    @model_validator(mode="after")
    def _densities_in_order(self) -> Self:
        if self.max_density is not None and (self.min_density or 0) >= self.max_density:
            raise ValueError("min_density should be less than max_density")
        return self


class PrinterSettings(FilmSettings):
    ae_title: AeTitle = Field(description="The printer's AE title.")
    host: str = Field(min_length=1, description="Its name or address.")
    port: int = Field(default=104, ge=1, le=65535, description="Where it listens.")
    tls: bool = Field(default=False, description="Call it over TLS, as `[dicom.tls]` sets out.")
    calling_ae_title: AeTitle | None = Field(
        default=None, description="Our title towards it, if not that of `[dicom]`."
    )
    timeout: float = Field(
        default=120, gt=0, le=3600, description="Seconds to wait for each of its answers."
    )
    omit: tuple[_Omissible, ...] = Field(
        default=(), description="Settings that it rejects, and that are not to be sent."
    )


class FilmSections(Table):
    printers: dict[str, PrinterSettings] = Field(default_factory=dict)

    @field_validator("printers")
    @classmethod
    def _printer_names(cls, printers: dict[str, PrinterSettings]) -> dict[str, PrinterSettings]:
        check_names(printers)
        return printers
