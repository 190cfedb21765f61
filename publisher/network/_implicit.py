"""Rewrites an Explicit VR Little Endian file as Implicit VR (PS3.5 7.1.3), for old peers.

Only the headers of elements change. Sequences get undefined lengths, which is all that tells a
reader without the private dictionary that a private element is one.
"""

import dataclasses
import struct
from pathlib import Path
from typing import BinaryIO

from publisher._errors import UnreadableError
from publisher.dicom._dataset import DataSet, open_source, parse_file
from publisher.dicom._instance import Instance
from publisher.dicom._parser import FRAGMENTS, ITEM, ITEM_END, SEQUENCE_END, UNDEFINED
from publisher.dicom._syntaxes import IMPLICIT_LITTLE


def as_implicit(instance: Instance, target: Path) -> Instance:
    """The instance as a bare data set in `target`, fit only for sending."""
    with open_source(instance.path) as source, target.open("wb") as out:
        _write(parse_file(source).root, out)
    return dataclasses.replace(
        instance, path=target, data_offset=0, transfer_syntax=IMPLICIT_LITTLE
    )


def _write(data: DataSet, out: BinaryIO) -> None:
    for tag, (vr, at, length, _, _) in sorted(data.elements.items()):
        if not tag & 0xFFFF:  # A group length would no longer be right.
            continue
        if vr == FRAGMENTS:
            raise UnreadableError("it holds compressed data, which Implicit VR cannot")
        if vr == "SQ":
            out.write(_header(tag, UNDEFINED))
            for item in data.items(tag):
                out.write(_header(ITEM, UNDEFINED))
                _write(item, out)
                out.write(_header(ITEM_END, 0))
            out.write(_header(SEQUENCE_END, 0))
        else:
            out.write(_header(tag, length))
            out.writelines(data.parser.source.chunks(at, length))


def _header(tag: int, length: int) -> bytes:
    return struct.pack("<HHI", tag >> 16, tag & 0xFFFF, length)
