"""A whole disc inside AES-256 ZIP files, in the WinZip AE-2 form that 7-Zip opens."""

import hashlib
import secrets
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyzipper

from publisher._errors import AlteredError, HeldError, StorageError, UsageError
from publisher._progress import Progress, unwatched
from publisher.content.privacy._password_sheet import password_sheet
from publisher.media._checksums import CHECKSUM_FILE, format_checksums
from publisher.media._disc import DiscFile, DiscInstance, FileSet
from publisher.media._layout import MAX_FILE_BYTES
from publisher.media._names import disc_names

__all__ = ["encrypt", "encrypted_sizes", "new_password", "password_sheet"]

#: Without the signs that are mistaken for each other: 0 O Q, 1 I L, 2 Z, 5 S, 8 B, U V.
_ALPHABET = "34679ACDEFGHJKMNPRTWXY"
#: Twenty signs of 22 are 89 bits.
_GROUPS, _GROUP_LENGTH = 5, 4

_BLOCK = 1 << 20
#: Names, sizes and times in a ZIP can be read without the password, so the time says nothing.
_NO_TIME = (1980, 1, 1, 0, 0, 0)
#: Local and central header, the AES field in each, then salt, verifier and authentication code.
_MEMBER_BYTES = 30 + 46 + 2 * 11 + 16 + 2 + 10
_END_BYTES = 22
#: pyzipper turns to ZIP64 a little before 2 GiB, and for more members than 16 bits count.
_ZIP64_FROM_BYTES, _ZIP64_FROM_MEMBERS = 2_000_000_000, 0xFFFF
_ZIP64_MEMBER_BYTES, _ZIP64_END_BYTES = 20 + 28, 56 + 20


@dataclass(frozen=True, slots=True)
class _Member:
    name: str
    #: None for the checksum list, which is known only when all else has been read.
    source: bytes | Path | DiscInstance | None
    size: int


@dataclass(slots=True)
class _Archive:
    members: list[_Member]
    #: Of the members with their headers.
    size: int = 0


@dataclass(frozen=True, slots=True, repr=False)
class _Run:
    password: bytes
    #: The SHA-256 of each member written so far.
    checksums: dict[str, str]
    advance: Callable[[int], None]


def new_password() -> str:
    groups = ([secrets.choice(_ALPHABET) for _ in range(_GROUP_LENGTH)] for _ in range(_GROUPS))
    return "-".join(map("".join, groups))


def encrypted_sizes(
    file_set: FileSet, extras: Sequence[DiscFile], *, max_bytes: int = MAX_FILE_BYTES
) -> dict[str, int]:
    """The size of each ZIP by its disc path: exact below 2 GB, and a tight upper bound above."""
    sizes = {}
    for name, archive in _plan(file_set, extras, max_bytes).items():
        zip64 = archive.size > _ZIP64_FROM_BYTES or len(archive.members) >= _ZIP64_FROM_MEMBERS
        sizes[name] = archive.size + _END_BYTES + zip64 * _ZIP64_END_BYTES
    return sizes


def encrypt(
    file_set: FileSet,
    extras: Sequence[DiscFile],
    spool: Path,
    password: str,
    progress: Progress = unwatched,
    *,
    max_bytes: int = MAX_FILE_BYTES,
) -> list[DiscFile]:
    """ZIP files in `spool`, each decrypted again and compared. On any error none is left behind.

    Each opens by itself; unpacked into one folder they are the disc as it would have been.
    """
    if not password or not password.isascii():
        # Programs disagree on how to encode other characters.
        raise UsageError("An encrypted disc needs a password of ASCII characters.")
    plan, batch = _plan(file_set, extras, max_bytes), uuid.uuid4().hex
    paths = {name: spool / f"{batch}-{name}" for name in plan}
    total, done = 2 * sum(each.size for archive in plan.values() for each in archive.members), 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(done, total)

    run = _Run(password.encode(), {}, advance)
    try:
        spool.mkdir(parents=True, exist_ok=True)
        for name, archive in plan.items():
            _write(paths[name], archive.members, run)
            _check(paths[name], archive.members, run)
    except BaseException as error:
        for path in filter(Path.exists, paths.values()):
            path.unlink()
        if isinstance(error, OSError):
            raise StorageError(
                f"The encrypted files cannot be written in {spool}: {error.strerror}. "
                "Make room in that folder and check that it can be written to."
            ) from error
        raise
    return [DiscFile(name, path) for name, path in paths.items()]


