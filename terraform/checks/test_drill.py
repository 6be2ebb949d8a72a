"""Applies the drill root to `homeward dev`."""

import json
import os
import subprocess
import time
import tomllib
import unittest
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

from root import Root

HOMEWARD = os.environ["HOMEWARD_BIN"]
# An address of this run's own, so that the usual ports are free.
HOST = f"127.84.{os.getpid() // 250 % 250}.{os.getpid() % 250 + 1}"
ADMIN = f"http://{HOST}:9081"
DRILL = {"region": "us-west", "sessions": 2, "hold": "200ms", "max_recovery": "30s"}

# Dies as a killed drill would: after the drain, and before the restore.
DYING = f"""#!/bin/sh
[ "$1" = drill ] || exec "{HOMEWARD}" "$@"
"{HOMEWARD}" region drain "$2" --url {ADMIN} --wait && echo "died while drained"
exit 137
"""


class Drills(unittest.TestCase):
    token: str

    @classmethod
    def setUpClass(cls) -> None:
        folder = Path(cls.enterClassContext(TemporaryDirectory()))
        log = cls.enterClassContext((folder / "dev.log").open("w"))
        command = [HOMEWARD, "dev", "--host", HOST, "--dir", str(folder)]
        dev = subprocess.Popen(command, cwd=folder, env={"PATH": os.environ["PATH"]}, stdout=log, stderr=log)
        cls.addClassCleanup(dev.wait, 60)
        cls.addClassCleanup(dev.terminate)

        deadline = time.monotonic() + 60
        for port in (8081, 8082, 8083):
            probe = [HOMEWARD, "probe", f"http://{HOST}:{port}/readyz"]
            while subprocess.run(probe, capture_output=True).returncode != 0:
                assert dev.poll() is None and time.monotonic() < deadline, (folder / "dev.log").read_text()
                time.sleep(0.2)
        cls.token = tomllib.loads((folder / "regions.toml").read_text())["secrets"]["admin_token"]

    def setUp(self) -> None:
        self.scratch = Path(self.enterContext(TemporaryDirectory()))
        variables = {"admin_url": ADMIN, "homeward_bin": HOMEWARD}
        self.root = Root(self.scratch, "drill", variables, HOMEWARD_ADMIN_TOKEN=self.token)

    def tearDown(self) -> None:
        self.region("expect")

    def region(self, *words: str) -> None:
        command = [HOMEWARD, "region", *words, "--url", ADMIN]
        done = subprocess.run(command, env=self.root.environment, capture_output=True, text=True, timeout=60)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)

    def reports(self) -> Any:
        request = Request(f"{ADMIN}/admin/drills", headers={"Authorization": f"Bearer {self.token}"})
        with build_opener(ProxyHandler({})).open(request, timeout=10) as answer:
            return json.load(answer)["drills"]

    def test_a_drill_runs_once_for_each_id_and_a_missed_recovery_time_fails_the_apply(self) -> None:
        before = len(self.reports())
        for _ in range(2):
            self.assertIn('passed_drill = "1"', self.root.passes("apply", drill=DRILL | {"id": "1"}))
            self.assertEqual(len(self.reports()), before + 1)

        output = self.root.fails("apply", drill=DRILL | {"id": "2", "max_recovery": "1ns"})
        self.assertIn("recovery took too long", output)
        self.assertEqual(len(self.reports()), before + 2)

    def test_a_drill_that_dies_leaves_no_region_drained(self) -> None:
        dying = self.scratch / "dying"
        dying.write_text(DYING)
        dying.chmod(0o700)
        output = self.root.fails("apply", drill=DRILL | {"id": "1"}, homeward_bin=str(dying))
        self.assertIn("died while drained", output)

    def test_a_change_by_other_means_fails_the_apply_and_is_left_alone(self) -> None:
        self.root.passes("apply")
        self.region("drain", "us-west", "--by", "ada", "--wait")
        self.assertRegex(self.root.fails("apply"), 'us-west is drained.* by "ada"')
        self.root.fails("apply", drill=DRILL | {"id": "1"}, check_routing=False)
        self.region("expect", "--drained", "us-west")

        self.root.passes("apply", drained=["us-west"])
        self.root.passes("apply")
