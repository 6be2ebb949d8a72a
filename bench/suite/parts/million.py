"""A million live sessions: memory, the rate against a tenth as many, and churn."""

import random
import time
from collections.abc import Sequence
from statistics import median

from .. import tokens, wire, work, wrk
from ..checks import progress, require
from ..deployment import DEVICES, Deployment, policy
from ..lab import Lab
from ..population import fill, starts
from ..report import Report, Target

MB = 1e6
# Seconds between a session's heartbeats. It and the TTL are twice the default, so that two cores keep up.
INTERVAL = 60
NODE_MEMORY = Target("at most", 200)


def churn(deployment: Deployment, steady: work.Work, first_owner: int, report: Report) -> None:
    """Waves of owners never seen before start, beat, are evicted and log out, between beats of the million."""
    lab, node = deployment.lab, deployment.home
    wave, live, began = lab.options.size(10_000, 200), node.sessions(), time.monotonic()
    resident: list[float] = []
    while len(resident) < 3 or time.monotonic() - began < lab.options.churn:
        owners = tokens.hs256(range(first_owner + len(resident) * wave, first_owner + (len(resident) + 1) * wave))
        evicted = wrk.once(lab, node.public, starts(owners, DEVICES, range(1)), 201)
        staying = wrk.once(lab, node.public, starts(owners, DEVICES, range(1, 3)), 201)
        wire.Expected(410, "evicted").check("an evicted device", wire.ask(node.public, wire.heartbeat(evicted[0])))
        wrk.once(lab, node.public, map(wire.heartbeat, staying), 204)
        wrk.once(lab, node.public, map(wire.logout, staying), 204)
        wrk.flood(lab, node.public, steady.tape, lab.options.size(4, 1))
        resident.append(node.process.resident_bytes() / MB)
        progress(f"  churn, {time.monotonic() - began:.0f} s: {resident[-1]:.0f} MB")
    seconds, third = time.monotonic() - began, len(resident) // 3
    deployment.settle()
    require(node.sessions() == live, "churn changed the number of sessions")
    report.notes.append(f"Churn: {3 * wave * len(resident):,} sessions came and went in {seconds:.0f} s.")
    report.figure("node memory through churn, MB", resident)
    report.figure("peak node memory after churn, MB", [node.process.resident_bytes(peak=True) / MB], NODE_MEMORY)
    # The first third is left out: bounded caches are still filling then.
    growth = median(resident[-third:]) / median(resident[third:-third])
    report.figure("node memory, last third of churn / middle third", [growth], Target("at most", 1.05))


def fill_in_halves(deployment: Deployment, owners: Sequence[str]) -> list[str]:
    """Starting them all may take as long as their TTL, so the first half beats in between."""
    first = fill(deployment, owners[::2])
    wrk.once(deployment.lab, deployment.home.public, map(wire.heartbeat, first), 204)
    sessions = first + fill(deployment, owners[1::2])
    random.shuffle(sessions)
    return sessions


def run(lab: Lab, report: Report) -> None:
    owners, policies = tokens.hs256(range(lab.options.size(500_000, 2_500))), {DEVICES: policy(ttl=f"{3 * INTERVAL}s")}
    large, small = Deployment(lab, policies, name="large"), Deployment(lab, policies, name="small")
    many, few = fill_in_halves(large, owners), fill(small, owners[: len(owners) // 10])
    among_many, among_few = (f"heartbeat among {len(each):,}" for each in (many, few))
    # The rounds begin when the first pools come due in the expiry index, so that they include its work.
    began = time.monotonic()
    wrk.once(lab, large.home.public, map(wire.heartbeat, many), 204)
    wrk.once(lab, small.home.public, map(wire.heartbeat, few), 204)
    for _ in range(lab.options.rounds):
        time.sleep(max(0, began + lab.options.size(INTERVAL, 0) - time.monotonic()))
        began = time.monotonic()
        work.meter(among_many, large, "heartbeat").once(report, map(wire.heartbeat, many), 204)
        work.meter(among_few, small, "heartbeat").once(report, map(wire.heartbeat, 10 * few), 204)
    report.ratio(f"{among_many} / among {len(few):,}", work.RATE, among_many, among_few, Target("at least", 0.9))
    small.home.process.kill()
    require(large.home.sessions() == len(many), "sessions ended while they were measured")
    registry, node = large.home.shards[0], large.home.process
    report.figure("registry bytes a session", [registry.stored_bytes() / len(many)], Target("at most", 250))
    report.figure("global store bytes a session", [large.global_store.stored_bytes() / len(many)])
    report.figure("peak node memory, MB", [node.resident_bytes(peak=True) / MB], NODE_MEMORY)
    if lab.options.churn:
        churn(large, work.heartbeats(among_many, large, many), len(owners), report)
