"""Every refusal and failure, in the shape that OpenAI's clients understand."""

from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from ..chat.encoder import ContextError
from ..chat.validation import BodyError
from ..runtime.memory import OverLimitError

_TYPES = {401: "authentication_error", 429: "rate_limit_error", 500: "server_error"}
_HEADERS = {401: {"WWW-Authenticate": 'Basic realm="onlinespec"'}, 429: {"Retry-After": "1"}}


class ApiError(Exception):
    """An error with the HTTP status and the body that the client gets."""

    def __init__(self, status: int, message: str, code: str | None = None, parameter: str | None = None) -> None:
        super().__init__(message)
        self.status, self.code, self.parameter = status, code, parameter

    @property
    def body(self) -> dict[str, Any]:
        kind = _TYPES.get(self.status, "invalid_request_error")
        return {"error": {"message": str(self), "type": kind, "param": self.parameter, "code": self.code}}

    @property
    def headers(self) -> dict[str, str] | None:
        return _HEADERS.get(self.status)


def api_error(error: Exception) -> ApiError:
    match error:
        case ApiError():
            return error
        case BodyError():
            return ApiError(400, str(error), error.code, error.parameter)
        case ContextError() | OverLimitError():  # clients shorten a conversation only if they find one of these phrases
            words = "prompt is too long, and this model's maximum context length is exceeded"
            return ApiError(400, f"{words}: {error}", "context_length_exceeded")
        case ValueError() | IndexError():  # the engine refuses a prompt with these
            return ApiError(400, str(error))
        case HTTPException():
            return ApiError(error.status_code, str(error.detail))
        case ClientDisconnect():
            return ApiError(499, "the client has left")
    return ApiError(500, f"{type(error).__name__}: {error}")
