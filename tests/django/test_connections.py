"""The HTTP layer: reuse, framing, TLS, threads and forks."""

import os
import ssl
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

from django.test import SimpleTestCase
from homeward import Unavailable
from homeward._http import Regions
from homeward.django import SessionStore
from support import HOST, FakeRegion, answer, saved

HEAD = b"HTTP/1.1 200 OK\r\nHomeward-Region: us-east\r\n"
FINE = answer(200, b'{"a":1}')


class Connections(SimpleTestCase):
    def ask_thrice(self, region):
        regions = Regions([region.url], 5, discover=False)
        self.assertEqual([regions.call("GET", "/", "") for _ in range(3)], [{"a": 1}] * 3)

    def test_one_is_reused(self):
        chunked = HEAD + b'Transfer-Encoding: chunked\r\n\r\n3;x\r\n{"a\r\n4\r\n":1}\r\n0\r\nT: 1\r\n\r\n'
        for reply in (FINE, chunked, b"HTTP/1.1 103 Early Hints\r\n\r\n" + FINE):
            region = FakeRegion(self, reply)
            self.ask_thrice(region)
            self.assertEqual(region.connections, 1)

    def test_a_stale_one_is_replaced(self):
        self.ask_thrice(FakeRegion(self, FINE, closes=True))

    def test_an_answer_may_end_with_its_connection(self):
        self.ask_thrice(FakeRegion(self, HEAD + b'\r\n{"a":1}', closes=True))

    def test_a_surplus_answer_never_reaches_the_next_request(self):
        self.ask_thrice(FakeRegion(self, FINE + answer(200, b'{"a":2}')))

    def test_https_needs_a_trusted_certificate(self):
        folder = self.enterContext(tempfile.TemporaryDirectory())
        make = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -keyout key -out cert -addext"
        subprocess.run([*make.split(), f"subjectAltName=IP:{HOST}"], cwd=folder, check=True, capture_output=True)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(f"{folder}/cert", f"{folder}/key")
        region = FakeRegion(self, FINE, closes=True, tls=tls)
        with self.assertRaisesMessage(Unavailable, "CERTIFICATE_VERIFY_FAILED"):
            self.ask_thrice(region)
        with mock.patch.dict(os.environ, SSL_CERT_FILE=f"{folder}/cert"):
            self.ask_thrice(region)

    def test_threads_get_their_own_sessions(self):
        def work(number):
            key = saved(number=number).session_key
            return {SessionStore(key)["number"] for _ in range(25)}

        with ThreadPoolExecutor(8) as threads:
            self.assertEqual(list(threads.map(work, range(8))), [{number} for number in range(8)])

    def test_a_forked_child_leaves_its_parents_connection_alone(self):
        region = FakeRegion(self, FINE)
        regions = Regions([region.url], 5, discover=False)
        regions.call("GET", "/", "")
        if (child := os.fork()) == 0:
            try:
                regions.call("GET", "/", "")
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        regions.call("GET", "/", "")
        self.assertEqual((region.requests, region.connections), (3, 2))
