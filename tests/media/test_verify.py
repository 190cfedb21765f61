import contextlib
import random
import shutil

import pytest

from publisher._errors import DiscpubError, NotFoundError, UnreadableError
from publisher.media._disc import SECTOR, DiscFile
from publisher.media._verify import verify_disc
from tests.media.mastering import file_set, foreign_folder, item_of, master, udf_only
from tests.support import samples
from tests.support.tools import run

FIRST = "DICOM/ST000001/SE000001/IM000001"


@pytest.fixture
def image(tmp_path):
    made = file_set([item_of(path) for path in samples.study(tmp_path / "in", 3)])
    extras = [DiscFile("README.TXT", b"read me"), DiscFile("Site/Long name.html", b"page")]
    return master(made, tmp_path / "disc.iso", extras, udf=True).path


def changed(path, old, new, count=1):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, count))


def test_a_sound_disc(image):
    steps = []
    result = verify_disc(image, lambda done, total: steps.append(done / total))
    assert (result.faults, result.notes, result.volume_id) == ((), (), "DISC_1")
    assert (result.patients, result.studies, result.instances, result.checksummed) == (1, 1, 3, 6)
    assert steps[-1] == 1


def test_one_flipped_bit(image):
    pixels = samples.image(seed=0).PixelData
    changed(image, pixels, bytes([pixels[0] ^ 1]) + pixels[1:])
    assert verify_disc(image).faults == (f"{FIRST}: differs from its checksum",)


def test_a_name_that_is_damaged_in_one_file_system_only(image):
    changed(image, b"IM000001.;1", b"IM00000X.;1")
    assert verify_disc(image).faults == (
        f"{FIRST}: absent or different in the ISO 9660 file system",
    )


@pytest.mark.parametrize("missing", [1, 20 * SECTOR])
def test_a_truncated_image(image, missing):
    image.write_bytes(image.read_bytes()[:-missing])
    assert "ends after" in verify_disc(image).faults[0]


def test_what_is_no_disc(tmp_path):
    for size in (1, 100, 600 * SECTOR):
        (tmp_path / "x.iso").write_bytes(random.Random(1).randbytes(size))
        with pytest.raises(UnreadableError, match="no ISO 9660 or UDF"):
            verify_disc(tmp_path / "x.iso")
    with pytest.raises(NotFoundError):
        verify_disc(tmp_path / "absent")
    assert verify_disc(tmp_path).faults == ("There is no DICOMDIR in the root folder.",)


def test_damage_anywhere_gives_a_result_or_a_clear_error(image):
    sound, chance, noticed = image.read_bytes(), random.Random(2), 0
    used = [at for at, byte in enumerate(sound) if byte]
    for _ in range(100):
        data = bytearray(sound)
        for at in chance.sample(used, 25):
            data[at] = chance.randrange(256)
        image.write_bytes(data)
        with contextlib.suppress(DiscpubError):
            noticed += bool(verify_disc(image).faults)
    assert noticed > 90


def test_an_encrypted_disc(tmp_path):
    extras = [DiscFile("README.TXT", b"locked"), DiscFile("IMAGES.ZIP", b"PK secret")]
    path = master(None, tmp_path / "disc.iso", extras).path
    result = verify_disc(path)
    assert (result.faults, result.checksummed) == ((), 2)
    assert "encrypted" in result.notes[0]
    changed(path, b"secret", b"secreT")
    assert verify_disc(path).faults == ("IMAGES.ZIP: differs from its checksum",)


@pytest.mark.parametrize("flags", [[], ["-J"], ["-R"], ["-udf"]])
def test_discs_of_other_writers(tmp_path, flags):
    image = tmp_path / "other.iso"
    run("genisoimage", "-quiet", *flags, "-o", image, foreign_folder(tmp_path / "disc"))
    if flags == ["-udf"]:
        udf_only(image)
    result = verify_disc(image)
    assert (result.faults, result.instances, result.checksummed) == ((), 2, 0)
    assert "no checksum list" in result.notes[0]


@pytest.mark.parametrize(
    ("harm", "fault"),
    [
        (lambda one, two: one.unlink(), "IMAGES/I0: listed in DICOMDIR but absent"),
        (lambda one, two: one.write_bytes(one.read_bytes()[:-100]), "images/i0: "),
        (lambda one, two: one.write_bytes(b""), "images/i0: "),
        (lambda one, two: shutil.copy(two, one), "SOP Instance UID is not the one in DICOMDIR"),
        (lambda one, two: changed(one, b"P100", b"P101"), "under another Patient ID"),
        (lambda one, two: samples.save(samples.image(), one.with_name("x")), "does not list"),
        (
            lambda one, two: changed(
                one.parents[1] / "dicomdir", b"\0\x12UL\4\0", b"\0\x12UL\4\0\1"
            ),
            "dicomdir: damaged",
        ),
    ],
)
def test_faults_that_show_without_checksums(tmp_path, harm, fault):
    folder = foreign_folder(tmp_path / "disc", lower_case=True)
    assert not verify_disc(folder).faults
    harm(folder / "images/i0", folder / "images/i1")
    (found,) = verify_disc(folder).faults
    assert fault in found
