"""Who may use the workflow services."""

import ipaddress
from collections.abc import Iterable

from publisher.network._peers import registered_peer
from publisher.network._service import Caller
from publisher.settings._model import Settings
from publisher.settings._workflow import ModalityService

_THIS_MACHINE = ("127.0.0.0/8", "::1")


def is_listed(address: str, networks: Iterable[str]) -> bool:
    try:
        found = ipaddress.ip_address(address.partition("%")[0])
    except ValueError:
        return False
    found = getattr(found, "ipv4_mapped", None) or found
    return any(found in ipaddress.ip_network(each, strict=False) for each in networks)


def may_use(service: ModalityService, settings: Settings, caller: Caller) -> bool:
    """A title alone is never enough: anyone can claim one."""
    return service.enabled and (
        is_listed(caller.address, (*_THIS_MACHINE, *service.addresses))
        or registered_peer(settings, caller) is not None
    )
