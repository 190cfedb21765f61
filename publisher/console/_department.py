"""The sections for orders, reports, procedure steps and film."""

from publisher.console._section import Section

SECTIONS: tuple[Section, ...] = ()
