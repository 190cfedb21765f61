"""Disc images made by a program that is not ours."""

from tests.support.tools import run


def make_image(folder, files, *options):
    """The image is `folder`.iso, beside the folder of its files."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    image = folder.with_suffix(".iso")
    run("genisoimage", "-quiet", "-no-pad", *options, "-o", image, folder)
    return image
