"""The checksum list on a disc, in the format of `sha256sum`."""

import re
from collections.abc import Mapping

CHECKSUM_FILE = "SHA256.TXT"
#: A list for a million files is smaller than this.
MAX_LIST_BYTES = 128 << 20

_LINE = re.compile(r"([0-9a-fA-F]{64}) [ *](?:\./)?(.+)")


def format_checksums(checksums: Mapping[str, str]) -> bytes:
    lines = (f"{digest}  {path}\n" for path, digest in checksums.items())
    return "".join(lines).encode("utf-8", "surrogateescape")


def parse_checksums(data: bytes) -> tuple[dict[str, str], list[int]]:
    """SHA-256 by path, and the numbers of the lines that make no sense."""
    checksums, damaged = {}, []
    for number, line in enumerate(data.removeprefix(b"\xef\xbb\xbf").splitlines(), 1):
        if match := _LINE.fullmatch(line.decode("utf-8", "surrogateescape")):
            checksums[match[2]] = match[1].lower()
        elif line.strip():
            damaged.append(number)
    return checksums, damaged
