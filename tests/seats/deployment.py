"""Real nodes for the seat client's tests: `homeward dev`, on a loopback address of its own."""

import json
import os
import random
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

BINARY = os.environ["HOMEWARD_BIN"]
OLD_KEY, NEW_KEY = "old-" * 8, "new-" * 8
TTL = 3
SETTINGS = {
    "SECRETS__CERTIFICATE_KEYS": OLD_KEY,
    "POLICIES__SEATS__DEFAULT_LIMIT": "1",
    "POLICIES__SEATS__HEARTBEAT": "1s",
    "POLICIES__SEATS__TTL": f"{TTL}s",
    "POLICIES__SEATS__QUEUE": "true",
    "POLICIES__SEATS__QUEUE_TIMEOUT": "4s",
    "POLICIES__SEATS__MAX_BORROW": "14d",
    "POLICIES__SEATS__OVERAGE__TEAM": "1",
    "POLICIES__SEATS__PLANS__TEAM": "1",
    "POLICIES__STRICT__OWNER_CLAIM": "license",
    "POLICIES__STRICT__DEFAULT_LIMIT": "1",
    "POLICIES__STRICT__CERTIFICATES": "true",
    "POLICIES__STRICT__REQUIRE_TOKEN": "true",
}
_opener = build_opener(ProxyHandler({}))


def new_host():
    return "127." + ".".join(str(random.randint(1, 250)) for _ in range(3))


def until(holds):
    deadline = time.monotonic() + 20
    while not holds():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)


def send(method, url, body=None, headers=None):
    """Gives the status and the JSON, also of an error."""
    data = None if body is None else json.dumps(body).encode()
    request = Request(url, data, {"Content-Type": "application/json", **(headers or {})}, method=method)
    try:
        answer = _opener.open(request, timeout=20)
    except HTTPError as error:
        answer = error
    with answer:
        is_json = "json" in answer.headers.get("Content-Type", "")
        return answer.status, json.load(answer) if is_json else None


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def public_keys(url):
    return [key["x"] for key in send("GET", f"{url}/.well-known/jwks.json")[1]["keys"]]


@contextmanager
def running(*arguments, **settings):
    environment = {f"HOMEWARD__{name}": value for name, value in {**SETTINGS, **settings}.items()}
    with subprocess.Popen([BINARY, *arguments], env={**os.environ, **environment}, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.terminate()


class Deployment(ExitStack):
    def start(self):
        self.host = new_host()
        folder = self.enter_context(tempfile.TemporaryDirectory())
        dev = self.enter_context(running("dev", "--json", "--host", self.host, "--dir", folder))
        # It prints its line when it is ready, or gives up after a minute.
        self._facts = json.loads(dev.stdout.readline())
        self.us, self.west, self.eu = (
            self._facts["regions"][name]["url"] for name in ("us-east", "us-west", "eu-west")
        )
        self.nowhere = f"http://{self.host}:8089"
        self.keys = public_keys(self.us)

    def control(self, path, body=None):
        status, answer = send("POST", f"http://{self.host}:9080/dev/{path}", body, bearer(self._facts["admin_token"]))
        assert status < 300, answer
        return answer

    @contextmanager
    def second_node(self, **settings):
        """Another node of us-east, as in the middle of a change of settings."""
        url = f"http://{self.host}:8084"
        settings |= {
            "REGIONS__US_EAST__LISTEN": f"{self.host}:8084",
            "REGIONS__US_EAST__INTERNAL_LISTEN": f"{self.host}:9084",
            "SERVER__SHUTDOWN_DELAY": "0s",
        }

        def is_ready():
            with suppress(OSError):
                return send("GET", f"{url}/readyz")[0] == 200

        with running("serve", "--config", self._facts["config"], "--region", "us-east", **settings):
            until(is_ready)
            yield url
