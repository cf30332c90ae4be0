"""A mock vendor that allows 10,000 tokens a second: GET /?tokens=N answers 200, or 429 when over that."""

import signal
import sys
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

RATE, BURST = 10_000, 6_000


class Vendor(BaseHTTPRequestHandler):
    level, checked = BURST, time.monotonic()

    def do_GET(self) -> None:
        tokens, now = float(self.path.partition("tokens=")[2]), time.monotonic()
        level = min(Vendor.level + (now - Vendor.checked) * RATE, BURST)
        Vendor.level, Vendor.checked = level - tokens * (tokens <= level), now
        self.send_response(200 if tokens <= level else 429)
        self.end_headers()

    def log_message(self, *_: object) -> None:
        pass


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    HTTPServer.request_queue_size = 64
    HTTPServer(("127.0.0.1", 7073), Vendor).serve_forever()
