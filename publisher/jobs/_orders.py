"""What a recorder is handed for one copy of a mastered disc."""

from pathlib import Path

from hardware._recorder import Order
from jobprofiles._profile import Profile
from publisher.jobs._job import Disc
from publisher.jobs._labelling import label_path
from publisher.jobs._master import image_path


def order_for(disc: Disc, copy_number: int, token: str, profile: Profile, folder: Path) -> Order:
    return Order(
        token=token,
        image=image_path(folder, disc.id),
        size=disc.size,
        sha256=disc.sha256,
        medium=disc.medium,
        label=label_path(folder, disc.id, copy_number),
        verify=profile.verify,
        slot=profile.slot,
        replaces=disc.replaces,
    )
