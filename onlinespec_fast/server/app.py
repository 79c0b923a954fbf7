"""The server's HTTP routes."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import HTMLResponse, StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException

from ..chat.answers import needs_grammar
from ..metrics import Metrics
from .completions import ChatCompletion, Completion
from .errors import ApiError, api_error
from .guards import check_key, read_json
from .limiter import RequestLimiter, Ticket
from .live_report import LiveReport
from .messages_api import AnthropicMessages
from .protocol import News, Protocol
from .responses_api import Responses
from .service import Service

KEEP_ALIVE_SECONDS = 10.0
_PROTOCOLS: dict[str, type[Protocol]] = {
    "/chat/completions": ChatCompletion,
    "/completions": Completion,
    "/responses": Responses,
    "/messages": AnthropicMessages,
}
_log = logging.getLogger(__name__)


def _ended_by(error: Exception, ticket: Ticket) -> ApiError:
    refusal = api_error(error)
    ticket.outcome = {499: "disconnected", 500: "failed"}.get(refusal.status, "refused")
    if ticket.outcome == "failed":
        _log.error("a request failed", exc_info=error)
    return refusal


def _json(body: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(json.dumps(body, separators=(",", ":")), status, headers, "application/json")


def _refusal(request: Request, error: ApiError) -> Response:
    protocol = AnthropicMessages if "/messages" in request.url.path else Protocol
    return _json(protocol.error_body(error), error.status, error.headers)


async def _news_soon(ticket: Ticket) -> News:
    """Returns new pieces, or none if it is time for a keep-alive."""
    with suppress(TimeoutError):
        async with asyncio.timeout(KEEP_ALIVE_SECONDS):
            return await ticket.news()
    return {}


async def _stream(ticket: Ticket, protocol: Protocol, news: News) -> AsyncIterator[str]:
    try:
        events = protocol.start() + (protocol.stream(news) if news else protocol.keep_alive)
        while not ticket.is_finished:
            yield events
            events = protocol.stream(news) if (news := await _news_soon(ticket)) else protocol.keep_alive
        ticket.outcome = "answered"
    except Exception as error:
        events = protocol.failure(_ended_by(error, ticket))
    yield events


def make_app(
    service: Service, limiter: RequestLimiter, api_key: str | None, max_body: int, origins: Sequence[str] = ()
) -> FastAPI:
    """Builds the FastAPI app. With an `api_key`, all routes but /health need it. `max_body` is in bytes.

    Web pages from the `origins` may call it.
    """
    started, report = int(time.time()), LiveReport(service.name, service.source)
    encoding = ThreadPoolExecutor(1, "onlinespec-encoder")  # one, so that tokenising leaves the cores to decoding
    compiling = ThreadPoolExecutor(4, "onlinespec-grammar")  # apart, so that a slow grammar holds up no other request

    async def authorised(request: Request) -> None:
        check_key(request, api_key)

    async def new_ticket() -> AsyncIterator[Ticket]:
        """Yields a request's ticket. FastAPI resumes this to close it once the response is sent, or has failed."""
        ticket = Ticket(limiter)
        try:
            yield ticket
        finally:
            await ticket.close()

    def described(name: str | None) -> dict[str, Any]:
        if name and name != service.name:
            raise ApiError(404, f"the model here is {service.name!r}, not {name!r:.200}", "model_not_found", "model")
        listing = {"id": service.name, "object": "model", "created": started, "owned_by": "onlinespec"}
        return listing | {"max_model_len": service.context}

    async def answer(request: Request, ticket: Annotated[Ticket, Depends(new_ticket)]) -> Response:
        kind, loop = _PROTOCOLS[request.scope["route"].name], asyncio.get_running_loop()
        try:
            body = kind.read(given := await read_json(request, max_body))
            described(body.model)
            ticket.reserve(body.answers)
            prompts = await loop.run_in_executor(encoding, service.prompts, body)
            threads = compiling if needs_grammar(body) else encoding
            choices = await loop.run_in_executor(threads, service.choices, body, prompts)
            protocol = kind(service.name, given, body, choices)
            ticket.start(request, service, choices, body.stream)
            if body.stream:  # its headers wait for the first news too, so that a refusal has its status
                events = _stream(ticket, protocol, await _news_soon(ticket))
                return StreamingResponse(events, media_type="text/event-stream", headers={"Cache-Control": "no-cache"})
            news: News = {}
            while not ticket.is_finished:
                news |= await ticket.news()
            ticket.outcome = "answered"
            return _json(protocol.whole(news))
        except Exception as error:
            return _refusal(request, _ended_by(error, ticket))

    app, guarded = FastAPI(openapi_url=None), APIRouter(dependencies=[Depends(authorised)])

    @app.exception_handler(ApiError)
    @app.exception_handler(HTTPException)
    async def refuse(request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException) and error.status_code == 404:
            routes = ", ".join(f"/v1{path}" for path in _PROTOCOLS)
            error = ApiError(404, f"there is no route {request.url.path[:80]}; answers come from {routes}")
        return _refusal(request, api_error(error))

    async def health() -> dict[str, str]:
        return {"status": "ok"}

    async def count_tokens(request: Request) -> dict[str, int]:
        try:
            body = AnthropicMessages.read(await read_json(request, max_body))
            count = await asyncio.get_running_loop().run_in_executor(encoding, service.count_tokens, body)
        except Exception as error:
            raise api_error(error) from error
        return {"input_tokens": count}

    async def models() -> dict[str, Any]:
        return {"object": "list", "data": [described(None)]}

    async def model(name: str) -> dict[str, Any]:
        return described(name)

    for prefix in ("/v1", ""):  # clients disagree on whether the address that they are given ends in /v1
        for path in _PROTOCOLS:
            guarded.post(prefix + path, name=path)(answer)
        guarded.post(prefix + "/messages/count_tokens")(count_tokens)
        guarded.get(prefix + "/models")(models)
        guarded.get(prefix + "/models/{name:path}")(model)
        app.get(prefix + "/health")(health)

    @guarded.get("/metrics")
    async def metrics() -> Response:
        return Response(
            Metrics(service.source).text() + generate_latest(limiter).decode(), media_type=CONTENT_TYPE_LATEST
        )

    @guarded.get("/")
    async def page() -> Response:
        return HTMLResponse(await report.page())

    app.include_router(guarded)
    if origins:
        app.add_middleware(CORSMiddleware, allow_origins=origins, allow_methods=["GET", "POST"], allow_headers=["*"])
    return app
