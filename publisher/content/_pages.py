"""The script-free XHTML of IHE PDI's Web Content option (RAD-47): INDEX.HTM and IHE_PDI/."""

import itertools
from collections.abc import Iterator

from markupsafe import Markup

from publisher import __version__
from publisher.content._outline import Outline
from publisher.content._stacks import Slide
from publisher.content._templates import render
from publisher.media._disc import DiscFacts, DiscFile

FOLDER = "IHE_PDI"
#: Few enough to come off a CD in a second or two.
IMAGES_A_PAGE = 48
_PAGE_LINKS = 6


def web_pages(facts: DiscFacts, outline: Outline, extra_names: list[str]) -> Iterator[DiscFile]:
    yield _page("INDEX.HTM", "index.htm.j2", facts, outline, extra_names=extra_names)
    yield _page(f"{FOLDER}/INDEX.HTM", "gallery.htm.j2", facts, outline)
    further = (f"P{number:05}" for number in itertools.count(1))
    for patient, study in outline.studies():
        for part in study.stacks:
            slides = part.stack.slides
            starts = range(0, len(slides), IMAGES_A_PAGE)
            names = [part.name, *itertools.islice(further, len(starts) - 1)]
            for number, start in enumerate(starts):
                yield _page(
                    f"{FOLDER}/{names[number]}.HTM",
                    "stack.htm.j2",
                    facts,
                    outline,
                    patient=patient,
                    study=study,
                    part=part,
                    slides=list(enumerate(slides[start : start + IMAGES_A_PAGE], start + 1)),
                    number=number,
                    names=names,
                    links=[
                        (page, starts[page] + 1, min(starts[page] + IMAGES_A_PAGE, len(slides)))
                        for page in _linked_pages(number, len(names))
                    ],
                )


def report_pages(facts: DiscFacts, outline: Outline) -> Iterator[DiscFile]:
    for patient in outline.patients:
        documents = [(s, d) for s in patient.studies for d in s.documents if not d.report.pdf]
        # Only this patient's images, whatever a report refers to.
        images: dict[str, Slide] = {}
        if any(document.report.references for _, document in documents):
            for part in (part for study in patient.studies for part in study.stacks):
                for slide in part.stack.slides:
                    # Of several frames the wrong one might stand for the finding.
                    if slide.frame and slide.entry.item.instance.frames == 1:
                        images[slide.entry.item.instance.sop_uid] = slide
        for study, document in documents:
            referred = [images[uid] for uid in document.report.references if uid in images]
            yield _page(
                document.path,
                "report.htm.j2",
                facts,
                outline,
                patient=patient,
                study=study,
                title=document.title,
                body=Markup(document.report.body),
                slides=referred[:IMAGES_A_PAGE],
                referred=len(document.report.references),
            )


def _linked_pages(current: int, count: int) -> list[int]:
    """The neighbours and an even spread: links to all would grow as the square of a series."""
    spread = range(0, count, -(-count // _PAGE_LINKS))
    return sorted({*spread, *range(max(0, current - 1), min(count, current + 2)), count - 1})


def _page(
    path: str, template: str, facts: DiscFacts, outline: Outline, **values: object
) -> DiscFile:
    text = render(
        template,
        root="../" * path.count("/"),
        facts=facts,
        patients=outline.patients,
        version=__version__,
        **values,
    )
    return DiscFile(path, text.encode())
