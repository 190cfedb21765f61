import contextlib
import random

import pytest
from PIL import Image

from tests.hardware.discs import make_image


@pytest.fixture(scope="session")
def disc_image(tmp_path_factory):
    noise = random.Random(1).randbytes
    files = {"DICOMDIR": noise(900), "DICOM/A/IM1": noise(150_001), "README.TXT": b"Read me"}
    return make_image(tmp_path_factory.mktemp("image") / "disc", files)


@pytest.fixture(scope="session")
def label_png(tmp_path_factory):
    """Transparent, with a black square in the middle."""
    path = tmp_path_factory.mktemp("label") / "label.png"
    picture = Image.new("RGBA", (240, 240))
    picture.paste("black", (80, 80, 160, 160))
    picture.save(path)
    return path


@pytest.fixture
def make_rig(tmp_path, disc_image):
    with contextlib.ExitStack() as stack:
        yield lambda kind: kind(tmp_path, disc_image, stack)
