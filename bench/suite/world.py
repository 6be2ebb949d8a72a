"""Three regions behind a geo name, as a client next to the first one sees them."""

import secrets

from .deployment import ABROAD, HOME, Deployment, Table, policy
from .geo_dns import GEO_NAME, start_gdnsd, start_unbound
from .lab import Address, Lab
from .lookup import look_up
from .stores import Etcd, at_a_distance

ROUND_TRIP_MS = 70
GEO = {HOME: ["NA", "*"], "us-west": ["AS"], ABROAD: ["EU"]}
VIEWERS, WEB = "viewers", "web"


class World:
    def __init__(self, lab: Lab) -> None:
        # DNS gives no port, so the regions share one and differ in their addresses.
        port, (network, _, taken) = lab.address().port, lab.host.rpartition(".")
        free = (Address(f"{network}.{number}", port) for number in range(1, 255) if number != int(taken))
        listen = {region: next(free) for region in GEO}
        doors = {
            region: address if region == HOME else at_a_distance(lab, address, ROUND_TRIP_MS, next(free))
            for region, address in listen.items()
        }
        etcd = Etcd(lab, ROUND_TRIP_MS)
        settings: dict[str, Table] = {
            "global": {"etcd_urls": [f"http://{member}" for member in etcd.from_abroad]},
            "dns": {"name": GEO_NAME},
            "dns.nets": {'"127.0.0.0/8"': "NA"},
        }
        for (region, geo), member in zip(GEO.items(), etcd.members, strict=True):
            settings[f"regions.{region}"] = {
                "etcd_urls": [f"http://{member}"],
                "geo": geo,
                "public_ip": doors[region].host,
                "public_url": f"http://{region}.{GEO_NAME}:{port}",
            }
        policies = {
            VIEWERS: policy(default_limit=1_000, starts_per_minute=1_000),
            WEB: policy(home="nearest", extend_on_read=True, durable_start=True, max_lifetime="30d"),
        }
        self.url, self.backend_key = f"http://{GEO_NAME}:{port}", secrets.token_hex(24)
        self.deployment = Deployment(
            lab,
            policies,
            list(GEO),
            round_trip_ms=ROUND_TRIP_MS,
            takes_over=True,
            backends={"shop": {"key": self.backend_key, "policies": [WEB]}},
            listen=listen,
            settings=settings,
        )
        self.home, self.standby, _ = self.deployment.nodes
        self.home_processes = [self.home.process, self.home.shards[0].process, etcd.processes[etcd.members[0]]]
        hosts = {region: door.host for region, door in doors.items()}
        self.resolver = start_unbound(lab, start_gdnsd(lab, self.deployment.file, hosts))

    def dns_leads_home(self) -> bool:
        return look_up(self.resolver, GEO_NAME) == self.home.public.host
