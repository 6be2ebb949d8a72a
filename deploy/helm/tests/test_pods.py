"""Three releases run as processes, each on a loopback address of its own and with a real Redis."""

import random
import socket
import subprocess
import tempfile
import time
import unittest
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from secrets import token_hex

from chart import render
from pod import HOMEWARD, Pod

STANDBYS = {"us-east": "us-west", "us-west": "us-east", "eu-west": "us-east"}

SHARED = """
server = { shutdown_delay = "500ms", workers = 1 }
sockets.drain_timeout = "2s"
apps.chat = { key = "chat-key", secret_file = "chat.secret" }
"""

CLOSE_FRAME = b"\x88"
UPGRADE = (
    b"GET /app/chat-key?protocol=7 HTTP/1.1\r\nHost: homeward\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)


class Pods(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.network = f"127.{random.randint(1, 250)}.{random.randint(1, 250)}"
        self.addresses = {region: f"{self.network}.{number}" for number, region in enumerate(STANDBYS, 1)}
        self.store = f"{self.network}.9"
        self.password = token_hex(16)
        self.config = SHARED + "".join(
            f'[regions.{region}]\nstandby = "{STANDBYS[region]}"\n'
            f'peer_url = "http://{address}:9081"\npublic_url = "http://{address}:8081"\n'
            for region, address in self.addresses.items()
        )
        printed = subprocess.check_output([HOMEWARD, "init", "--env"], text=True)
        self.shared_secrets = dict(line.split("=", 1) for line in printed.splitlines())
        self.shared_secrets["HOMEWARD__GLOBAL__REDIS_URL"] = self.redis_url(self.store)

    def redis_url(self, address: str) -> str:
        return f"redis://:{self.password}@{address}:16379"

    def start_redis(self, address: str) -> None:
        command = ["redis-server", "--bind", address, "--port", "16379", "--requirepass", self.password, "--save", ""]
        self.addCleanup(self.enterContext(subprocess.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL)).kill)

    def install(self, region: str) -> Pod:
        address = self.addresses[region]
        values = {
            "region": region,
            "listenAddress": address,
            "existingFilesSecret": "files",
            "shutdown": {"preStopSeconds": 1},
        }
        registry = {f"HOMEWARD__REGIONS__{region.upper().replace('-', '_')}__REDIS_URL": self.redis_url(address)}
        secrets = {"homeward": self.shared_secrets | registry, "files": {"chat.secret": self.password}}
        pod = Pod(render(values, self.config), secrets, address, self.folder / region)
        pod.start()
        self.addCleanup(pod.kill)
        return pod

    def wait_until(self, pod: Pod, what: str, condition: Callable[[Pod], bool]) -> None:
        deadline = time.monotonic() + 30
        while not condition(pod):
            if time.monotonic() > deadline or pod.process.poll() is not None:
                self.fail(f"the pod was never {what}:\n{pod.log.read_text()}")
            time.sleep(0.1)

    def wait_for_probes(self, pod: Pod) -> None:
        self.wait_until(pod, "live and ready", lambda pod: pod.passes("livenessProbe") and pod.passes("readinessProbe"))

    def wait_for_readyz(self, pod: Pod, status: int) -> None:
        self.wait_until(pod, f"at {status} on /readyz", lambda pod: pod.status("public", "/readyz") == status)

    def test_a_pod_that_waits_for_its_stores_is_live_but_not_ready(self) -> None:
        pod = self.install("eu-west")
        self.wait_until(pod, "live", lambda pod: pod.passes("livenessProbe"))
        self.assertFalse(pod.passes("readinessProbe"))
        self.start_redis(self.store)
        self.start_redis(pod.address)
        self.wait_for_probes(pod)

    def test_regions_pass_a_drill_and_an_upgrade_while_drained_and_stop_in_time(self) -> None:
        for address in (self.store, *self.addresses.values()):
            self.start_redis(address)
        pods = us_east, _, eu_west = [self.install(region) for region in STANDBYS]
        for pod in pods:
            self.wait_for_probes(pod)
            self.wait_for_readyz(pod, 200)
        us_east.execute("homeward", "check")
        us_east.execute("homeward", "drill", "eu-west", "--sessions=5", "--hold=1s")

        us_east.execute("homeward", "region", "drain", "eu-west", "--reason=upgrade")
        self.wait_for_readyz(eu_west, 503)
        self.wait_for_probes(eu_west)
        self.assertEqual(eu_west.stop(), 0)
        eu_west.start()
        self.wait_for_probes(eu_west)
        self.wait_for_readyz(eu_west, 503)
        eu_west.execute("homeward", "region", "restore", "eu-west")
        self.wait_for_readyz(eu_west, 200)

        # A socket that never leaves by itself makes its node wait the longest.
        client = self.enterContext(socket.create_connection((us_east.address, us_east.port("public")), timeout=5))
        client.sendall(UPGRADE)
        self.assertIn(b" 101 ", client.recv(4096))
        with ThreadPoolExecutor() as pool:
            self.assertEqual(list(pool.map(Pod.stop, pods)), [0, 0, 0])
        self.assertIn(CLOSE_FRAME, self.enterContext(client.makefile("rb")).read())
