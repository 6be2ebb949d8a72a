"""What the shared cases leave open: threads, hangs below HTTP, the list's upkeep, and real regions."""

import socket
import threading
import time
from unittest import mock

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.test import SimpleTestCase
from homeward import Refused, Unavailable
from homeward._http import Regions
from homeward._http.directory import Directory
from homeward._http.place import Place
from homeward.django import SessionStore
from stand_ins import World, until_quiet
from support import HOST, REAL, backend, configured, late_copies, saved

HELD = {"status": 204, "headers": {"Homeward-Region": "us-east", "Homeward-Held": "3000"}, "body": ""}


def seconds_later(seconds):
    return mock.patch("homeward._http.directory.time", monotonic=lambda: time.monotonic() + seconds)


class WithStandIns(SimpleTestCase):
    def setUp(self):
        self.world = World(self)
        self.east, self.west = self.world.servers["east"], self.world.servers["west"]

    def connected(self, *names, **options):
        client = self.world.client(*names, **options)
        self.world.call(client)
        until_quiet()
        return client

    def hanging_look_up(self, server):
        """Gives an event that ends it, and that is set if it gives up."""
        over, real = threading.Event(), socket.getaddrinfo

        def look_up(host, port, *rest):
            if port == server.server_address[1]:
                over.wait(10)
                over.set()
            return real(host, port, *rest)

        self.enterContext(mock.patch("socket.getaddrinfo", look_up))
        self.addCleanup(over.set)
        return over


class Threads(WithStandIns):
    def test_a_healthy_call_on_a_kept_connection_starts_none(self):
        client = self.connected("geo")
        with mock.patch("threading.Thread") as thread:
            self.assertEqual(self.world.call(client), {"by": "geo"})
        thread.assert_not_called()

    def test_a_call_works_when_none_can_be_started(self):
        with mock.patch("homeward._http.threads.threading") as threads:
            threads.Thread().start.side_effect = RuntimeError
            self.assertEqual(self.world.call(self.world.client("geo")), {"by": "geo"})

    def test_one_that_has_lost_does_not_wait_for_its_answer(self):
        self.world.set(east="hang")
        self.assertEqual(self.world.call(self.world.client("east", "west", timeout=60)), {"by": "west"})
        until_quiet()


class Hangs(WithStandIns):
    def test_a_look_up_is_passed_and_its_request_is_never_sent(self):
        over = self.hanging_look_up(self.east)
        self.assertEqual(self.world.call(self.world.client("east", "west", timeout=60)), {"by": "west"})
        over.set()
        until_quiet()
        self.assertEqual(self.east.paths, [])

    def test_a_look_up_counts_towards_the_timeout(self):
        over = self.hanging_look_up(self.east)
        with self.assertRaisesMessage(Unavailable, "timed out"):
            self.world.call(self.world.client("east", timeout=0.2))
        self.assertFalse(over.is_set())

    def test_a_handshake_is_passed(self):
        silent = self.enterContext(socket.create_server((HOST, 0)))
        client = Regions([f"https://{HOST}:{silent.getsockname()[1]}", self.west.url], 10, discover=False)
        with mock.patch("homeward._http.pool.CONNECT_SECONDS", 10), self.assertLogs("homeward") as logs:
            self.assertEqual(self.world.call(client), {"by": "west"})
        self.assertIn("silent until another answered", logs.output[0])

    def test_half_an_answer_is_passed(self):
        client = self.connected("east", "west")
        self.world.set(east="halfway")
        self.assertEqual(self.world.call(client), {"by": "west"})

    def test_half_an_answer_is_completed_on_another_thread(self):
        client = self.connected("east", discover=False)
        self.world.set(east="halfway")
        self.assertEqual((self.world.call(client), self.world.asked), ({"by": "east"}, ["east"]))


