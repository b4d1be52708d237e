"""Twenty minutes of faulty traffic, MT messages, reloads and retention."""

import json
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from .. import BenchError
from ..servers import HOST, PLUGIN
from ..trial import free_port
from .rig import Rig, Row, Running
from .sending import post

MINUTES = 20
FAULTS = ["--split=5%", "--slow=0.1%", "--slow-time=1s", "--resets=3%", "--repeats=3%"]
CONFIG = """
mt.gateway = "{host}:{gateway}"
mt.gateway_lifetime = "30s"
retention.max_size = "128MiB"
[sinks.archive]
type = "file"
path = "events.jsonl"
[sinks.dead]
type = "webhook"
url = "http://{host}:{dead}/"
max_backlog = "64MiB"
[customers.buoys]
devices = ["*"]
plugin = "{plugin}"
sinks = ["archive", "dead"]
"""


def soak(rig: Rig) -> Iterator[Row]:
    samples: list[tuple[float, int, float]] = []
    ledger, site = rig.folder / "ledger", rig.folder / "soak"
    with rig.listening("gateway", "--quiet") as gateway:
        config = CONFIG.format(host=HOST, gateway=gateway, dead=free_port(), plugin=PLUGIN)
        with rig.serve(config, site.name) as server:
            options = ["--devices=10000", "--connections=256", "--rate=1000", "--retry-for=60s"]
            options += [*FAULTS, f"--duration={MINUTES}m", f"--ledger={ledger}"]
            command = rig.load_command(server.mo, *options)
            with subprocess.Popen(command, stdout=subprocess.PIPE) as load:
                while load.poll() is None:
                    post(server, 2, 100)
                    time.sleep(10)
                    samples.append(sample(server, site / "data"))
                    if len(samples) % 6 == 0:
                        server.process.send_signal(signal.SIGHUP)
                confirmed = json.loads(load.communicate()[0])["confirmed"]
            audit = [str(rig.loadtest), "audit", str(site / "events.jsonl"), f"--ledger={ledger}"]
            if subprocess.run(audit, capture_output=True, check=False).returncode != 0:
                raise BenchError("the audit found messages lost, repeated or out of order")

    quarter = len(samples) // 4
    for index, (what, unit) in enumerate([("Memory", "MB"), ("Descriptors", ""), ("Disk", "MB")]):
        early, late = (
            median(one[index] for one in part)
            for part in (samples[quarter : 2 * quarter], samples[-quarter:])
        )
        yield Row(f"{what} in the soak: its second quarter, and its last", early, late, unit)
    yield Row("Confirmed in the soak, each with one event", None, confirmed, "")


def sample(server: Running, data: Path) -> tuple[float, int, float]:
    process = Path(f"/proc/{server.process.pid}")
    kibibytes = int((process / "status").read_text().partition("VmRSS:")[2].split()[0])
    du = subprocess.run(["du", "-sb", data], capture_output=True, check=False).stdout
    return kibibytes * 1024 / 1e6, len(list((process / "fd").iterdir())), int(du.split()[0]) / 1e6