def _members(file_set: FileSet, extras: Sequence[DiscFile]) -> list[_Member]:
    members = [_Member("DICOMDIR", file_set.dicomdir, len(file_set.dicomdir))]
    for extra in extras:
        source = extra.source
        try:
            size = len(source) if isinstance(source, bytes) else source.stat().st_size
        except OSError as error:
            raise _changed(f"File {source!s}", f"cannot be read ({error.strerror})") from error
        members.append(_Member(extra.path, source, size))
    members += (_Member(each.file_id, each.item, each.item.size) for each in file_set.entries)
    listing = format_checksums({member.name: "0" * 64 for member in members})
    members.append(_Member(CHECKSUM_FILE, None, len(listing)))
    # Refuses names that clash or that would unpack outside the folder.
    disc_names(member.name for member in members)
    return members


def _plan(file_set: FileSet, extras: Sequence[DiscFile], max_bytes: int) -> dict[str, _Archive]:
    room = max_bytes - _END_BYTES - _ZIP64_END_BYTES
    archives = [_Archive([])]
    for member in _members(file_set, extras):
        if _grown(0, member) > room:
            raise HeldError(
                f"{_describe(member)} is {member.size:,} bytes, too large for a ZIP file on a "
                f"disc ({max_bytes:,} bytes). Leave it out, or keep it compressed."
            )
        if _grown(archives[-1].size, member) > room:
            archives.append(_Archive([]))
        archives[-1].members.append(member)
        archives[-1].size = _grown(archives[-1].size, member)
    return {f"IMAGES{number}.ZIP": archive for number, archive in enumerate(archives, 1)}


def _grown(size: int, member: _Member) -> int:
    size += member.size + _MEMBER_BYTES + 2 * len(member.name.encode())
    return size + _ZIP64_MEMBER_BYTES * (size > _ZIP64_FROM_BYTES)


def _describe(member: _Member) -> str:
    if isinstance(member.source, DiscInstance):
        return f"Instance {member.source.instance.sop_uid}"
    return f"File {member.name}"


def _changed(what: str, how: str = "has changed since it was first read") -> AlteredError:
    return AlteredError(f"{what} {how}. Restore it or have it sent again.")


def _content(member: _Member, checksums: dict[str, str]) -> Iterator[bytes]:
    source = member.source
    if source is None or isinstance(source, bytes):
        yield format_checksums(checksums) if source is None else source
        return
    path, skipped, expected = source, 0, None
    if isinstance(source, DiscInstance):
        instance = source.instance
        path, skipped, expected = instance.path, instance.data_offset, instance.sha256
        yield source.header
    assert isinstance(path, Path)
    try:
        with path.open("rb") as file:
            whole = hashlib.sha256(file.read(skipped))
            while block := file.read(_BLOCK):
                whole.update(block)
                yield block
    except OSError as error:
        raise _changed(_describe(member), f"cannot be read ({error.strerror})") from error
    if expected and whole.hexdigest() != expected:
        raise _changed(_describe(member))


def _write(path: Path, members: Sequence[_Member], run: _Run) -> None:
    with pyzipper.AESZipFile(path, "x", compression=pyzipper.ZIP_STORED) as archive:
        archive.setpassword(run.password)
        # AE-2 leaves out the CRC, which would tell of the plain text.
        archive.setencryption(pyzipper.WZ_AES, nbits=256, force_wz_aes_version=2)
        for member in members:
            info = archive.zipinfo_cls(member.name, _NO_TIME)
            info.file_size, info.external_attr = member.size, 0o100644 << 16
            digest, left = hashlib.sha256(), member.size
            with archive.open(info, "w") as target:
                for block in _content(member, run.checksums):
                    left -= len(block)
                    if left < 0:
                        break
                    digest.update(block)
                    target.write(block)
                    run.advance(len(block))
            if left:
                raise _changed(_describe(member))
            run.checksums[member.name] = digest.hexdigest()


def _check(path: Path, members: Sequence[_Member], run: _Run) -> None:
    damaged = StorageError(
        f"The encrypted file {path} does not decrypt to what was written. Check the disk."
    )
    try:
        with pyzipper.AESZipFile(path) as archive:
            for member in members:
                digest = hashlib.sha256()
                with archive.open(member.name, pwd=run.password) as file:
                    while block := file.read(_BLOCK):
                        digest.update(block)
                        run.advance(len(block))
                if digest.hexdigest() != run.checksums[member.name]:
                    raise damaged
    except (pyzipper.BadZipFile, EOFError, KeyError, RuntimeError):
        # Not chained: what the library says of a password is not for a log.
        raise damaged from None
