"""Data, owners and lifetimes."""

import pickle
import time
from datetime import timedelta
from decimal import Decimal
from unittest import mock

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.contrib.sessions.backends.base import CreateError, UpdateError
from django.test import SimpleTestCase, override_settings
from homeward import Refused
from homeward.django import SessionStore
from support import backend, configured, recorded_calls, saved, until


class PickleSerializer:
    dumps, loads = staticmethod(pickle.dumps), staticmethod(pickle.loads)


def seconds_later(seconds):
    return mock.patch("homeward.django.store.time", time=lambda: time.time() + seconds)


class Data(SimpleTestCase):
    def test_it_comes_back_exactly_in_another_region(self):
        data = {"none": None, "deep": {"z": None, "a": [[], {}]}, "big": 2**70, "one": 1.0, "text": "é\0\ud800😀"}
        key = saved(**data).session_key
        with configured(URLS=settings.HOMEWARD["URLS"][1:]):
            self.assertEqual(repr(SessionStore(key).load()), repr(data))

    def test_the_configured_serializer_is_used(self):
        data = {"price": Decimal("1.10"), "raw": bytes(range(256))}
        with override_settings(SESSION_SERIALIZER="test_store.PickleSerializer"):
            key = saved(**data).session_key
            self.assertEqual(SessionStore(key).load(), data)
        self.assertEqual(SessionStore(key).load(), {})

    def test_too_much_is_refused_and_the_rest_stays(self):
        session = saved(text="x" * 47_000)
        session["text"] = "x" * 50_000
        with self.assertRaisesMessage(Refused, "too_large"):
            session.save()
        self.assertEqual(len(SessionStore(session.session_key)["text"]), 47_000)

    def test_a_session_of_another_app_or_policy_is_no_session(self):
        self.assertFalse(SessionStore().exists(backend.start(private={SESSION_KEY: "1"}).session_id))
        key = saved().session_key
        with configured(POLICY="other"):
            self.assertFalse(SessionStore().exists(key))

    def test_must_create_does_not_overwrite(self):
        with self.assertRaises(CreateError):
            saved().save(must_create=True)


class Owners(SimpleTestCase):
    def test_each_change_of_user_is_a_new_id_and_ends_the_old_one(self):
        session = saved(cart=["tea"])
        self.assertIsNone(backend.read(session.session_key).owner)
        for user in ("ann", "bob/é ?", None):
            old = session.session_key
            session = SessionStore(old)
            session[SESSION_KEY] = user
            session.save()
            self.assertIsNone(backend.read(old))
            self.assertEqual(backend.read(session.session_key).owner, user)
            self.assertEqual(SessionStore(session.session_key)["cart"], ["tea"])

    def test_clearing_an_unread_session_takes_it_from_its_owner(self):
        session = SessionStore(saved(**{SESSION_KEY: "cleared"}).session_key)
        session.clear()
        session.save()
        self.assertEqual(backend.list_sessions("cleared").sessions, [])

    def test_a_new_key_does_not_undo_a_logout(self):
        session = saved(**{SESSION_KEY: "cycled"})
        backend.end_all("cycled")
        session.cycle_key()
        with self.assertRaises(UpdateError):
            session.save()

    def test_a_login_that_is_sent_twice_works_twice(self):
        key = saved(cart=["tea"]).session_key
        both = [SessionStore(key), SessionStore(key)]
        for session in both:
            session.cycle_key()
        for session in both:
            session[SESSION_KEY] = "twice"
            session.save()
            self.assertEqual(backend.read(session.session_key).owner, "twice")

    def test_the_details_of_a_login_outlast_a_new_key_but_not_a_new_user(self):
        session = saved(**{SESSION_KEY: "described"})
        session.describe(sid="s-1", device_name="Firefox", client_address="192.0.2.7")
        session.save()
        session = SessionStore(session.session_key)
        with recorded_calls() as calls:
            session.cycle_key()
            session.save()
            session[SESSION_KEY] = "next"
            session.save()
        self.assertEqual([fields.get("sid") for method, fields in calls if method == "POST"], ["s-1", None])

    def test_odd_headers_do_not_stop_a_login(self):
        session = saved(**{SESSION_KEY: "odd"})
        session.describe(device_name="a\0\n\udcff" + "é" * 500, client_address="unknown")
        session.save()
        [listed] = backend.list_sessions("odd").sessions
        self.assertEqual((listed.device_name, listed.network), ("a" + "é" * 127, None))


class Lifetimes(SimpleTestCase):
    @override_settings(SESSION_COOKIE_AGE=5000)
    def test_homeward_is_given_djangos_lifetime(self):
        session = saved()
        for expiry, seconds in ((None, 5000), (300, 300), (0, 5000), (timedelta(days=3), 3 * 86400)):
            session.set_expiry(expiry)
            session.save()
            self.assertAlmostEqual(backend.read(session.session_key).ttl_seconds, seconds, delta=2)

    @override_settings(SESSION_COOKIE_AGE=100)
    def test_a_save_extends_a_session_and_a_read_does_not(self):
        read, written = saved(), saved()
        with seconds_later(60):
            self.assertTrue(read.exists(read.session_key))
            written.save()
        with seconds_later(120):
            self.assertFalse(read.exists(read.session_key))
            self.assertTrue(written.exists(written.session_key))
        self.assertIsNone(backend.read(read.session_key))

    @override_settings(SESSION_COOKIE_AGE=2)
    def test_homeward_ends_an_idle_session_by_itself(self):
        saved(**{SESSION_KEY: "idle"})
        until(lambda: not backend.list_sessions("idle").sessions)

    @override_settings(SESSION_COOKIE_AGE=365 * 86400)
    def test_a_lifetime_that_the_policy_cuts_is_logged_once(self):
        with self.assertLogs("homeward") as logs:
            saved()
            saved()
        self.assertEqual(["max_ttl" in line for line in logs.output], [True])
