"""The console's sections, in the order of the navigation. A new one is one more line."""

from publisher.console import (
    _access,
    _department,
    _downloads,
    _history,
    _imports,
    _jobs,
    _monitoring,
    _pacs,
    _pictures,
    _record,
    _recorders,
    _routes,
    _settings,
    _studies,
    _users,
)

SECTIONS = (
    _access.SECTION,
    _monitoring.SECTION,
    _pictures.SECTION,
    _studies.SECTION,
    _record.SECTION,
    _pacs.SECTION,
    _routes.SECTION,
    _jobs.SECTION,
    _downloads.SECTION,
    _recorders.SECTION,
    _imports.SECTION,
    *_department.SECTIONS,
    _history.SECTION,
    _users.SECTION,
    _settings.SECTION,
)