class Answers(WithStandIns):
    def test_one_that_lacks_what_is_needed_moves_on_without_a_rest(self):
        client = self.world.client("east", "west", discover=False)
        self.world.set(east=HELD)
        for _ in range(2):
            self.assertEqual(self.world.call(client, needs="by"), {"by": "west"})
            self.assertEqual(self.world.asked, ["east", "west"])

    def test_one_that_was_held_leaves_the_usual_time_alone(self):
        for mode, samples in ((HELD, 0), ("answer", 1)):
            self.world.set(east=mode)
            with mock.patch("homeward._http.place.Place.took") as took:
                self.connected("east", discover=False)
            self.assertEqual(took.call_count, samples)


class Lists(WithStandIns):
    def lists_after(self, client, seconds):
        self.east.paths.clear()
        with seconds_later(seconds):
            self.world.call(client)
            until_quiet()
        return "/regions" in self.east.paths

    def test_one_is_kept_for_ten_minutes_and_through_a_failed_try(self):
        client = self.connected("east")
        self.world.listing = 503, {"code": "unavailable"}
        self.assertEqual([self.lists_after(client, each) for each in (500, 600, 601, 610)], [False, True, False, True])
        self.world.set(east="reset")
        self.assertEqual(self.world.call(client), {"by": "west"})

    def test_an_earlier_release_has_an_empty_one(self):
        client = self.connected("east")
        self.world.listing = 404, {"code": "not_found"}
        self.assertEqual([self.lists_after(client, each) for each in (600, 700)], [True, False])
        self.world.set(east="reset")
        self.assertRaises(Unavailable, self.world.call, client)

    def test_a_long_or_odd_one_is_cut_down(self):
        directory = Directory(["http://geo.test"], 10, discover=True)
        directory._adopt([7, {}, *({"url": f"http://r{number}.test"} for number in range(50))])
        self.assertEqual(len(directory.places), 1 + 32)


class Rests(SimpleTestCase):
    def test_clients_that_left_together_return_over_ten_seconds(self):
        place, rests = Place("http://east.test", 10), []
        for _ in range(1000):
            place.rest()
            rests.append(place.probe_at - time.monotonic())
        self.assertAlmostEqual(sum(seconds < 10 for seconds in rests), 500, delta=200)
        self.assertLessEqual(max(rests), 15)


class RealRegions(SimpleTestCase):
    def test_a_site_that_knows_one_learns_the_others_unless_told_not_to(self):
        everywhere = {region["url"] for region in settings.DEV["regions"].values()}
        for changes, known in (({}, everywhere), ({"DISCOVER": False}, {REAL})):
            with configured(URLS=[REAL], **changes):
                directory = saved()._backend._regions._directory
                until_quiet()
            self.assertEqual({place.url for place in directory.places}, known)

    def test_a_login_that_is_sent_twice_makes_one_session(self):
        with late_copies() as copies:
            started = backend.start(owner="doubled")
        self.assertEqual(copies[0]()["session_id"], started.session_id)
        self.assertEqual(len(backend.list_sessions("doubled").sessions), 1)
        self.assertNotEqual(backend.start(owner="doubled").session_id, started.session_id)

    def test_a_late_copy_of_a_logout_everywhere_spares_a_later_login(self):
        with late_copies() as copies:
            backend.end_all("returning")
        later = saved(**{SESSION_KEY: "returning"})
        copies[0]()
        self.assertIsNotNone(backend.read(later.session_key))

    def test_a_late_copy_of_a_save_undoes_no_later_one(self):
        session = saved(step=0)
        for step in (1, 2):
            with late_copies() as copies:
                session["step"] = step
                session.save()
            self.assertEqual(len(copies), 1)
            session = SessionStore(session.session_key)
            session["step"] = "later"
            session.save()
            with self.assertRaisesMessage(Refused, "revision_changed"):
                copies[0]()
            self.assertEqual(SessionStore(session.session_key)["step"], "later")

    def test_the_last_of_two_saves_wins(self):
        first = saved(by="nobody")
        second = SessionStore(first.session_key)
        first["by"], second["by"] = "first", "second"
        first.save()
        second.save()
        self.assertEqual(SessionStore(first.session_key)["by"], "second")
