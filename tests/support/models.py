"""A mock vendor with the APIs of OpenAI and Anthropic, and a program that calls it through the real SDKs."""

import asyncio
import json
import sys
import threading

from aiohttp import web

from tests.support.vendor import Vendor

PROMPT, ANSWER_TOKENS, MAX_TOKENS = "four" * 100, 50, 400
CALL_TOKENS = 100 + ANSWER_TOKENS


class ModelVendor(Vendor):
    """The API key is the team's name."""

    def routes(self):
        return [web.post("/v1/{api:chat/completions|responses|messages}", self._model)]

    async def _model(self, request):
        body = await request.json()
        team = request.headers.get("x-api-key") or request.headers["Authorization"].removeprefix("Bearer ")
        if (refusal := self.charge(team, {"tokens": CALL_TOKENS, "requests": 1})) is not None:
            return refusal
        await asyncio.sleep(0.02)
        whole, events = {"chat/completions": _chat, "responses": _responses, "messages": _messages}[
            request.match_info["api"]
        ](body)
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream" if body.get("stream") else "application/json"}
        )
        response.enable_compression()
        await response.prepare(request)
        text = "".join(map(_event, events)) if body.get("stream") else json.dumps(whole)
        for start in range(0, len(text), 97):  # events do not arrive whole
            await response.write(text[start : start + 97].encode())
        return response


def _event(data):
    if isinstance(data, str):
        return f"data: {data}\n\n"
    return (f"event: {data['type']}\n" if "type" in data else "") + f"data: {json.dumps(data)}\n\n"


def _chat(body):
    usage = {"prompt_tokens": 100, "completion_tokens": ANSWER_TOKENS, "total_tokens": CALL_TOKENS}
    last = [{"choices": [], "usage": usage}] if body.get("stream_options", {}).get("include_usage") else []
    events = [{"choices": [{"delta": {"content": "blue"}}], "usage": None}, *last, "[DONE]"]
    return {"choices": [{"message": {"content": "blue"}}], "usage": usage}, events


def _responses(_):
    output = [{"type": "message", "content": [{"type": "output_text", "text": "blue"}]}]
    whole = {"output": output, "usage": {"input_tokens": 100, "output_tokens": ANSWER_TOKENS}}
    return whole, [
        {"type": "response.output_text.delta", "delta": "blue"},
        {"type": "response.completed", "response": whole},
    ]


def _messages(_):
    given = {"input_tokens": 60, "cache_creation_input_tokens": 40, "cache_read_input_tokens": 9000}
    events = [
        {"type": "message_start", "message": {"content": [], "usage": given | {"output_tokens": 1}}},
        {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "blue"}},
        {"type": "message_delta", "delta": {}, "usage": {"output_tokens": ANSWER_TOKENS}},
        {"type": "message_stop"},
    ]
    return {
        "content": [{"type": "text", "text": "blue"}],
        "usage": given | {"output_tokens": ANSWER_TOKENS},
    }, events


def asker(api, vendor, team, http, **options):
    """A function that makes one call through the SDK."""
    import httpx2

    twin, messages = "Async" * isinstance(http, httpx2.AsyncClient), [{"role": "user", "content": PROMPT}]
    options |= {"api_key": team, "http_client": http, "max_retries": 0}
    if api == "messages":
        import anthropic

        client = getattr(anthropic, f"{twin}Anthropic")(base_url=f"http://{vendor}", **options)
        return lambda **more: client.messages.create(
            model="m", messages=messages, max_tokens=MAX_TOKENS, **more
        )
    import openai

    client = getattr(openai, f"{twin}OpenAI")(base_url=f"http://{vendor}/v1", **options)
    if api == "responses":
        return lambda **more: client.responses.create(
            model="m", input=PROMPT, max_output_tokens=MAX_TOKENS, **more
        )
    return lambda **more: client.chat.completions.create(
        model="m", messages=messages, max_tokens=MAX_TOKENS, **more
    )


def _keep_calling(aggregator, vendor, team, api, stream):
    import httpx2

    from ldp_aimd import Agent
    from ldp_aimd.httpx import QuotaTransport

    def call():
        while True:
            list(ask(stream=stream == "stream"))

    with Agent(aggregator, pool="p", name=team, weight=1, privacy="none") as agent:
        ask = asker(api, vendor, team, httpx2.Client(transport=QuotaTransport(agent)))
        for _ in range(4):
            threading.Thread(target=call, daemon=True).start()
        sys.stdin.read()


if __name__ == "__main__":
    _keep_calling(*sys.argv[1:])
