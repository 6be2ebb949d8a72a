"""A stock project's pages, through its middleware."""

import json
import os
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from django.contrib.auth import SESSION_KEY
from django.contrib.auth.models import AnonymousUser
from django.core.management import call_command
from django.test import Client, TestCase
from homeward.django import SessionStore, end_session, list_sessions, log_out_everywhere
from support import backend, new_user, recorded_calls, saved


class Site(TestCase):
    def setUp(self):
        self.user = new_user()
        self.credentials = {"username": self.user.username, "password": "secret"}

    def key(self):
        return self.client.cookies["sessionid"].value

    def browser(self):
        client = Client()
        client.force_login(self.user)
        return client

    def test_a_page_that_stores_nothing_makes_no_call(self):
        with recorded_calls() as calls:
            self.assertNotIn("sessionid", self.client.get("/").cookies)
        self.assertEqual(calls, [])

    def test_a_login_is_one_start_that_keeps_the_cart(self):
        self.client.post("/add/", {"item": "tea"})
        planted = self.key()
        with recorded_calls() as calls:
            self.client.post("/admin/login/", self.credentials)
        self.assertEqual([method for method, _ in calls], ["GET", "POST"])
        self.assertIsNone(backend.read(planted))
        self.assertEqual(backend.read(self.key()).owner, str(self.user.pk))
        self.assertContains(self.client.get("/"), f"{self.user.username}: tea")

    def test_the_admin_site_logs_in_changes_a_password_and_logs_out(self):
        self.assertRedirects(self.client.post("/admin/login/?next=/admin/", self.credentials), "/admin/")
        before = self.key()
        change = {"old_password": "secret", "new_password1": "a longer phrase", "new_password2": "a longer phrase"}
        self.assertRedirects(self.client.post("/admin/password_change/", change), "/admin/password_change/done/")
        self.assertIsNone(backend.read(before))
        self.assertEqual(len(list_sessions(self.user).sessions), 1)
        self.client.post("/admin/logout/")
        self.assertEqual(list_sessions(self.user).sessions, [])
        self.assertEqual(self.client.get("/admin/").status_code, 302)

    async def test_async_views_log_in_and_out(self):
        await self.async_client.post("/async/", {"item": "tea"})
        await self.async_client.post("/async/", self.credentials)
        key = self.async_client.cookies["sessionid"].value
        self.assertEqual(backend.read(key).owner, str(self.user.pk))
        self.assertEqual((await self.async_client.get("/async/")).json(), {"user": self.user.username, "cart": ["tea"]})
        await self.async_client.post("/async/", {"logout": "yes"})
        self.assertIsNone(backend.read(key))

    def test_the_id_of_a_policy_that_the_key_lacks_is_no_session(self):
        dev = json.loads(Path(os.environ["DEV_JSON"]).read_text())
        url, token = dev["regions"]["us-east"]["url"], {"Authorization": f"Bearer {dev['token']}"}
        with build_opener(ProxyHandler({})).open(Request(f"{url}/sessions", b'{"device_id":"tv"}', token)) as answer:
            cookie = f"sessionid={json.load(answer)['session_id']}"
        self.assertContains(Client().get("/", HTTP_COOKIE=cookie), "visitor: nothing")

    def test_a_garbage_cookie_is_no_session(self):
        real = saved(cart=["tea"]).session_key
        injected = f'"{real}\\015\\012X: y"'
        for cookie in (
            injected,
            real[:-4],
            "\xff\xfe" * 8,
            "a b c d e f",
            '"\\000\\000abcdefgh"',
            "a" * 900,
            "a" * 70_000,
        ):
            with self.subTest(cookie=cookie[:20]):
                header = {"HTTP_COOKIE": f"sessionid={cookie}"}
                self.assertContains(Client().get("/", **header), "visitor: nothing")
                self.assertEqual(Client().post("/admin/login/", self.credentials, **header).status_code, 302)
                SessionStore(cookie).flush()

    def test_a_user_can_end_one_session_the_others_or_all(self):
        here, phone, laptop = browsers = [self.browser() for _ in range(3)]

        def logged_in():
            return [browser.get("/admin/").status_code == 200 for browser in browsers]

        end_session(new_user(), laptop.session.handle)
        end_session(self.user, phone.session.handle)
        self.assertEqual(logged_in(), [True, False, True])
        log_out_everywhere(self.user, keep=here.session)
        self.assertEqual(logged_in(), [True, False, False])
        log_out_everywhere(self.user)
        self.assertEqual(logged_in(), [False, False, False])

    def test_a_listing_has_every_page(self):
        handles = [saved(**{SESSION_KEY: str(self.user.pk)}).handle for _ in range(101)]
        with recorded_calls() as calls:
            self.assertCountEqual([each.handle for each in list_sessions(self.user).sessions], handles)
        self.assertGreater(len(calls), 1)

    def test_an_anonymous_user_cannot_be_logged_out(self):
        with self.assertRaises(ValueError):
            log_out_everywhere(AnonymousUser())

    def test_clearsessions_can_stay_in_cron(self):
        call_command("clearsessions")
