from hypothesis import given
from hypothesis import strategies as st

from publisher.media._disc import DiscFile
from publisher.media._image import image_sectors, most_sectors


@given(
    files=st.sampled_from([1, 40, 700]),
    folders=st.sampled_from([1, 30, 700]),
    depth=st.integers(0, 5),
    name_length=st.sampled_from([1, 30]),
    size=st.sampled_from([0, 1, 2049]),
)
def test_the_quick_bound_is_never_too_small(files, folders, depth, name_length, size):
    name = "n" * name_length
    extras = [
        DiscFile(f"{name}{n % folders}/" * depth + f"{name}{n}.txt", bytes(size))
        for n in range(files if depth < 2 else min(files, 150))
    ]
    assert most_sectors(None, extras) >= image_sectors(None, extras, udf=True)
