"""The server's HTTP routes."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse, StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException

from ..chat.bodies import Body, ChatBody, CompletionBody
from ..metrics import Metrics
from .errors import ApiError, api_error
from .guards import check_key, read_json
from .limiter import RequestLimiter, Ticket
from .live_report import LiveReport
from .responses import ChatCompletion, Completion, News
from .service import Service

_log = logging.getLogger(__name__)


def _ended_by(error: Exception, ticket: Ticket) -> ApiError:
    refusal = api_error(error)
    ticket.outcome = {499: "disconnected", 500: "failed"}.get(refusal.status, "refused")
    if ticket.outcome == "failed":
        _log.error("a request failed", exc_info=error)
    return refusal


def _events(objects: list[dict[str, Any]]) -> str:
    return "".join(f"data: {json.dumps(each, separators=(',', ':'))}\n\n" for each in objects)


async def _stream(ticket: Ticket, completion: Completion, first: News, with_usage: bool) -> AsyncIterator[str]:
    try:
        yield _events(completion.chunks(first))
        while not ticket.is_finished:
            yield _events(completion.chunks(await ticket.news()))
    except Exception as error:
        yield _events([_ended_by(error, ticket).body])
        return
    ticket.outcome = "answered"
    yield _events([completion.usage_chunk()] if with_usage else []) + "data: [DONE]\n\n"


def make_app(service: Service, limiter: RequestLimiter, api_key: str | None, max_body: int) -> FastAPI:
    """Builds the FastAPI app. With an `api_key`, all routes but /health need it. `max_body` is in bytes."""
    started, report = int(time.time()), LiveReport(service.name, service.source)
    encoding = ThreadPoolExecutor(1, "onlinespec-encoder")  # one, so that tokenising leaves the cores to decoding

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
        if name not in (None, service.name):
            raise ApiError(404, f"the model here is {service.name!r}, not {name!r:.200}", "model_not_found", "model")
        listing = {"id": service.name, "object": "model", "created": started, "owned_by": "onlinespec"}
        return listing | {"max_model_len": service.context}

    async def answer(request: Request, ticket: Ticket, kind: type[Body], form: type[Completion]) -> Response:
        try:
            body = kind.read(await read_json(request, max_body))
            described(body.model)
            ticket.reserve(body.answers)
            choices = await asyncio.get_running_loop().run_in_executor(encoding, service.choices, body)
            completion = form(service.name, sum(choice.input_ids.shape[1] for choice in choices[:: body.n]))
            ticket.start(request, service, choices, body.stream)
            news = await ticket.news()  # a stream's headers wait for this too, so that a refusal has its status
            if body.stream:
                events = _stream(ticket, completion, news, body.stream_options.include_usage)
                return StreamingResponse(events, media_type="text/event-stream", headers={"Cache-Control": "no-cache"})
            while not ticket.is_finished:
                news |= await ticket.news()
        except Exception as error:
            return _ended_by(error, ticket).response()
        ticket.outcome = "answered"
        return JSONResponse(completion.whole(news))

    app, guarded = FastAPI(openapi_url=None), APIRouter(dependencies=[Depends(authorised)])

    @app.exception_handler(ApiError)
    @app.exception_handler(HTTPException)
    async def refuse(request: Request, error: Exception) -> Response:
        return api_error(error).response()

    @app.get("/health")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    @guarded.post("/v1/chat/completions")
    async def chat(request: Request, ticket: Annotated[Ticket, Depends(new_ticket)]) -> Response:
        return await answer(request, ticket, ChatBody, ChatCompletion)

    @guarded.post("/v1/completions")
    async def complete(request: Request, ticket: Annotated[Ticket, Depends(new_ticket)]) -> Response:
        return await answer(request, ticket, CompletionBody, Completion)

    @guarded.get("/v1/models")
    async def models() -> dict[str, Any]:
        return {"object": "list", "data": [described(None)]}

    @guarded.get("/v1/models/{name:path}")
    async def model(name: str) -> dict[str, Any]:
        return described(name)

    @guarded.get("/metrics")
    async def metrics() -> Response:
        return Response(
            Metrics(service.source).text() + generate_latest(limiter).decode(), media_type=CONTENT_TYPE_LATEST
        )

    @guarded.get("/")
    async def page() -> Response:
        return HTMLResponse(await report.page())

    app.include_router(guarded)
    return app
