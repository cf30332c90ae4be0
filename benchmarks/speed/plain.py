"""The plainest programs that do the commands' jobs: `python -m benchmarks.speed.plain NAME ARGUMENT...`.

They check nothing, and import only what they need.
"""

import csv
import itertools
import math
import sys
from collections.abc import Iterator


def paper_steps(agents: int) -> Iterator[None]:
    """The paper's equations on whole arrays, a step at a time, with no bounds, grants or accounts.

    It has a row for each resource and no power function: either would slow it, and flatter us.
    """
    import numpy as np

    from benchmarks import family

    random = np.random.default_rng(0)
    linear, cubic = random.uniform(10, 35, (2, 2, agents))
    alpha, beta, gamma = np.reshape(family.CONSTANTS, (3, 2, 1))
    sigma = np.reshape(list(family.SENSITIVITY.values()), (2, 1)) / 0.2 * math.sqrt(2 * math.log(1.25 / 0.01))
    capacity = np.reshape(family.CAPACITY, (2, 1)) * agents / 6
    x, total, k = np.zeros_like(linear), np.zeros_like(linear), np.zeros((2, 1))
    while True:
        event = x.sum(axis=1, keepdims=True) >= capacity
        k += event
        total += x * event
        average = np.maximum(total / (k + 1), 1e-9)
        marginal = (linear + cubic * average * average) * average + sigma * random.standard_normal(x.shape)
        scaling = np.minimum(1, gamma * np.abs(marginal) / average)
        x = np.where(event, (scaling * beta + 1 - scaling) * x, x + alpha)
        yield


def paper(agents: str, steps: str) -> None:
    for _ in itertools.islice(paper_steps(int(agents)), int(steps)):
        pass


def bucket(log: str, rate: str) -> None:
    """Serve a log's calls from one token bucket in their order, and print each team's waits."""
    waits, free_at = {}, 0.0
    with open(log) as file:
        for row in csv.DictReader(file):
            arrived = float(row["seconds"])
            free_at = max(free_at, arrived - 1) + float(row["tokens"]) / float(rate)
            waits.setdefault(row["team"], []).append(max(free_at - arrived, 0))
    for team, own in waits.items():
        print(team, sum(own) / len(own), sorted(own)[len(own) * 99 // 100])


def table(path: str) -> None:
    with open(path) as file:
        print(sum(float(cell) for row in itertools.islice(csv.reader(file), 1, None) for cell in row[1:]))


def get(url: str) -> None:
    import urllib.request

    print(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read())


def call(address: str) -> None:
    import grpc

    with grpc.insecure_channel(address) as channel:
        print(channel.unary_unary("/bare/Echo")(b""))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
