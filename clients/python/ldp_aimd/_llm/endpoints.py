"""Tells from a request's method and path what kind of work it asks of a vendor."""

import enum
import functools
import re


class Kind(enum.Enum):
    TEXT = enum.auto()  # a model reads a prompt and generates an answer
    INPUT = enum.auto()  # a model only reads, as for embeddings
    IMAGES = enum.auto()
    SPEECH = enum.auto()
    TRANSCRIPTION = enum.auto()
    COUNT = enum.auto()  # counting a prompt's tokens is free, under a limit that is not the model's
    FREE = enum.auto()  # it lists, stores, fetches or cancels something
    # It may start work whose cost no answer reports: a batch, a video, an agent's session, or the unknown.
    OTHER = enum.auto()

    @property
    def calls_a_model(self) -> bool:
        return self not in (Kind.COUNT, Kind.FREE, Kind.OTHER)


# How the path of a POST ends. The first that matches counts.
_ENDINGS = {
    Kind.COUNT: r"[/:](count[-_]?tokens(:rawPredict)?|input_tokens|computeTokens|(de)?tokenize)",
    Kind.FREE: r"[/:](cancel|files|uploads(/[^/]+/(parts|complete))?|conversations(/[^/]+(/items)?)?"
    r"|assistants|threads(/[^/]+/messages)?|vector_stores|api/show|apply-template)",
    Kind.TEXT: r"[/:](completions?|infill|responses(/compact)?|messages|interactions|chat|generate|decisions"
    r"|converse(-stream)?|invoke(-with-response-stream)?|(stream)?(GenerateContent|RawPredict))",
    Kind.INPUT: r"[/:](embed(dings?)?|(batch)?EmbedContents?|rerank(ing)?|moderations|ocr|predict)",
    Kind.IMAGES: r"/images/(generations|edits|variations)",
    Kind.SPEECH: r"/audio/speech",
    Kind.TRANSCRIPTION: r"/audio/(transcriptions|translations)",
}
_PATTERNS = {kind: re.compile(f"{ending}/?$", re.IGNORECASE) for kind, ending in _ENDINGS.items()}


@functools.lru_cache(256)
def kind_of(method: str, path: str) -> Kind:
    if method != "POST":
        return Kind.FREE
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.search(path)), Kind.OTHER)
