"""A kick-off, on etcd with 70 ms between the regions."""

import json
import subprocess
import time
from collections.abc import Callable
from statistics import median

from .. import tokens, wire
from ..checks import progress, require, wait_until
from ..deployment import ABROAD, HOME, Deployment, Table
from ..lab import Lab
from ..report import Report, Target
from ..socket_client import SocketClient
from ..stores import Etcd, Postgres, at_a_distance

ROUND_TRIP_MS = 70
RATE = "starts a second"


def deploy(lab: Lab, settings: dict[str, Table] | None = None, takes_over: bool = False) -> Deployment:
    """The load goes to a region whose member of etcd is a follower, so each call takes two round trips."""
    etcd = Etcd(lab, ROUND_TRIP_MS)
    regions = (HOME, ABROAD)
    tables: dict[str, Table] = {
        "global": {"etcd_urls": [f"http://{member}" for member in etcd.from_abroad]},
        **{f"regions.{name}": {"etcd_urls": [f"http://{etcd.members[n]}"]} for n, name in enumerate(regions)},
        **(settings or {}),
    }
    # A smoke test shares its machine with builds.
    takes_over = takes_over or not lab.options.quick
    return Deployment(lab, regions=regions, round_trip_ms=ROUND_TRIP_MS, takes_over=takes_over, settings=tables)


def client(deployment: Deployment) -> SocketClient:
    return SocketClient(deployment.lab, "starts", *deployment.home.public, tokens.SECRET)


def kick_off(lab: Lab, report: Report) -> None:
    deployment, size = deploy(lab), lab.options.size
    crowd, viewers, seconds = client(deployment), client(deployment), size(5 * lab.options.seconds, 1)
    viewers.order("gather", count=size(200, 10))
    crowds = {"600 new": (600, False), "8,000 new": (8_000, False), "2,000 new": (2_000, False)}
    for _ in range(lab.options.rounds):
        for name, (clients, known) in {**crowds, "2,000 known": (2_000, True)}.items():
            progress(f"  {name}")
            tally = crowd.order("crowd", clients=size(clients, clients // 100), seconds=seconds, known=known)
            ended = time.monotonic()
            deployment.settle()
            counts = {"refused": tally["refused"], "failed": tally["failed"], "catch-up s": time.monotonic() - ended}
            report.detail(name, {RATE: max(tally["started"], 1) / seconds, **counts})
    report.ratio("starts of new owners, 8,000 clients / 600", RATE, "8,000 new", "600 new", Target("at least", 0.9))
    pair = ("8,000 new", "2,000 new")
    report.ratio("the same / 2,000 clients", RATE, *pair, Target("at least", 0.9))
    report.ratio("starts of new owners / of known ones", RATE, "2,000 new", "2,000 known", Target("at least", 0.7))

    for kind in ("known", "new"):
        sustained = median(report.details[f"2,000 {kind}"][RATE])
        viewers.begin("watch", seconds=seconds)
        tally = crowd.order("flood", rate=round(2 * sustained), seconds=seconds, known=kind == "known")
        watched = viewers.result("watch")
        deployment.settle()
        under = f"at twice the starts of {kind} owners"
        report.detail(under, {RATE: tally["started"] / seconds, "sent a second": tally["sent"] / seconds})
        report.figure(f"heartbeats and reads degraded or failed {under}", [watched["unsound"]], Target("at most", 0))
        report.figure("their p99, ms", [watched["p99"]], Target("under", 1_000))
    epochs = deployment.home.metrics().sum("routing_epoch")
    report.figure("homes that moved", [epochs - len(deployment.nodes)], Target("at most", 0))


def distant_plans(lab: Lab, report: Report) -> None:
    postgres = Postgres(lab)
    url = postgres.url(through=at_a_distance(lab, postgres.address, ROUND_TRIP_MS))
    one_screen: Table = {"default_limit": 1, "ttl": "24h"}
    deployment = deploy(lab, {"plans": {"postgres_url": url, "query": "SELECT 4"}, "policies.devices": one_screen})
    evicted = client(deployment).order("families", count=lab.options.size(600, 10))
    report.figure("devices evicted of accounts whose plans are 70 ms away", [evicted], Target("at most", 0))


def noisy_neighbour(lab: Lab, report: Report) -> None:
    deployment = deploy(lab, takes_over=True)
    (home, standby), noise, neighbours = deployment.nodes, client(deployment), client(deployment)
    home.shards[0].call("CONFIG", "SET", "maxmemory", "64mb")
    noise.order("makeNoise")
    time.sleep(lab.options.size(20, 1))
    sessions = neighbours.order("gather", count=lab.options.size(500, 10))
    time.sleep(2)
    patches, others = home.tally("patch")
    report.figure("patches of 16 KB in a loop", [patches])
    report.figure("requests refused or degraded meanwhile", [others + home.tally("start")[1]], Target("at most", 0))
    report.figure("peak of Redis's memory, MB", [int(home.shards[0].info("memory")["used_memory_peak"]) / 1e6])
    deployment.kill(home)
    wait_until("the standby serves", lambda: wire.ask(standby.public, wire.read(sessions[0])).status != 503)
    lost = sum(wire.ask(standby.public, wire.read(session)).status != 200 for session in sessions)
    report.figure("neighbours of 2 s lost in a takeover", [lost], Target("at most", 0))


def long_history(lab: Lab, report: Report) -> None:
    postgres, older = Postgres(lab), {"many": lab.options.size(300_000, 3_000), "few": lab.options.size(3_000, 30)}
    migrate = (lab.options.binary, "migrate", "--postgres-url", postgres.url())
    subprocess.run(migrate, check=True, capture_output=True, timeout=60)
    for owner, count in older.items():
        # The last hundred are of the day that is asked for.
        postgres.run(f"""INSERT INTO homeward_events (id, type, at, owner, policy, event)
            SELECT '{owner}' || n, 'session.started', '2025-06-01Z'::timestamptz + n * interval '10 s', '{owner}',
                'devices', jsonb_build_object('data', jsonb_build_object('home_region', '{HOME}', 'active', abs(n) % 7))
            FROM generate_series(-{count}, 99) AS n""")
    postgres.run("ANALYZE")
    deployment = Deployment(lab, settings={"events.history": {"postgres_url": postgres.url(), "retention": "100y"}})
    paths = {"usage": "usage?since=2025-06-01&until=2025-06-01", "peak": "peak?since=2025-06-01T00:00:00Z"}
    for name, path in paths.items():
        for _ in range(lab.options.rounds):
            for owner in older:
                took = [seconds_for(deployment, f"/admin/owners/{owner}/{path}") for _ in range(20)]
                report.detail(f"{name} after {owner}", {"ms": 1000 * median(took)})
        pair = (f"{name} after many", f"{name} after few")
        report.ratio(f"a day's {name} after 300,000 older events / 3,000", "ms", *pair, Target("at most", 2))


def seconds_for(deployment: Deployment, path: str) -> float:
    began = time.perf_counter()
    answer = json.loads(deployment.admin("GET", path).body)
    took = time.perf_counter() - began
    require(answer.get("days", [answer])[0]["peak"] == 6, f"{path} gave {answer}")
    return took


def run(lab: Lab, report: Report) -> None:
    trials: list[Callable[[Lab, Report], None]] = [kick_off, distant_plans, noisy_neighbour, long_history]
    for trial in trials:
        progress(f"  {trial.__name__}")
        trial(lab, report)
        lab.stop_all()
