"""What ten times the stored events cost. It takes some seven minutes and 4 GB of disk."""

import time
from collections.abc import Iterator
from statistics import median

from .. import BenchError
from ..servers import PLUGIN
from ..trial import cpu_seconds
from .rig import Rig, Row

DEVICES = 50_000
# The CPU is that of the last so many messages.
MEASURED = 500_000
CONFIG = f'[customers.buoys]\ndevices = ["*"]\nplugin = "{PLUGIN}"\n'
FIGURES = [("Start-up", "s"), ("A device's last 10 events", "ms"), ("CPU per message", "µs")]


def history(rig: Rig) -> Iterator[Row]:
    few, many = grow(rig, 500_000), grow(rig, 4_500_000)
    for index, (what, unit) in enumerate(FIGURES):
        yield Row(
            f"{what}: with 500,000 events stored, and 5 million", few[index], many[index], unit
        )


def grow(rig: Rig, messages: int) -> tuple[float, float, float]:
    with rig.serve(CONFIG, "history") as server:
        options = (f"--devices={DEVICES}", "--connections=256")
        if messages > MEASURED:
            rig.load(server.mo, *options, f"--messages={messages - MEASURED}")
        before = cpu_seconds(server.process.pid)
        rig.load(server.mo, *options, f"--messages={MEASURED}")
        cpu = (cpu_seconds(server.process.pid) - before) * 1e6 / MEASURED
    starts, fetches = [], []
    for turn in range(5):
        with rig.serve(CONFIG, "history") as server:
            starts.append(server.start_seconds)
            for device in range(turn, DEVICES, 500):
                began = time.perf_counter()
                page = server.get(f"/v1/events?imei=30023401{device:06}0&limit=10")
                fetches.append((time.perf_counter() - began) * 1e3)
                if len(page["items"]) != 10:
                    raise BenchError(f"a device has {len(page['items'])} events, not 10")
    return median(starts), median(fetches), cpu
