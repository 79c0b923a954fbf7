"""The checks that a request must pass before any work is done for it: its API key and its body."""

import asyncio
import base64
import secrets
from contextlib import suppress
from typing import Any

from fastapi import Request
from pydantic_core import from_json

from .errors import ApiError

BODY_SECONDS = 30.0


def check_key(request: Request, api_key: str | None) -> None:
    """Refuses a request without the API key. It comes as a bearer token, as x-api-key, or as a password."""
    if api_key is None:
        return
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    given = credentials.strip().encode("latin-1")  # as it was sent
    if scheme.lower() == "basic":
        with suppress(ValueError):
            given = base64.b64decode(given).partition(b":")[2]
    keys = given, request.headers.get("x-api-key", "").encode("latin-1")
    if not any(secrets.compare_digest(key, api_key.encode()) for key in keys):
        raise ApiError(401, "the API key is missing or wrong", "invalid_api_key")


async def read_json(request: Request, max_bytes: int) -> Any:
    # A web page can send any other type to a server on loopback, without the browser asking that server first.
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise ApiError(415, "the request needs the header Content-Type: application/json")
    too_large = ApiError(413, f"the body is larger than the limit of {max_bytes} bytes", "request_too_large")
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > max_bytes:
                    raise too_large
    except TimeoutError:
        raise ApiError(408, f"the body did not arrive within {BODY_SECONDS:.0f} seconds") from None
    try:
        return from_json(body.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False, cache_strings=False)
    except ValueError as error:
        raise ApiError(400, f"the body is not valid JSON in UTF-8: {error}", "invalid_json") from None
