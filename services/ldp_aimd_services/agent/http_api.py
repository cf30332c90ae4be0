"""The agent service as JSON over HTTP, under /v1.

A POST must be JSON, since a web page cannot send that to another site without permission.
"""

import contextlib
import json
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web

from ldp_aimd_core.model.errors import Error, InputError, RefusedError
from ldp_aimd_services.agent.calls import Refusal
from ldp_aimd_services.agent.guard import NO_TOKEN, Guard
from ldp_aimd_services.agent.handlers import Handlers, Request
from ldp_aimd_services.agent.permits import UnknownPermitError
from ldp_aimd_services.agent.served import ServedAgent, ServedAgents

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_NO_STORE = {"Cache-Control": "no-store"}
_ROUTES = (
    "GET /v1/grant, /v1/grant/watch and /v1/status, "
    "and POST /v1/update, acquire, settle, release and throttled"
)


class HttpApi:
    """Serves /v1."""

    def __init__(self, agents: ServedAgents, guard: Guard) -> None:
        self._agents, self._handlers, self._guard = agents, Handlers(agents), guard

    def add_to(self, app: web.Application) -> None:
        api = web.Application(middlewares=[self._guard_and_map_errors])
        api.add_routes(
            [
                web.get("/grant", self._grant),
                web.get("/grant/watch", self._watch, allow_head=False),
                web.get("/status", self._status),
                web.post("/update", _posted(self._handlers.update)),
                web.post("/acquire", self._acquire),
                web.post("/settle", _posted(self._handlers.settle)),
                web.post("/release", _posted(self._handlers.release)),
                web.post("/throttled", _posted(self._handlers.throttled)),
            ]
        )
        app.add_subapp("/v1", api)

    @web.middleware
    async def _guard_and_map_errors(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if cause := self._guard.forbids(request.headers):
            return _error(403, cause)
        if not self._admitted(request):
            return _error(401, NO_TOKEN, {"WWW-Authenticate": "Bearer"})
        try:
            return await handler(request)
        except InputError as error:
            return _error(400, str(error))
        except Error as error:
            return _error({UnknownPermitError: 404, RefusedError: 409}.get(type(error), 503), str(error))
        except web.HTTPUnsupportedMediaType as error:
            return _error(error.status, "send the header Content-Type: application/json")
        except web.HTTPRequestEntityTooLarge as error:
            return _error(error.status, "the body is too large")
        except (web.HTTPNotFound, web.HTTPMethodNotAllowed) as error:
            allow = {key: value for key, value in error.headers.items() if key == "Allow"}
            return _error(error.status, f"the API has {_ROUTES}", allow)

    async def _grant(self, request: web.Request) -> web.Response:
        return web.json_response(self._to_read(request).view()._asdict(), headers=_NO_STORE)

    async def _watch(self, request: web.Request) -> web.StreamResponse:
        agent = self._to_read(request)
        response = web.StreamResponse(headers={**_NO_STORE, "Content-Type": "application/x-ndjson"})
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            async with contextlib.aclosing(agent.watch()) as views:
                async for view, elapsed in views:
                    if not self._admitted(request):
                        break
                    line = json.dumps({**view._asdict(), "elapsed_seconds": elapsed})
                    await response.write(f"{line}\n".encode())
        return response

    async def _status(self, request: web.Request) -> web.Response:
        return web.json_response(self._agents.status(request.query.get("pool")), headers=_NO_STORE)

    async def _acquire(self, request: web.Request) -> web.Response:
        body = await _json_body(request)
        outcome, _, headers, amounts = await self._handlers.acquire(body, request.remote or "")
        if isinstance(outcome, Refusal):
            answer = {"error": outcome.message, "reason": outcome.reason}
            return web.json_response(answer, status=429, headers=headers())
        return web.json_response(
            {"permit": outcome} | ({"amounts": amounts} if amounts else {}), headers=headers()
        )

    def _to_read(self, request: web.Request) -> ServedAgent:
        return self._agents.to_read(request.query.get("pool"))

    def _admitted(self, request: web.Request) -> bool:
        return self._guard.admits(request.headers.get("Authorization", ""))


def _posted(handle: Callable[[Request], None]) -> Handler:
    async def answer(request: web.Request) -> web.Response:
        handle(await _json_body(request))
        return web.json_response({})

    return answer


async def _json_body(request: web.Request) -> dict[str, Any]:
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType
    try:
        body = json.loads(await request.read())
    except json.JSONDecodeError as error:
        raise InputError(f"the body is not JSON: {error}") from None
    except (ValueError, RecursionError, web.RequestPayloadError, ConnectionError):
        raise InputError("the body can't be read as JSON") from None
    if not isinstance(body, dict):
        raise InputError('the body must be an object, as in {"max": {"tokens": 100}}')
    return body


def _error(status: int, message: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response({"error": message}, status=status, headers=headers)
