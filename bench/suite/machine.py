"""The hardware, software and settings that the figures belong to."""

import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

from .options import Options
from .redis import redis_program


def version(*command: str) -> str | None:
    if not shutil.which(command[0]):
        return None
    said = subprocess.run(command, capture_output=True, text=True, timeout=30, check=False)
    found = re.search(r"\d+\.\d+\.\d+", said.stdout + said.stderr)
    return found[0] if found else None


def describe(options: Options) -> dict[str, str]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    versions = {
        "Linux": platform.release().split("-")[0],
        "Homeward": version(str(options.binary), "--version"),
        redis_program(): version(redis_program(), "--version"),
        "wrk": version("wrk", "--version"),
        # webdis has no flag for it.
        "webdis": version("dpkg-query", "--show", "webdis"),
        "nginx": version("nginx", "-v"),
    }
    cores = len(os.sched_getaffinity(0))
    described = {
        "Hardware": f"{model[1] if model else platform.machine()}, {cores} cores shared by all, {memory:.0f} GiB",
        "Software": ", ".join(f"{name} {number}" for name, number in versions.items() if number),
        "Settings": f"--rounds {options.rounds} --seconds {options.seconds} --workers {options.workers}",
        "Load average before the run": f"{os.getloadavg()[0]:.2f}",
    }
    if options.quick:
        described["Smoke test"] = "the sizes are far below those of the targets, so the figures mean nothing"
    return described
