"""What a heartbeat costs on three Cluster shards, and how evenly they share the data and the load."""

from statistics import mean

from .. import tokens, work
from ..deployment import Deployment
from ..lab import Lab
from ..population import fill
from ..redis import Redis
from ..report import Report, Target

SHARDS = 3


def effort(shard: Redis) -> dict[str, float]:
    return {"commands": shard.calls().total(), "CPU s": shard.process.cpu_seconds()}


def run(lab: Lab, report: Report) -> None:
    deployment, single = Deployment(lab, shards=SHARDS), Deployment(lab, name="single")
    owners = tokens.hs256(range(lab.options.owners))
    sessions, base = fill(deployment, owners), work.heartbeats("on one Redis", single, fill(single, owners))
    beats, shards, rounds = work.heartbeats("heartbeat", deployment, sessions), deployment.home.shards, Report("rounds")
    report.notes.append(f"Heartbeats of {len(sessions):,} sessions. Commands include those that scripts run.")
    for _ in range(lab.options.rounds):
        base.measure(rounds)
        before = [effort(shard) for shard in shards]
        beats.measure(rounds)
        for number, (shard, then) in enumerate(zip(shards, before, strict=True), 1):
            spent = {column: now - then[column] for column, now in effort(shard).items()}
            report.detail(f"shard {number}", {"keys": shard.call("DBSIZE"), "MB": shard.stored_bytes() / 1e6, **spent})
    for column in report.details["shard 1"]:
        by_round = zip(*(row[column] for row in report.details.values()), strict=True)
        report.figure(f"{column}, busiest shard / mean", [max(values) / mean(values) for values in by_round])
    for column in (work.RATE, work.REDIS_CPU, work.NODE_CPU):
        report.figure(f"heartbeat on Cluster, {column}", rounds.details["heartbeat"][column])
    rounds.ratio("its Redis time / on one Redis", work.REDIS_CPU, "heartbeat", "on one Redis", Target("at most", 1.5))
    report.figures += rounds.figures
