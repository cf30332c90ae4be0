"""What must hold of a trial: the guarantee, and shares and use like the reference's."""

from dataclasses import dataclass

import numpy as np

from tests.quota.fair_queue import FairQueue
from tests.quota.trial import Trial

WARM_UP, END = 8.0, 28.0
# A refund counts from when it reaches the bucket, which takes at most a round trip and this many seconds.
_REFUND_DELAY = 0.5
_USED_UP = 0.95
_JITTER = 2e-4  # of the network, by which the time of a grant is uncertain


def peak(trial, name):
    """Return the most that any window let through beyond rate x window, in bursts. The guarantee is 1.

    Calls count from the moment of their grant, as they were reserved, less their refunds. A window may also
    hold the excess over the burst of the largest call.
    """
    case, resource = trial.case, trial.case.resources[name]
    remote = not isinstance(trial.limiter, FairQueue)
    way_back = {member.name: remote * member.round_trip / 2 for member in case.members}
    calls = sorted(trial.served(), key=lambda call: call.served - way_back.get(call.member, 0.0))
    if not calls:
        return 0.0
    times = np.array([call.served - way_back.get(call.member, 0.0) for call in calls])
    amounts = np.array([call.amounts.get(name, 0.0) for call in calls])
    refunds = sorted(
        (call.settled, amount - (call.used[name] if resource.per else 0.0))
        for call, amount in zip(calls, amounts, strict=True)
        if call.used and amount and (call.used[name] < amount or not resource.per)
    )
    refund_times = [time for time, _ in refunds]
    refunded = np.cumsum([0.0, *(amount for _, amount in refunds)])
    taken = np.cumsum(amounts)
    at_end = taken - refunded[np.searchsorted(refund_times, times, "right")] - resource.rate * times
    if not resource.per:
        return at_end.max() / resource.capacity
    delay = _REFUND_DELAY + max(member.round_trip for member in case.members)
    at_start = (
        taken - amounts - refunded[np.searchsorted(refund_times, times - delay)] - resource.rate * times
    )
    largest = max(call.amounts.get(name, 0.0) for call in trial.records)
    oversized = max(largest - resource.burst, 0.0) + remote * _JITTER * resource.rate
    return ((at_end - np.minimum.accumulate(at_start)).max() - oversized) / resource.burst


@dataclass
class Verdict:
    peak: float
    share_error: float  # the largest, as a part of the due, beyond what whole calls explain
    faults: list[str]


def compare(case, seed=0, tolerance=0.05):
    """Run the case on the product and on the reference. Each fault starts with its kind and a colon."""
    ours, its = (Trial(case, seed=seed).run(END), Trial(case, FairQueue).run(END))
    peaks = {name: peak(ours, name) for name in case.resources}
    faults = [f"guarantee: {most:.2f} bursts of {name}" for name, most in peaks.items() if most > 1 + 1e-6]
    errors = _share_errors(case, ours, its)
    faults += [
        f"share: {flow} is {error:+.0%} off its due"
        for flow, error in errors.items()
        if abs(error) > tolerance
    ]
    if not case.restarts:  # without a store, a restart forfeits what is in the bucket
        faults += _waste(case, ours, its, tolerance)
    return Verdict(max(peaks.values()), max(map(abs, errors.values()), default=0.0), faults)


def _share_errors(case, ours, its):
    """Return how far each flow is from its due after the warm-up."""
    flows = {}
    for member in case.members:
        flows.setdefault(member.team or member.name, []).append(member.name)
    shares = case.teams or {member.name: member.share for member in case.members}
    scarce = {name: case.resources[name] for name in its.limiter.ever_scarce} or case.resources
    errors, slack = {}, 2 * _largest(scarce, ours)
    for flow, members in flows.items():
        got, due = _dominant(scarce, ours, members), _dominant(scarce, its, members)
        errors[flow] = np.sign(got - due) * max(abs(got - due) - slack, 0.0) / max(due, slack, 1e-9)
        for name, cap in shares[flow].caps.items():
            if _dominant({name: case.resources[name]}, ours, members) >= _USED_UP * cap:
                errors[flow] = max(errors[flow], 0.0)  # its own cap has stopped it
        if got <= min(shares[flow].floors.values(), default=0.0) + slack:
            errors[flow] = min(errors[flow], 0.0)  # its floor is its due, whatever the reference gave
    if len(its.limiter.ever_scarce) < 2:
        return errors
    uses = {
        name: {flow: _dominant({name: resource}, ours, members) for flow, members in flows.items()}
        for name, resource in scarce.items()
    }
    return _unjustified(errors, uses, shares, slack)


def _unjustified(errors, uses, shares, slack):
    """Where several resources are scarce, fair queues differ in what they call even, and so only this counts.

    A flow that gets less than in the reference must have a bottleneck: a resource that is used up, and of
    which no other flow has more for its weight, or else than its floor (Dolev and others, "No justified
    complaints"). Without one it is short, and the flow that has most of the resource that comes nearest has
    taken too much.
    """
    found = dict.fromkeys(errors, 0.0)
    for flow, error in errors.items():
        complaints = [(error, None)]
        for name, use in uses.items():
            if error < 0 and use[flow] and sum(use.values()) >= _USED_UP - slack:
                over = [each for each in use if use[each] > shares[each].floors.get(name, 0.0) + slack]
                most = max(over, key=lambda each: use[each] / shares[each].weight, default=flow)
                level = (use[most] - slack) / shares[most].weight
                due = max(level * shares[flow].weight, shares[flow].floors.get(name, 0.0), 1e-9)
                complaints.append(((use[flow] + slack) / due - 1, most))
        short, most = max(complaints, key=lambda complaint: complaint[0])
        if short < 0:
            found[flow] = short
            if most not in (None, flow):
                found[most] = max(found[most], min(-short, errors[most]))
    return found


def _dominant(resources, trial, members):
    """Return the largest part of any of these resources that the members used after the warm-up."""
    parts = []
    for name, resource in resources.items():
        if resource.per:
            used = sum(trial.used(name, member, WARM_UP, END) for member in members) / resource.rate
        else:
            calls = (call for member in members for call in trial.served(member))
            used = (
                sum(
                    call.amounts.get(name, 0.0) * max(min(call.settled, END) - max(call.served, WARM_UP), 0.0)
                    for call in calls
                )
                / resource.capacity
            )
        parts.append(used / (END - WARM_UP))
    return max(parts)


def _largest(resources, trial):
    """Return the largest call, as such a part."""
    return max(
        amounts.get(name, 0.0) / (resource.rate * (END - WARM_UP) or resource.capacity * 2)
        for call in trial.records
        for amounts in (call.amounts, call.used or {})
        for name, resource in resources.items()
    )


def _waste(case, ours, its, tolerance):
    """Find a single scarce resource of which the product let less through in all than the reference."""
    if len(its.limiter.ever_scarce) != 1:
        return []
    (name,) = its.limiter.ever_scarce
    resource, got, due = case.resources[name], ours.used(name), its.used(name)
    due = min(due, resource.burst + resource.rate * END)  # the last calls' debts may go past that
    # The bucket stays full, and so loses its refill, while the first calls and their answers travel.
    late = 2 * max(member.round_trip for member in case.members) * resource.rate
    slack = late + 2 * max(call.amounts.get(name, 0.0) for call in ours.records)
    wasted = resource.per and got < (1 - tolerance) * due - slack
    return [f"waste: {got / due:.0%} of the reference's {name}"] if wasted else []
