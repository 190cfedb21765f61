"""The `[printers.NAME]` sections: DICOM film printers."""

from publisher.settings._table import Table


class FilmSections(Table):
    pass
