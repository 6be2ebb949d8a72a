"""Homeward as it runs in production: authentication, metrics, outbox and mirror are all on."""

import json
import secrets
import signal
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from . import tokens, wire
from .checks import require, wait_until
from .lab import Address, Lab
from .node import Node
from .redis import Redis, start_cluster
from .stores import at_a_distance

HOME, ABROAD = "us-east", "eu-west"
DEVICES = "devices"
DEFAULT_TTL = "90s"
# A node reads its gauges from the registry four times a second.
GAUGE_LAG = 0.3

Table = dict[str, object]


def policy(**changes: object) -> Table:
    """Two devices an owner. The TTL is long because no set-up keeps its sessions alive."""
    return {"default_limit": 2, "at_limit": "evict_stalest", "ttl": "24h", "mirror": True, **changes}


class Deployment:
    def __init__(
        self,
        lab: Lab,
        policies: dict[str, Table] | None = None,
        regions: Sequence[str] = (HOME,),
        *,
        name: str = "main",
        binary: Path | None = None,
        shards: int = 1,
        round_trip_ms: int = 0,
        workers: int | None = None,
        takes_over: bool = False,
        jwks_url: str | None = None,
        apps: Mapping[str, Mapping[str, object]] | None = None,
        backends: Mapping[str, Mapping[str, object]] | None = None,
        listen: Mapping[str, Address] | None = None,
        settings: Mapping[str, Table] | None = None,
    ) -> None:
        """A table of `settings` replaces the usual one of its name, or adds to that of a region."""
        self.lab, self.file, self._admin_token = lab, lab.file("regions.toml"), secrets.token_hex(24)
        self._binary, self._listen = binary or lab.options.binary, listen or {}
        self.global_store = Redis(lab, f"{name}-global")
        keys = {"session_keys": [secrets.token_hex(24)], "peer_keys": [secrets.token_hex(24)]}
        self._tables: dict[str, Table] = {
            "secrets": {**keys, "admin_token": self._admin_token},
            "auth": {"hs256_secret": tokens.SECRET, **({"jwks_url": jwks_url} if jwks_url else {})},
            "global": {"redis_url": f"redis://{self.global_store.address}"},
            "server": {"workers": workers or lab.options.workers},
            # A node that is paused for a baseline's turn must keep its home.
            "failover": {"automatic": takes_over},
            **{f"policies.{title}": table for title, table in {DEVICES: policy(), **(policies or {})}.items()},
            **{f"apps.{title}": dict(table) for title, table in (apps or {}).items()},
            **{f"backends.{title}": dict(table) for title, table in (backends or {}).items()},
        }
        self._tables.update(settings or {})
        if lab.options.quick:
            # A smoke test must pass with a debug build on a busy machine.
            for section in ("registry", "global", "peers"):
                self._tables.setdefault(section, {})["timeout"] = "10s"
        sites = {region: self._prepare(region, f"{name}-{region}", shards, round_trip_ms) for region in regions}
        if len(regions) > 1:
            for region, standby in zip(regions, [*regions[1:], regions[0]], strict=True):
                self._tables[f"regions.{region}"]["standby"] = standby
        self._write()
        self.nodes: list[Node] = []
        for region, (public, internal, registry) in sites.items():
            self._start(f"node-{name}-{region}", region, public, internal, registry)
        self.home = self.nodes[0]
        self.settle()

    def add_node(self) -> Node:
        """One more in the home region."""
        addresses = self.lab.address(), self.lab.address()
        return self._start(f"node-{len(self.nodes)}", self.home.region, *addresses, self.home.shards)

    def settle(self) -> None:
        """Waits until the work that requests left behind is done, so that it falls into no other round."""
        time.sleep(GAUGE_LAG)
        wait_until("the mirror has caught up", lambda: all(node.is_at_rest() for node in self.nodes), pause=0.1)
        require(not any(node.metrics().sum("outbox_lost_total") for node in self.nodes), "the outbox overflowed")

    def change_policy(self, name: str, **changes: object) -> None:
        self._tables[f"policies.{name}"].update(changes)
        self._write()
        for node in self.nodes:
            node.process.child.send_signal(signal.SIGHUP)

    def lose(self, node: Node) -> None:
        """Fails a region over, then stops it, as nothing of a lost region would use the cores."""
        self.admin("POST", f"/admin/regions/{node.region}/fail", "{}")
        self.kill(node)

    def admin(self, method: str, path: str, body: str = "") -> wire.Answer:
        request = wire.request(method, path, f"Authorization: Bearer {self._admin_token}", body)
        answer = wire.ask(self.home.internal, request)
        wire.Expected(200).check(path, answer)
        return answer

    def kill(self, node: Node) -> None:
        for process in (node.process, *(shard.process for shard in node.shards)):
            process.kill()
        self.nodes.remove(node)

    def _start(self, name: str, region: str, public: Address, internal: Address, registry: list[Redis]) -> Node:
        serve = (self._binary, "serve", "--config", self.file, "--region", region)
        process = self.lab.spawn(name, *serve, "--listen", public, "--internal-listen", internal)
        process.wait_for_port(public)
        self.nodes.append(Node(region, public, internal, process, registry))
        return self.nodes[-1]

    def _prepare(self, region: str, name: str, shards: int, round_trip_ms: int) -> tuple[Address, Address, list[Redis]]:
        lab = self.lab
        registry = start_cluster(lab, name, shards) if shards > 1 else [Redis(lab, name)]
        public, internal = self._listen.get(region) or lab.address(), lab.address()
        peer = at_a_distance(lab, internal, round_trip_ms) if round_trip_ms else internal
        scheme = "redis+cluster" if shards > 1 else "redis"
        self._tables[f"regions.{region}"] = {
            **self._tables.get(f"regions.{region}", {}),
            "listen": str(public),
            "internal_listen": str(internal),
            "peer_url": f"http://{peer}",
            "redis_url": f"{scheme}://{','.join(str(shard.address) for shard in registry)}",
        }
        return public, internal, registry

    def _write(self) -> None:
        lines = [f'default_policy = "{DEVICES}"']
        for name, table in self._tables.items():
            lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
        self.file.write_text("\n".join(lines) + "\n")
