"""The cases that every client of Homeward must pass."""

import json

from django.test import SimpleTestCase
from homeward import Refused, Unavailable
from homeward._http.directory import Directory
from homeward._http.place import Place
from stand_ins import CASES, World, until_quiet
from support import until


class Cases(SimpleTestCase):
    def check_each(self, kind, check):
        for case in CASES[kind]:
            with self.subTest(case["name"]):
                check(case)
            self.doCleanups()

    def test_answers(self):
        self.check_each("answers", self.check_answer)

    def test_hidden_header(self):
        self.check_each("hidden_header", lambda case: self.check_answer(case, is_first=True))
        self.check_each("hidden_header_stories", self.check_story)

    def test_stories(self):
        self.check_each("stories", self.check_story)

    def test_waits(self):
        for case in CASES["waits"]:
            with self.subTest(case["name"]):
                place = Place("http://east.test", case["timeout_ms"] / 1000)
                for milliseconds in case["answers_ms"]:
                    place.took(milliseconds / 1000)
                self.assertAlmostEqual(place.wait_seconds() * 1000, case["wait_ms"])

    def test_lists(self):
        for case in CASES["lists"]:
            with self.subTest(case["name"]):
                directory = Directory(case["configured"], 10, discover=True)
                directory._adopt([{"name": f"r{number}", "url": url} for number, url in enumerate(case["listed"])])
                self.assertEqual([place.url for place in directory.in_order()], case["urls"])

    def check_answer(self, case, *, is_first=False):
        world = World(self)
        client = world.client("east", "west", discover=False)
        if not is_first:
            world.call(client)
            world.servers["east"].paths.clear()
        world.set(east=case)
        if case["verdict"] == "refuse":
            with self.assertRaises(Refused) as caught:
                world.call(client)
            self.assertEqual(caught.exception.problem, json.loads(case["body"]))
        else:
            expected = json.loads(case["body"] or "{}") if case["verdict"] == "accept" else {"by": "west"}
            self.assertEqual(world.call(client), expected)
        self.assertEqual(world.asked, ["east", "west"] if case["verdict"] == "move_on" else ["east"])
        self.assertEqual(world.servers["east"].paths, ["/call"])
        world.set(east="answer")
        world.call(client)
        self.assertEqual(world.asked, ["west" if case["rests"] else "east"])

    def check_story(self, story):
        world = World(self)
        client = world.client(*story["configured"], discover=story.get("discover", True))
        for step in story["steps"]:
            match step:
                case {"set": modes}:
                    world.set(**modes)
                case {"call": expected}:
                    self.check_call(world, client, expected)
                case {"await": "list"}:
                    until_quiet()
                case {"await": "end of rests"}:
                    for place in client._directory.places:
                        place.probe_at = place.probe_at and 0
                case {"await": "probe of geo"}:
                    until(lambda: "/readyz" in world.servers["geo"].paths)
                    if world.servers["geo"].mode != "hang":
                        until_quiet()
                case _:
                    self.fail(f"unknown step: {step}")
        if not story.get("discover", True):
            until_quiet()
            self.assertFalse(any("/regions" in server.paths for server in world.servers.values()))

    def check_call(self, world, client, expected):
        try:
            outcome = {"answered_by": world.call(client)["by"], "retry_after": None}
        except Unavailable as error:
            outcome = {"answered_by": None, "retry_after": error.retry_after}
        self.assertEqual({"asked": world.asked, **outcome}, {"retry_after": None, **expected})
