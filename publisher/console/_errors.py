"""What only a web request can get wrong."""

from publisher._errors import UsageError


class RefusedError(UsageError):
    """Carries its HTTP status, and a `code` by which a program tells it from others."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code
