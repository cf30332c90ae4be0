"""What odd bodies cost to read, as a multiple of what an ordinary one of the same size does."""

import contextlib
import json
import time
import tracemalloc

from ldp_aimd import InputError
from ldp_aimd._llm.answer import reader_for
from ldp_aimd._llm.request import read_request

SIZE = 2**20


def filled(start, piece, end=b"", size=SIZE):
    return start + piece * (size // len(piece)) + end


def request(body, content_type="application/json"):
    with contextlib.suppress(InputError):
        return read_request("POST", "/v1/messages", {"content-type": content_type}, body)[0]


def form(body):
    request(body, "multipart/form-data")


def stream(body):
    reader = reader_for(request(b"{}"), {"content-type": "text/event-stream"})
    for start in range(0, len(body), 2**16):
        reader.feed(body[start : start + 2**16])


def cost(read, body):
    """Return the seconds and the bytes of memory, for each byte of the body."""
    began = time.process_time()
    read(body)
    seconds = time.process_time() - began
    tracemalloc.start()
    read(body)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds / len(body), peak / len(body)


def compare():
    messages, turn = (
        b'{"messages": [',
        json.dumps({"role": "user", "content": "Why is the sky blue?"}).encode(),
    )
    chat = request, filled(messages, turn + b",", b"{}]}")
    words = stream, filled(b"", b'data: {"choices": [{"index": 0, "delta": {"content": " blue"}}]}\n\n')
    cases = {
        "12 MB of {}": (chat, request, filled(messages, b"{},", b"{}]}", 12 * SIZE)),
        "1 MB of {}": (chat, request, filled(messages, b"{},", b"{}]}")),
        "1 MB of one-letter blocks": (chat, request, filled(messages, b'{"a":"b"},', b"{}]}")),
        "a form of headers without end": (chat, form, filled(b"", b'; name="model"\r\n')),
        "an answer of blank lines": (words, stream, filled(b"", b"\n")),
        "an answer of empty events": (words, stream, filled(b"", b"data:{}\n\n")),
    }
    for name, (ordinary, read, body) in cases.items():
        usual, (seconds, memory) = cost(*ordinary)[0], cost(read, body)
        print(f"{name:32} {seconds / usual:5.2f} times the time, and {memory:.1f} times its size in memory")
