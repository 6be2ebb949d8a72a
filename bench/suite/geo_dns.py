"""gdnsd as `homeward export gdnsd` sets it up, behind a caching resolver."""

import subprocess
from collections.abc import Mapping
from pathlib import Path

from .checks import require
from .lab import Address, Lab

GEO_NAME = "sessions.homeward.test"


def start_gdnsd(lab: Lab, config: Path, hosts: Mapping[str, str]) -> Address:
    """`hosts` are further names under the geo name, with their addresses."""
    address, folder = lab.address(), lab.file("gdnsd")
    export = (lab.options.binary, "export", "gdnsd", "--config", config, "--out", folder, "--listen", str(address))
    exported = subprocess.run(export, check=False, capture_output=True, text=True, timeout=60)
    require(exported.returncode == 0, f"the export for gdnsd failed: {exported.stderr}")
    with (folder / "zones" / GEO_NAME).open("a") as zone:
        zone.writelines(f"{name} 3600 A {host}\n" for name, host in hosts.items())
    lab.spawn("gdnsd", "gdnsd", "-c", folder, "start").wait_for_port(address)
    return address


def start_unbound(lab: Lab, gdnsd: Address) -> Address:
    """It refuses names outside the zone, and asks nobody but gdnsd."""
    address, config = lab.address(), lab.file("unbound.conf")
    config.write_text(f"""
        server:
            interface: {address.host}@{address.port}
            outgoing-interface: {address.host}
            access-control: 127.0.0.0/8 allow
            do-ip6: no
            do-not-query-localhost: no
            module-config: iterator
            local-zone: . refuse
            local-zone: {GEO_NAME}. transparent
            directory: "{lab.folder}"
            chroot: ""
            username: ""
            pidfile: ""
            use-syslog: no
        forward-zone:
            name: .
            forward-addr: {gdnsd.host}@{gdnsd.port}
            forward-first: no
    """)
    lab.spawn("unbound", "unbound", "-d", "-c", config).wait_for_port(address)
    return address
