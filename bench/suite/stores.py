"""etcd and PostgreSQL, and the distance to them."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from . import wire
from .checks import wait_until
from .lab import Address, Lab, Process


def at_a_distance(lab: Lab, target: Address, round_trip_ms: int, near: Address | None = None) -> Address:
    near = near or lab.address()
    link = (sys.executable, "-m", "suite.delay", *near, *target, round_trip_ms)
    lab.spawn(f"link-{target}", *link).wait_for_port(near)
    return near


class Etcd:
    """Three members, a round trip apart. They share one disk here, so they do not wait for it."""

    def __init__(self, lab: Lab, round_trip_ms: int) -> None:
        peers, clients = ([lab.address() for _ in range(3)] for _ in range(2))
        ways = [f"http://{at_a_distance(lab, peer, round_trip_ms)}" for peer in peers]
        cluster = ",".join(f"{number}={way}" for number, way in enumerate(ways))
        self.processes: dict[Address, Process] = {}
        for number, (peer, way, client) in enumerate(zip(peers, ways, clients, strict=True)):
            self.processes[client] = lab.spawn(
                f"etcd-{client.port}",
                *("etcd", "--name", number, "--data-dir", lab.file("etcd"), "--initial-cluster", cluster),
                *("--listen-peer-urls", f"http://{peer}", "--initial-advertise-peer-urls", way),
                *("--listen-client-urls", f"http://{client}", "--advertise-client-urls", f"http://{client}"),
                *("--pre-vote", "--unsafe-no-fsync", "--logger=zap", "--log-level=error"),
            )
        wait_until("etcd has a leader", lambda: any(map(is_leader, clients)))
        self.members = sorted(clients, key=is_leader)
        """The leader is the last."""
        self.from_abroad = [at_a_distance(lab, member, round_trip_ms) for member in self.members]


def is_leader(member: Address) -> bool:
    with suppress(OSError):
        status = json.loads(wire.ask(member, wire.request("POST", "/v3/maintenance/status", body="{}")).body)
        return bool("leader" in status and status["leader"] == status["header"]["member_id"])
    return False


class Postgres:
    def __init__(self, lab: Lab) -> None:
        self.address, folder = lab.address(), lab.file("postgres")
        self._programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        # It refuses to run as root.
        user = "setpriv --reuid=nobody --regid=nogroup --clear-groups --pdeathsig KILL" if os.geteuid() == 0 else ""
        folder.mkdir()
        folder.chmod(0o777)
        lab.folder.chmod(0o711)
        create = f"{user} {self._programs}/initdb -D data -U homeward -A trust -E UTF8 --no-sync"
        serve = f"{user} {self._programs}/postgres -D data -F -h {lab.host} -p {self.address.port} -k ''"
        lab.spawn("postgres", "sh", "-c", f'cd "$0" && {create} && exec {serve}', folder)
        ready = (self._programs / "pg_isready", "--quiet", "--dbname", self.url())
        wait_until("PostgreSQL answers", lambda: subprocess.run(ready, check=False).returncode == 0)

    def url(self, through: Address | None = None) -> str:
        return f"postgres://homeward@{through or self.address}/postgres"

    def run(self, sql: str) -> None:
        subprocess.run((self._programs / "psql", self.url(), "--quiet", "--command", sql), check=True, timeout=300)
