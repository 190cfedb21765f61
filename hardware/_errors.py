"""How a recorder fails. Each message tells a technician what happened and what to do."""


class HardwareError(Exception):
    """The device needs a person. During a burn, the state of the disc is unknown."""


class NotReadyError(HardwareError):
    """Nothing was written (no disc, a used one, a busy drive): the order may be tried again."""


class BadDiscError(HardwareError):
    """Writing or read-back failed. The disc is a reject; a new blank may well succeed."""


class StaleOrderError(HardwareError):
    """Nothing was written: the folder is no longer as it was when the image was made for it."""


class BurnCancelledError(HardwareError):
    """The burn stopped because the caller asked for that."""
