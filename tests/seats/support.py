"""What the seat client's tests share: a licence for each, and a server of the licensee's own."""

import atexit
import json
import logging
import secrets
import tempfile
import threading
import unittest
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from deployment import Deployment, bearer, send
from homeward.seats import Seat

FORWARDED = ("Authorization", "Homeward-Session", "Idempotency-Key")

logging.getLogger("homeward").addHandler(logging.NullHandler())


@cache
def shared_deployment():
    deployment = Deployment()
    atexit.register(deployment.close)
    deployment.start()
    return deployment


class SeatTest(unittest.TestCase):
    """Each test has a new licence with one seat."""

    def deploy(self):
        return shared_deployment()

    def setUp(self):
        self.dev = self.deploy()
        self.licence = secrets.token_hex(8)
        self.token = self.new_token()
        self.file = Path(self.enterContext(tempfile.TemporaryDirectory())) / "seat.json"
        self.lost, self.regained = [], threading.Event()

    def new_token(self, **claims):
        return self.dev.control("token", {"sub": "ann", "license": self.licence, **claims})["token"]

    def seat(self, machine="laptop", *urls, **options):
        usual = {
            "token": self.token,
            "keys": self.dev.keys,
            "licence": self.licence,
            "on_lost": self.lost.append,
            "on_regained": self.regained.set,
        }
        seat = Seat(urls or [self.dev.us], machine=machine, **usual | options)
        self.addCleanup(seat.close)
        return seat

    def holders(self, url=None, policy="seats"):
        status, page = send("GET", f"{url or self.dev.us}/sessions?policy={policy}", None, bearer(self.token))
        self.assertEqual(status, 200)
        return page["sessions"]

    def handles(self, *where):
        return [holder["handle"] for holder in self.holders(*where)]

    def revoke(self):
        self.assertEqual(send("DELETE", f"{self.dev.us}/sessions?policy=seats", None, bearer(self.token))[0], 204)

    def forward(self, path, body, headers):
        return send("POST", self.dev.us + path, body, headers)


class Stub(ThreadingHTTPServer):
    """Answers with what `reply(path, body, headers)` gives: a status and its JSON. It lists no regions."""

    def __init__(self, test, reply):
        super().__init__((test.dev.host, 0), _Handler)
        self.reply, self.retry_after = reply, None
        self.url = f"http://{test.dev.host}:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        test.addCleanup(self.server_close)
        test.addCleanup(self.shutdown)

    def server_bind(self):
        # The base class would look the address's name up.
        self.socket.bind(self.server_address)
        self.server_address = self.socket.getsockname()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        headers = {name: self.headers[name] for name in FORWARDED if name in self.headers}
        status, answer = self.server.reply(self.path, body, headers)
        self.send_response(status)
        self.send_header("Homeward-Region", "us-east")
        if status == 503 and self.server.retry_after:
            self.send_header("Retry-After", str(self.server.retry_after))
        self.end_headers()
        if answer is not None:
            self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass
