import errno
import fcntl
import hashlib
import os
import random

import pytest

from publisher.media._stream import _BLOCK, _BLOCKS_UNDER_WAY, stream_to

DATA = random.Random(1).randbytes(_BLOCK * (_BLOCKS_UNDER_WAY + 2) + 2048)


def assert_arrives(path, data):
    done = []
    with stream_to(os.open(path, os.O_WRONLY | os.O_CREAT), done.append) as stream:
        for at in range(0, len(data), 700_001):
            stream.write(data[at : at + 700_001])
        assert stream.finish() == hashlib.sha256(data).hexdigest()
    assert path.read_bytes() == data
    assert done[-1] == len(data)


def is_direct(descriptor):
    return bool(fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DIRECT)


@pytest.mark.parametrize("size", [0, 1, _BLOCK - 1, _BLOCK, _BLOCK + 2048, len(DATA)])
def test_every_byte_arrives_in_order(tmp_path, size):
    assert_arrives(tmp_path / "image", DATA[:size])


def test_whole_blocks_pass_the_cache_and_the_last_does_not(tmp_path, monkeypatch):
    try:
        os.close(os.open(tmp_path / "probe", os.O_WRONLY | os.O_CREAT | os.O_DIRECT))
    except OSError:
        pytest.skip("The file system has no direct writing.")
    write, modes = os.write, []
    monkeypatch.setattr(
        os, "write", lambda to, data: modes.append(is_direct(to)) or write(to, data)
    )
    assert_arrives(tmp_path / "image", DATA[: 2 * _BLOCK + 2048])
    assert modes == [True, True, False]


def test_a_file_system_without_direct_writing_gets_the_same_bytes(tmp_path, monkeypatch):
    control = fcntl.fcntl

    def refusing(descriptor, command, flags=0):
        if flags & os.O_DIRECT:
            raise OSError(errno.EINVAL, "Invalid argument")
        return control(descriptor, command, flags)

    monkeypatch.setattr(fcntl, "fcntl", refusing)
    assert_arrives(tmp_path / "image", DATA)


def test_short_writes_that_break_the_alignment_lose_nothing(tmp_path, monkeypatch):
    write = os.write
    monkeypatch.setattr(os, "write", lambda to, data: write(to, data[:1_000_001]))
    assert_arrives(tmp_path / "image", DATA)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EIO, errno.EINVAL])
def test_a_failed_write_is_raised_and_the_file_is_closed(tmp_path, monkeypatch, code):
    def failing(descriptor, data):
        raise OSError(code, os.strerror(code))

    handles = len(os.listdir("/proc/self/fd"))
    monkeypatch.setattr(os, "write", failing)
    with pytest.raises(OSError, match=os.strerror(code)):
        assert_arrives(tmp_path / "image", DATA)
    assert len(os.listdir("/proc/self/fd")) <= handles
