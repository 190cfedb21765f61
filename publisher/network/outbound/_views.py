"""Peers, search results and routes as JSON. These field names are public: only add to them."""

from publisher.jobs._views import Json, patient_view, timestamp
from publisher.network.outbound._found import FoundSeries, FoundStudy
from publisher.network.outbound._routes import Route, RouteState
from publisher.settings._peers import PeerSettings

_PEER_KEYS = {"ae_title", "host", "port", "tls", "search", "query_model", "retrieve", "commitment"}


def peer_view(name: str, peer: PeerSettings) -> Json:
    return {"name": name, **peer.model_dump(include=_PEER_KEYS)}


def found_view(found: FoundStudy) -> Json:
    study = found.study
    return {
        "peer": found.peer,
        "study_uid": study.uid,
        **patient_view(found.patient),
        "sex": found.patient.sex,
        "date": study.date,
        "time": study.time,
        "accession": study.accession,
        "description": study.description,
        "modalities": list(found.modalities),
        "series_count": found.series,
        "instances": found.instances,
    }


def found_series_view(found: FoundSeries) -> Json:
    series = found.series
    return {
        "series_uid": series.uid,
        "number": series.number,
        "modality": series.modality,
        "description": series.description,
        "instances": found.instances,
    }


def route_view(route: Route) -> Json:
    pausing = route.state == RouteState.PENDING and route.due_at > route.updated_at
    return {
        "id": route.id,
        "kind": route.kind.value,
        "peer": route.peer,
        "state": route.state.value,
        "reason": route.reason,
        "ordered_by": route.actor,
        "created_at": timestamp(route.created_at),
        "updated_at": timestamp(route.updated_at),
        "next_attempt_at": timestamp(route.due_at) if pausing else None,
        "attempts": route.attempts,
        "patients": [patient_view(patient) for patient, _ in route.subjects],
        "study_uids": list(dict.fromkeys(study.uid for _, study in route.subjects)),
        "instances": route.total,
        "transferred": route.done,
    }
