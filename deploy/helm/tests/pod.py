"""Does for a rendered pod what a kubelet would, with a plain process in place of the container."""

import http.client
import os
import subprocess
import time
from pathlib import Path

from chart import Manifest, only, pod_template

Secrets = dict[str, dict[str, str]]

HOMEWARD = Path(os.environ["HOMEWARD_BIN"])


class Pod:
    def __init__(self, manifests: list[Manifest], secrets: Secrets, address: str, folder: Path) -> None:
        self.address = address
        self.spec = pod_template(manifests)["spec"]
        (self.container,) = self.spec["containers"]
        self.log = folder / "log"

        (mount,) = self.container["volumeMounts"]
        (volume,) = (volume for volume in self.spec["volumes"] if volume["name"] == mount["name"])
        config = only("ConfigMap", manifests)
        sources = {"secret": secrets, "configMap": {config["metadata"]["name"]: config["data"]}}
        folder.mkdir()
        for source in volume["projected"]["sources"]:
            ((kind, reference),) = source.items()
            for name, text in sources[kind][reference["name"]].items():
                (folder / name).write_text(text)

        self.environment: dict[str, str] = {}
        for source in self.container["envFrom"]:
            self.environment |= secrets[source["secretRef"]["name"]]
        for variable in self.container["env"]:
            self.environment[variable["name"]] = variable["value"].replace(mount["mountPath"], str(folder))

    def start(self) -> None:
        command = self.container["command"] + self.container["args"]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(locate(command), env=self.environment, stdout=log, stderr=log)

    def execute(self, *command: str) -> None:
        """Like `kubectl exec`. Fails with the command's output."""
        done = subprocess.run(locate(list(command)), env=self.environment, capture_output=True, text=True, timeout=90)
        if done.returncode != 0:
            raise AssertionError(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")

    def port(self, name: str) -> int:
        return next(int(port["containerPort"]) for port in self.container["ports"] if port["name"] == name)

    def status(self, port: str, path: str, timeout: float = 5) -> int | None:
        connection = http.client.HTTPConnection(self.address, self.port(port), timeout=timeout)
        try:
            connection.request("GET", path)
            return connection.getresponse().status
        except OSError:
            return None
        finally:
            connection.close()

    def passes(self, probe: str) -> bool:
        request, timeout = self.container[probe]["httpGet"], self.container[probe]["timeoutSeconds"]
        return self.status(request["port"], request["path"], timeout) == 200

    def stop(self) -> int:
        """Runs preStop and sends SIGTERM. Gives the exit status, or fails when the grace period is over."""
        deadline = time.monotonic() + self.spec["terminationGracePeriodSeconds"]
        self.execute(*self.container["lifecycle"]["preStop"]["exec"]["command"])
        self.process.terminate()
        return self.process.wait(deadline - time.monotonic())

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def locate(command: list[str]) -> list[str]:
    return [str(HOMEWARD) if command[0] == "homeward" else command[0], *command[1:]]
