"""A WSGI application for gunicorn."""

import json
import os

from ldp_aimd import Agent, Error


def new_agent(name):
    return Agent(os.environ["AGGREGATOR"], pool=os.environ["POOL"], name=name, cost="-log(x)", privacy="none")


# With --preload this runs in the master, so workers are forked from a process with a live stream.
early = new_agent(f"early-{os.getpid()}").start() if os.environ.get("EARLY") else None
agent = None  # set in each worker by prefork_conf.py


def app(environ, start_response):
    try:
        chosen = early if environ["PATH_INFO"] == "/early" else agent
        chosen.limiter("x").acquire(5, timeout=20)
        status, body = "200 OK", {"pid": os.getpid(), "grant": chosen.grant["x"]}
    except Error as error:
        status, body = "500 Error", {"error": str(error), "grant": chosen.grant["x"]}
    start_response(status, [("Content-Type", "application/json")])
    return [json.dumps(body).encode()]
