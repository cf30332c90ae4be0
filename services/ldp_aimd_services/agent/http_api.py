"""The agent service as JSON over HTTP, under /v1.

A POST must be JSON, since a web page cannot send that to another site without permission.
"""

import contextlib
import json
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from aiohttp import web

from ldp_aimd_core.model.errors import Error, InputError, RefusedError
from ldp_aimd_services.agent.calls import Refusal
from ldp_aimd_services.agent.guard import Guard
from ldp_aimd_services.agent.handlers import Acquired, Handlers, Request
from ldp_aimd_services.agent.permits import UnknownPermitError
from ldp_aimd_services.agent.room import FullError, Room
from ldp_aimd_services.agent.served import ServedAgent, ServedAgents

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_NO_STORE = {"Cache-Control": "no-store"}
_ROUTES = (
    "GET /v1/grant, /v1/grant/watch and /v1/status, "
    "and POST /v1/update, acquire, settle, release, renew and throttled"
)


class HttpApi:
    """Serves /v1."""

    def __init__(self, teams: Mapping[str, ServedAgents], guard: Guard) -> None:
        self._teams, self._guard = teams, guard

    def add_to(self, app: web.Application) -> None:
        api = web.Application(middlewares=[self._guard_and_map_errors])
        api.add_routes(
            [
                web.get("/grant", self._grant),
                web.get("/grant/watch", self._watch, allow_head=False),
                web.get("/status", self._status),
                web.post("/update", self._posted(Handlers.update)),
                web.post("/acquire", self._acquire),
                web.post("/settle", self._posted(Handlers.settle)),
                web.post("/release", self._posted(Handlers.release)),
                web.post("/renew", self._posted(Handlers.renew)),
                web.post("/throttled", self._posted(Handlers.throttled)),
            ]
        )
        app.add_subapp("/v1", api)

    @web.middleware
    async def _guard_and_map_errors(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if cause := self._guard.forbids(request.headers):
            return _error(403, cause)
        try:
            return await handler(request)
        except web.HTTPUnauthorized as error:
            return _error(error.status, self._guard.how_to_authenticate(), {"WWW-Authenticate": "Bearer"})
        except FullError as error:
            return _error(429, str(error), {"Retry-After": "1"})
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
                    if not self._guard.admits(request.headers.get("Authorization", "")):
                        break
                    line = json.dumps({**view._asdict(), "elapsed_seconds": elapsed})
                    await response.write(f"{line}\n".encode())
        return response

    async def _status(self, request: web.Request) -> web.Response:
        return web.json_response(self._agents(request).status(request.query.get("pool")), headers=_NO_STORE)

    async def _acquire(self, request: web.Request) -> web.Response:
        agents, most = self._agents(request), request.client_max_size
        with Room(agents.room) as place:
            place.hold("bytes", min(request.content_length or most, most))
            body = await _json_body(request)
            acquired = await Handlers(agents).acquire(body, request.remote or "")
        if isinstance(outcome := acquired.outcome, Refusal):
            answer = {"error": outcome.message, "reason": outcome.reason}
            return web.json_response(answer, status=429, headers=acquired.headers())
        return web.json_response(_permits(acquired), headers=acquired.headers())

    def _posted(self, handle: Callable[[Handlers, Request], None]) -> Handler:
        async def answer(request: web.Request) -> web.Response:
            handle(Handlers(self._agents(request)), await _json_body(request))
            return web.json_response({})

        return answer

    def _to_read(self, request: web.Request) -> ServedAgent:
        return self._agents(request).to_read(request.query.get("pool"))

    def _agents(self, request: web.Request) -> ServedAgents:
        """Return those of the caller's team. Every route reaches its agents only through this."""
        if (team := self._guard.team_of(request.headers.get("Authorization", ""))) is None:
            raise web.HTTPUnauthorized
        return self._teams[team]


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


def _permits(acquired: Acquired) -> dict[str, object]:
    more = {"amounts": acquired.amounts, "also": [_permits(each) for each in acquired.also]}
    return {"permit": acquired.outcome} | {key: value for key, value in more.items() if value}


def _error(status: int, message: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response({"error": message}, status=status, headers=headers)
