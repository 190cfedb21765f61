"""What the lists of orders, reports, procedure steps and prints have in common."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import Header, Query, Request, Response
from pydantic import BeforeValidator

from publisher.console._department_services import workflow_is_on
from publisher.console._pages import page
from publisher.settings._model import Settings

#: The one entry in the navigation.
NAME = "worklist"
A_PAGE = 25

Limit = Annotated[int, Query(ge=1, le=1000)]
#: A form sends a choice of "Any" as "".
OR_ANY = BeforeValidator(lambda value: value or None)
RequestKey = Annotated[
    str | None,
    Header(max_length=200, description="Sent again with the same request, it makes nothing new."),
]

_TABS: dict[str, tuple[str, Callable[[Settings], object]]] = {
    "/worklist": ("Orders", workflow_is_on),
    "/reports": ("Reports", workflow_is_on),
    "/steps": ("Procedure steps", workflow_is_on),
    "/prints": ("Film prints", lambda settings: settings.printers),
}


def list_page(request: Request, template: str, number: int, total: int, **values: Any) -> Response:
    settings, here = request.app.state.context.home.settings, request.url.path
    return page(
        request,
        template,
        section=NAME,
        tabs={path: title for path, (title, on) in _TABS.items() if path == here or on(settings)},
        here=here,
        number=number,
        size=A_PAGE,
        total=total,
        query={k: v for k, v in request.query_params.items() if v and k != "page"},
        **values,
    )
