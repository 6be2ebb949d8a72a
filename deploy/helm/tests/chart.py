"""Runs Helm on the packaged chart."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import yaml

Manifest = dict[str, Any]

ROOT = Path(__file__).resolve().parents[3]
CONFIG = (ROOT / "deploy/compose/regions.toml").read_text()
EVERYTHING: Manifest = yaml.safe_load(Path(__file__).with_name("everything.yaml").read_text())
REQUIRED = {"region": "eu-west", "image": "homeward:test", "existingSecret": "homeward"}
OLDEST_KUBERNETES, NEWEST_KUBERNETES = "1.27", "1.37"


class HelmError(Exception):
    pass


def helm(command: list[str], values: Manifest, config: str | bytes) -> str:
    with tempfile.TemporaryDirectory() as folder:
        values_file, config_file = Path(folder, "values.json"), Path(folder, "regions.toml")
        values_file.write_text(json.dumps(REQUIRED | values))
        config_file.write_bytes(config.encode() if isinstance(config, str) else config)
        inputs = [f"--values={values_file}", f"--set-file=config={config_file}", f"--kube-version={OLDEST_KUBERNETES}"]
        done = subprocess.run(["helm", *command, os.environ["CHART"], *inputs], capture_output=True, text=True)
    if done.returncode != 0:
        raise HelmError(done.stderr + done.stdout)
    return done.stdout


def render(values: Manifest, config: str | bytes = CONFIG, release: str = "homeward") -> list[Manifest]:
    return [manifest for manifest in yaml.safe_load_all(helm(["template", release], values, config)) if manifest]


def only(kind: str, manifests: list[Manifest]) -> Manifest:
    (found,) = (manifest for manifest in manifests if manifest["kind"] == kind)
    return found


def pod_template(manifests: list[Manifest]) -> Manifest:
    template: Manifest = only("Deployment", manifests)["spec"]["template"]
    return template
