"""What a site sees when regions are down, hang, or refuse it."""

import sys
from unittest import mock

from django.test import Client, RequestFactory, TestCase
from django.views.debug import ExceptionReporter
from homeward import HomewardError
from homeward.django import SessionStore
from support import KEY, NOWHERE, REAL, FakeRegion, answer, configured, new_user, saved

FAULTS = {
    "503": answer(503, b'{"code":"unavailable","cause":"fenced"}'),
    "a proxy's 410": b'HTTP/1.1 410 Gone\r\n\r\n{"code":"gone"}',
    "half an answer": answer(200, b'{"handle":"x"}')[:-5],
    "not HTTP": b"-ERR unknown command\r\n\r\n",
    "no answer": b"",
}


class Outages(TestCase):
    def setUp(self):
        self.user = new_user()
        self.client = Client(raise_request_exception=False)
        self.client.force_login(self.user)

    def assert_logged_in(self):
        self.assertContains(self.client.get("/"), self.user.username)

    def broken_urls(self):
        return {"down": NOWHERE} | {name: FakeRegion(self, reply, closes=True).url for name, reply in FAULTS.items()}

    def test_the_next_region_answers(self):
        for name, url in self.broken_urls().items():
            with self.subTest(name), configured(URLS=[url, REAL]):
                self.assert_logged_in()

    def test_a_resting_region_is_still_the_last_resort(self):
        region = FakeRegion(self, FAULTS["503"])
        with configured(URLS=[region.url], DISCOVER=False):
            self.client.get("/")
            self.client.get("/")
        self.assertEqual(region.requests, 2)

    def test_neither_an_outage_nor_a_wrong_key_logs_anybody_out(self):
        cases = {name: {"URLS": [url]} for name, url in self.broken_urls().items()} | {"key": {"KEY": "x" * 32}}
        for name, changes in cases.items():
            with self.subTest(name):
                with configured(**changes):
                    for page in (self.client.get("/"), self.client.post("/admin/logout/"), self.client.get("/async/")):
                        self.assertEqual(page.status_code, 500)
                        self.assertNotIn("sessionid", page.cookies)
                self.assert_logged_in()

    def test_a_login_that_fails_leaves_the_visitor_their_cart(self):
        self.client.cookies["sessionid"] = saved(cart=["tea"]).session_key
        with mock.patch("homeward.Backend.start", side_effect=HomewardError):
            page = self.client.post("/admin/login/", {"username": self.user.username, "password": "secret"})
        self.assertEqual(page.status_code, 500)
        self.assertContains(self.client.get("/"), "visitor: tea")

    def test_logs_and_error_reports_hold_no_key_or_id(self):
        def fail():
            try:
                self.client.session.load()
            except HomewardError:
                return ExceptionReporter(RequestFactory().get("/"), *sys.exc_info()).get_traceback_html()

        with configured(URLS=[NOWHERE]), self.assertLogs("homeward", "DEBUG") as logs:
            report = fail()
        self.assertIn("no region of Homeward answered", report)
        for secret in (KEY, self.client.cookies["sessionid"].value):
            self.assertFalse(secret in report + str(logs.output))

    def test_a_logout_that_fails_keeps_the_key_for_another_try(self):
        with configured(URLS=[NOWHERE]):
            session = SessionStore(self.client.session.session_key)
            self.assertRaises(HomewardError, session.flush)
        self.assertFalse(session.is_empty())
