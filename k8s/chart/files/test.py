"""`helm test`: an aggregator leads with good files and a store, and every member is ready."""

import json
import ssl
import sys
import time
import urllib.error
import urllib.request

PATIENCE_SECONDS = 45

# No token is sent, so no certificate needs to be trusted.
context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
opener = urllib.request.build_opener(
    urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
)


def fault(url: str) -> str | None:
    try:
        with opener.open(url, timeout=5) as answer:
            body = answer.read()
    except urllib.error.HTTPError as error:
        return error.read().decode().strip() or str(error)
    except OSError as error:
        return f"no ready pod answers: {error}"
    if not url.endswith("/status.json"):
        return None
    status = json.loads(body)
    if status["standby"]:
        return "no aggregator leads"
    if not status["last_reload_successful"]:
        return "the pools file is bad, and the leader's log says why"
    return str(status["store_error"] or "") or None


deadline, failed = time.monotonic() + PATIENCE_SECONDS, False
for url in sys.argv[1:]:
    while (cause := fault(url)) and time.monotonic() < deadline:
        time.sleep(0.2)
    print(f"{url}: {cause or 'ok'}")
    failed |= bool(cause)
sys.exit(failed)
