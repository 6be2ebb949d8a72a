"""A million live sessions: memory, the rate against a tenth as many, and churn."""

import time
from dataclasses import replace
from statistics import median

from .. import tokens, wire, work, wrk
from ..checks import progress, require
from ..deployment import DEVICES, Deployment
from ..expiry import ExpiryIndex
from ..lab import Lab
from ..population import fill, starts
from ..report import Report, Target

MB = 1e6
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
        wrk.flood(lab, node.public, steady.tape, 1)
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


def with_sweeps(beats: work.Work, index: ExpiryIndex) -> work.Work:
    return replace(
        beats, meter=replace(beats.meter, name=f"{beats.meter.name}, with sweeps"), around=index.usual_visits
    )


def sweep(deployment: Deployment, index: ExpiryIndex, report: Report) -> None:
    """What it costs to visit a pool and find its sessions alive."""
    node, options = deployment.home, deployment.lab.options
    processes = {"node": node.process, "Redis": node.shards[0].process}
    costs: dict[str, list[float]] = {name: [] for name in processes}
    for _ in range(options.rounds):
        due = time.time() + 0.5
        visits = index.spread(options.size(30_000, 2_000), due, 0)
        time.sleep(max(0, due - time.time()))
        before = {name: process.cpu_seconds() for name, process in processes.items()}
        index.wait_until_swept()
        deployment.settle()
        for name, process in processes.items():
            costs[name].append((process.cpu_seconds() - before[name]) * 1e6 / visits)
    for name, rounds in costs.items():
        report.figure(f"sweep of a live pool, {name} µs", rounds)


def run(lab: Lab, report: Report) -> None:
    owners = tokens.hs256(range(lab.options.size(500_000, 2_500)))
    small, large = Deployment(lab, name="small"), Deployment(lab, name="large")
    few, many = fill(small, owners[: len(owners) // 10]), fill(large, owners)
    base = work.heartbeats(f"heartbeat among {len(few):,}", small, few)
    full, index = work.heartbeats(f"heartbeat among {len(many):,}", large, many), ExpiryIndex(large.home)
    pairs = [(base, full), (with_sweeps(base, ExpiryIndex(small.home)), with_sweeps(full, index))]
    work.in_turn([each for pair in pairs for each in pair], report)
    for fewer, more in ((each.meter.name for each in pair) for pair in pairs):
        report.ratio(f"{more} / among {len(few):,}", work.RATE, more, fewer, Target("at least", 0.9))
    sweep(large, index, report)
    require(large.home.sessions() == len(many), "sessions ended while they were measured")
    registry, node = large.home.shards[0], large.home.process
    report.figure("registry bytes a session", [registry.stored_bytes() / len(many)], Target("at most", 250))
    report.figure("global store bytes a session", [large.global_store.stored_bytes() / len(many)])
    report.figure("peak node memory, MB", [node.resident_bytes(peak=True) / MB], NODE_MEMORY)
    if lab.options.churn:
        churn(large, full, len(owners), report)
