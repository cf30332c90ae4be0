"""Reads a service's files again while it runs."""

import asyncio
import contextlib
import math
import signal
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Gauge

from ldp_aimd._wire.credentials import read_token_ends
from ldp_aimd_core.model.errors import Error
from ldp_aimd_core.model.limits import FILE_BYTES
from ldp_aimd_services.serving.logs import log

_POLL_SECONDS = 0.5


class Files:
    """A file, and the secrets that it names.

    Changes are detected by content, because Kubernetes updates a ConfigMap by swapping a symlink, which
    modification times do not show. A library for watching files would only say when to compare them.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._secrets: list[Path] = []
        self._seen: list[bytes | None] = []
        self._last_polled: list[bytes | None] = []
        self._stale_at = math.inf  # when the first of the tokens that were read ends

    def note_reading(self) -> None:
        """Call this just before the file is read."""
        self._seen = self._contents()

    def note_secrets(self, paths: Iterable[Path | None]) -> None:
        """Call this just before the secrets are read."""
        self._secrets = [path for path in paths if path]
        self._seen[1:] = self._contents()[1:]

    def read_tokens(self, path: Path) -> list[str]:
        """The end of one of these tokens counts as a change."""
        return self.until_they_end(read_token_ends(path))

    def until_they_end(self, ends: Mapping[str, float]) -> list[str]:
        self._stale_at = min([self._stale_at, *ends.values()])
        return list(ends)

    def changed(self) -> bool:
        """Return, once, that the files have changed and were the same at the last poll.

        Waiting for two equal polls skips a half-written file, which may be valid and yet lack a pool.
        """
        before, self._last_polled = self._last_polled, self._contents()
        if is_new := before == self._last_polled and (before != self._seen or self._stale_at <= time.time()):
            self._seen, self._stale_at = list(before), math.inf
        return is_new

    def _contents(self) -> list[bytes | None]:
        return [_content(path) for path in (self.path, *self._secrets)]


class Reloads:
    """Carries reloads out, and logs and counts them."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self.last_successful = True
        text = "Reloads of the service's file and the files that it names."
        counter = Counter("ldp_aimd_reloads", text, ["result"], registry=registry)
        self._successes, self._failures = counter.labels("success"), counter.labels("failure")
        text = "0 while the files on disk are bad and earlier ones are in force."
        gauge = Gauge("ldp_aimd_last_reload_successful", text, registry=registry)
        gauge.set_function(lambda: self.last_successful)

    @contextlib.contextmanager
    def following(self, reload: Callable[[], None], *sources: Files) -> Iterator[None]:
        """Call `reload` on SIGHUP and whenever the files change. If it raises, it must change nothing."""

        async def poll() -> None:
            while True:
                await asyncio.sleep(_POLL_SECONDS)
                if [source for source in sources if source.changed()]:
                    self.attempt(reload, sources[0].path)

        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self.attempt, reload, sources[0].path)
        polling = asyncio.create_task(poll())
        try:
            yield
        finally:
            polling.cancel()
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    def attempt(self, reload: Callable[[], None], path: Path) -> None:
        try:
            reload()
        except Error as error:
            log.error("reload failed, so the earlier settings stay in force: %s", error)
            self.last_successful = False
        else:
            log.info("reloaded %s", path)
            self.last_successful = True
        (self._successes if self.last_successful else self._failures).inc()


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes() if path.is_file() and path.stat().st_size <= FILE_BYTES else None
    except OSError:
        return None
