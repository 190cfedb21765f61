"""Which of the department's services are on, and how a modality or a RIS reaches them."""

from publisher.console._context import Context
from publisher.jobs._views import Json
from publisher.settings._model import Settings


def workflow_is_on(settings: Settings) -> bool:
    return settings.worklist.enabled or settings.mpps.enabled or settings.hl7.enabled


def services_view(site: Context) -> Json:
    """Worklist and MPPS answer to any called title; the appliance's own is the one to give out."""
    now, title = site.home.settings, site.started_with.dicom.ae_title
    view: Json = {
        name: {
            "enabled": service.enabled,
            "ae_title": title,
            "port": site.dicom_port,
            "addresses": list(service.addresses),
        }
        for name, service in (("worklist", now.worklist), ("mpps", now.mpps))
    }
    hl7 = site.started_with.hl7
    listening = {"enabled": hl7.enabled, "bind": hl7.bind, "port": hl7.port}
    return view | {"hl7": listening | {"addresses": list(now.hl7.senders)}}
