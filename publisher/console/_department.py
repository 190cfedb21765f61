"""The sections for orders, reports, procedure steps and film."""

from publisher.console import _department_orders, _department_reports, _department_steps, _film
from publisher.console._section import Section

SECTIONS: tuple[Section, ...] = (
    _department_orders.SECTION,
    _department_reports.SECTION,
    _department_steps.SECTION,
    _film.SECTION,
)
