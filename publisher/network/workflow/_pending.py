"""The batches that are not yet complete, as another process than the appliance sees them."""

import functools

from jobprofiles._library import ProfileLibrary
from publisher.jobs._completion import Batch, batches, joint_advice
from publisher.jobs._queue import Queue
from publisher.network.workflow._reports import Reports
from publisher.network.workflow._steps import Steps
from publisher.settings._home import Home


def stored_batches(home: Home, queue: Queue, profiles: ProfileLibrary) -> list[Batch]:
    """Their advice is right, but not `due_at`: only the appliance knows who is still sending."""
    advise = functools.partial(joint_advice, [Reports(queue), Steps(home, queue)])
    return batches(queue.archive.arrivals.pending(), profiles.for_title, (), 0, advise)
