"""Random cases. A seed always gives the same one."""

import math
import random
from dataclasses import replace

from tests.quota.cases import Callers, Case, Member, Resource, Share
from tests.quota.checks import END, WARM_UP

_KINDS = ("busy", "busy", "patient", "impatient", "trying")


def draw(seed, teams=False):
    rng = random.Random(seed)
    resources = {name: _resource(rng) for name in "xyz"[: rng.choice([1, 1, 2, 3])]}
    slots = rng.choice([8, 32, 64]) if rng.random() < 0.2 else 0
    rates = dict(resources)
    if slots:
        resources["s"] = Resource(slots, slots, per=0)
    if rng.random() < 0.5:  # calls span pools
        resources = {name: replace(each, pool=rng.choice("pq")) for name, each in resources.items()}
    count = rng.choice([2, 2, 3, 4, 6])
    shares = _shares(rng, count, resources)
    # A slot idles while its grant and its settlement travel, and the reference has no network.
    far, together = rng.random() < 0.6 and not slots, rng.random() < 0.6
    weights, members = sum(share.weight for share in shares), []
    for number, share in enumerate(shares):
        kind = rng.choice(_KINDS) if number else "busy"
        replicas = rng.choice([1, 1, 2, 4]) if teams else 1
        for replica in range(replicas):
            member = Member(
                f"{kind}{number}",
                _callers(rng, kind, rates, share.weight / weights / replicas, not replica, slots),
                share,
                round_trip=rng.choice([0.0, rng.uniform(0, 0.5), 0.5]) if far else 0.0,
                starts=0.0 if together else rng.uniform(0, WARM_UP / 4),
            )
            if teams:
                member = replace(member, name=f"{member.name}.{replica}", share=Share(), team=member.name)
            members.append(member)
    if rng.random() < 0.15:  # a crowd that starts together, and has one call each
        call = {name: each.burst / 5 for name, each in rates.items()}
        team = members[0].team
        members += [Member(f"crowd{n}", Callers([(0.0, call)]), team=team) for n in range(12)]
    names = dict.fromkeys(member.team for member in members if member.team)
    restarts = [rng.uniform(1, WARM_UP / 2)] if rng.random() < 0.2 else []
    if not teams and count > 2 and rng.random() < 0.3:
        place = {"fleet": "fleet", "round_trip": members[1].round_trip}
        members[1:count] = [replace(member, **place) for member in members[1:count]]
    return Case(resources, members, dict(zip(names, shares, strict=False)), restarts)


def draw_slots(seed, teams=False):
    """Return a pool that limits calls in flight. Its members are near, since a slot idles in transit."""
    rng = random.Random(seed)
    resources = {"x": Resource(slots := rng.choice([8, 32, 64]), slots, per=0)}
    shares, members = _shares(rng, rng.choice([2, 3, 4]), resources), []
    for number, share in enumerate(shares):
        callers = Callers(busy=[{"x": 1}], depth=slots, duration=rng.uniform(1, 4))
        for replica in range(rng.choice([1, 2, 5]) if teams else 1):
            member = Member(f"m{number}.{replica}", callers, share, round_trip=rng.choice([0.0, 0.02]))
            members.append(replace(member, share=Share(), team=f"t{number}") if teams else member)
    named = {f"t{number}": share for number, share in enumerate(shares)} if teams else {}
    return Case(resources, members, named, restarts=[rng.uniform(1, 3)] if rng.random() < 0.3 else [])


def _resource(rng):
    rate = 10 ** rng.uniform(-2, 5)
    per = rng.choice([1, 1, 1, 60, 60, 3600, 86400])
    seconds_of_burst = per if per > 60 and rng.random() < 0.5 else rng.choice([1, 1, 2, 5])
    return Resource(rate * per, rate * seconds_of_burst, per)


def _shares(rng, count, resources):
    scale, shares, room = rng.choice([1, 1, 1, 1e-3, 1e3]), [], 0.9
    for _ in range(count):
        floor = round(rng.uniform(0.1, min(room, 0.6)), 2) if room > 0.1 and rng.random() < 0.25 else 0.0
        cap = round(rng.uniform(max(floor, 0.1), 0.7), 2) if rng.random() < 0.2 else 0.0
        room -= floor
        floors, caps = (dict.fromkeys(resources, part) if part else {} for part in (floor, cap))
        shares.append(Share(scale * rng.choice([1, 1, 2, 3, 5]), floors, caps))
    return shares


def _callers(rng, kind, resources, due, oversized, slots):
    """`due` is the part of the pool that the member's weight alone would give it."""
    # A call's size is in seconds of refill. In a slow bucket it is a part of the burst, which runs out.
    size = 10 ** rng.uniform(-1.7, -0.7)
    named = [name for name in resources if rng.random() < 0.8] or list(resources)
    rng.shuffle(named)  # it takes most of the first
    units = {
        name: max(resources[name].rate, resources[name].burst / 5) * (rng.uniform(0.1, 1) if place else 1)
        for place, name in enumerate(named)
    }

    def call():
        factor = size * rng.uniform(0.5, 1.5)
        return {name: factor * unit for name, unit in units.items()} | ({"s": 1} if slots else {})

    settling = {}
    if rng.random() < 0.3:
        settling = {"duration": rng.uniform(0.05, 1.0), "uses": rng.choice([0.25, 0.5, 1.5, 2.0])}
    if slots:  # at the rate's pace its calls would fill from a third of the slots to three times as many
        settling["duration"] = min(slots * size * 3 ** rng.uniform(-1, 1), 3.0)
    if kind == "busy":
        calls = [call() for _ in range(16)]
        if oversized and rng.random() < 0.15:
            calls[0] = {named[0]: 1.2 * resources[named[0]].burst}
        return Callers(busy=calls, depth=math.ceil(2 / size / min(settling.get("uses", 1), 1)), **settling)
    # Callers that do not wait are either well within their share or well past it, so that their due is plain.
    load = due * rng.choice([0.3, 3.0]) / settling.get("uses", 1)
    if kind == "patient":
        times = sorted(rng.uniform(0, END) for _ in range(round(END * load / size)))
    else:
        times = [(n + rng.random() / 2) * size / load for n in range(round(END * load / size))]
    timeout = {"patient": math.inf, "impatient": rng.choice([0.05, 0.25, 1.0]), "trying": 0.0}[kind]
    return Callers([(time, call()) for time in times], timeout=timeout, **settling)
