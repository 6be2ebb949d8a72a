"""Small HTTP servers that stand in for the regions of tests/clients/cases.json."""

import json
import socket
import struct
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer

from homeward._http import Regions
from support import HOST, until

CASES = json.loads((Path(__file__).parents[1] / "clients/cases.json").read_text())
LATE_SECONDS = 1.5


def until_quiet():
    """Waits for the clients' background work, which ends only when its server answers or it is dropped."""
    until(lambda: not any(thread.name == "homeward-request" for thread in threading.enumerate()))


class World:
    def __init__(self, test):
        self.asked = []
        self.servers = {name: StandIn(test, self, name, region) for name, region in CASES["servers"].items()}
        listed = [{"name": each.region, "url": each.url} for name, each in self.servers.items() if name != "geo"]
        self.listing = 200, {"regions": listed}
        test.addCleanup(until_quiet)
        test.addCleanup(self.set, **dict.fromkeys(self.servers, "reset"))

    def client(self, *names, timeout=10, **options):
        return Regions([self.servers[name].url for name in names], timeout, **options)

    def set(self, **modes):
        for name, mode in modes.items():
            self.servers[name].mode = mode
            if mode == "reset":
                self.servers[name].cut_connections()

    def call(self, client, **options):
        self.asked = []
        return client.call("GET", "/call", "", **options)


class StandIn(ThreadingTCPServer):
    """`mode` is one of the stories', "halfway", or one of the answers."""

    daemon_threads = True

    def __init__(self, test, world, name, region):
        super().__init__((HOST, 0), _Handler)
        self.world, self.name, self.region = world, name, region
        self.mode, self.paths, self.connections = "answer", [], []
        self.url = f"http://{HOST}:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        test.addCleanup(self.server_close)
        test.addCleanup(self.shutdown)

    def cut_connections(self):
        """As a killed process does. The client finds its kept one closed, and asks on a new one."""
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        self.server.connections.append(self.connection)
        with suppress(OSError):
            super().handle()

    def do_GET(self):
        server, mode = self.server, self.server.mode
        server.paths.append(self.path)
        if self.path not in ("/regions", "/readyz"):
            server.world.asked.append(server.name)
        if isinstance(mode, dict):
            self.wfile.write(_encode(mode["status"], mode["headers"], mode["body"]))
        elif mode in ("hang", "reset"):
            while server.mode == "hang":
                time.sleep(0.02)
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
            self.close_connection = True
        else:
            reply = self.reply(mode)
            sent = {"late": 0, "halfway": len(reply) - 3}.get(mode, len(reply))
            self.wfile.write(reply[:sent])
            if reply[sent:]:
                time.sleep(LATE_SECONDS)
                self.wfile.write(reply[sent:])

    def reply(self, mode):
        headers = {} if mode == "hide" else {"Homeward-Region": self.server.region}
        if mode.startswith("503"):
            return _encode(503, headers | {"Retry-After": mode.split()[2]}, '{"code": "unavailable"}')
        status, body = self.server.world.listing if self.path == "/regions" else (200, {"by": self.server.name})
        return _encode(status, headers, json.dumps(body))


def _encode(status, headers, body):
    lines = "".join(f"{name}: {value}\r\n" for name, value in {**headers, "Content-Length": len(body)}.items())
    return f"HTTP/1.1 {status} X\r\n{lines}\r\n{body}".encode()
