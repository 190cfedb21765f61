"""Splits a series into stacks: runs of frames that make sense to scroll through."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from publisher.content._rendition import Frame, Picture, Rendition
from publisher.media._disc import Entry

#: Each image of these is a view of its own, which a reader wants beside another.
_RADIOGRAPHS = frozenset({"CR", "DX", "MG", "RG", "PX"})


class Slide(NamedTuple):
    """One frame on the disc, or one whole image that has no preview."""

    entry: Entry
    rendition: Rendition | None
    frame_index: int = 0
    frame: Frame | None = None
    #: The preview's path on the disc.
    path: str = ""

    @property
    def picture(self) -> Picture | None:
        return self.rendition.picture if self.rendition else None


@dataclass(frozen=True, slots=True)
class Stack:
    slides: Sequence[Slide]
    #: What sets it apart, such as "Axial · TE 90 ms".
    detail: str
    #: Equal for stacks whose locations can be compared; empty unless each frame has its own.
    space: str
    #: The frame that stands for it and is shown first.
    start: int
    #: Frames of its instances that it does not list.
    unshown: int


def split(slides: Sequence[Slide]) -> list[Stack]:
    """`slides` are one series', by instance number and frame."""
    groups: dict[object, list[Slide]] = {}
    last: object = None
    for slide in slides:
        instance, frame = slide.entry.item.instance, slide.frame
        cine = instance.frames > 1 and (frame is None or frame.location is None)
        if cine or instance.series.modality in _RADIOGRAPHS:
            key: object = slide.entry.file_id
        elif frame:
            key = last = (frame.plane_key, frame.traits)
        else:
            # It stays among its neighbours, so that nobody scrolls past the gap unawares.
            key = last
        groups.setdefault(key, []).append(slide)
    if None in groups and (first := next((k for k in groups if isinstance(k, tuple)), None)):
        groups[first][:0] = groups.pop(None)
    # A turning projection or a three-plane survey would fall apart into single images.
    merged: dict[object, list[Slide]] = {}
    for key, group in groups.items():
        alone = isinstance(key, tuple) and len(group) == 1
        merged.setdefault(None if alone else key, []).extend(group)
    return _told_apart([_stack(group, len(merged) > 1) for group in merged.values()])


def _told_apart(stacks: list[Stack]) -> list[Stack]:
    """Numbered, if any two would read the same: the angled blocks of a spine, or several cines."""
    if len({stack.detail for stack in stacks}) == len(stacks):
        return stacks
    return [
        replace(stack, detail=f"{stack.detail} · part {n} of {len(stacks)}".removeprefix(" · "))
        for n, stack in enumerate(stacks, 1)
    ]


def _stack(slides: list[Slide], one_of_several: bool) -> Stack:
    frames = [slide.frame for slide in slides if slide.frame]
    pictures = {id(p): (p, s.entry) for s in slides if (p := s.picture)}.values()
    locations = [frame.location for frame in frames if frame.location is not None]
    plane_key = _common(frame.plane_key for frame in frames)
    space = ""
    if plane_key and 1 < len(slides) == len(set(locations)):
        # Instance numbers may be interleaved or absent. They still say which end comes first.
        order = sorted(range(len(slides)), key=locations.__getitem__)
        slides = [slides[n] for n in (order if locations[0] < locations[-1] else reversed(order))]
        if reference := _common(picture.frame_of_reference for picture, _ in pictures):
            space = f"{reference} {plane_key}"
    parts = [
        _common(frame.plane for frame in frames),
        _common(picture.projection for picture, _ in pictures),
        _common(" · ".join(frame.traits) for frame in frames) if one_of_several else "",
    ]
    shown = [index for index, slide in enumerate(slides) if slide.frame] or [0]
    total = sum(entry.item.instance.frames for _, entry in pictures)
    listed = sum(len(picture.frames) for picture, _ in pictures)
    without = sum(slide.entry.item.instance.frames - 1 for slide in slides if not slide.frame)
    return Stack(
        slides=slides,
        detail=" · ".join(filter(None, parts)),
        space=space,
        # The ends of a volume are mostly air; a film starts at its start.
        start=shown[len(shown) // 2 if locations else 0],
        unshown=total - listed + without,
    )


def _common(values: Iterable[str]) -> str:
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else ""
