"""What plugins cost one another, and what many customers cost."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import median

from .. import BenchError
from ..servers import EVENTS, PLUGIN
from ..tools import ROOT
from ..trial import peak_megabytes, wait_for
from .rig import ROUNDS, Rig, Row, Running

PROBE = ROOT / "tests" / "fixtures" / "probe.wasm"
SINK = f'[sinks.archive]\ntype = "file"\npath = "{EVENTS}"\n'
# The last takes some 20 ms a message and stays within its limits.
VICES = ["loop", "alloc", "recurse", "log 100000", "spin 15000000"]


def neighbours(rig: Rig) -> Iterator[Row]:
    """From sending a good customer's message until its line is in the file."""
    config = f'{SINK}[customers.good]\ndevices = ["*"]\nplugin = "{PROBE}"\nsinks = ["archive"]\n'
    for number, vice in enumerate(VICES):
        config += f'[customers.bad{number}]\ndevices = ["3002349{number}*"]\nplugin = "{PROBE}"\n'
        config += f'settings.always = "{vice}"\n'
    config += "limits.fuel = 1_000_000_000\n"

    alone, beside = [], []
    for _ in range(ROUNDS):
        with rig.serve(config) as server, ExitStack() as bad:
            alone += delays(server)
            for number in range(len(VICES)):
                options = (f"--imei-prefix=3002349{number}", "--rate=50", "--duration=60s")
                bad.enter_context(rig.spawn(*rig.load_command(server.mo, *options)))
            beside += delays(server)
            if sum(plugin["calls"] > 0 for plugin in server.get("/v1/status")["plugins"]) < 6:
                raise BenchError("not every bad plugin ran")
    what = "A good customer's median delay: alone, and beside five bad plugins"
    yield Row(what, median(alone), median(beside), "ms")


def delays(server: Running) -> list[float]:
    found = []
    for _ in range(100):
        lines, start = server.sink.count(), time.perf_counter()
        server.send("300234010000000", b"echo")
        while server.sink.count() == lines:
            if time.perf_counter() > start + 10:
                raise BenchError("a good customer's event did not arrive")
            time.sleep(0.0001)
        found.append((time.perf_counter() - start) * 1e3)
        time.sleep(0.03)
    return found


def customers(rig: Rig) -> Iterator[Row]:
    """Memory is the peak after each customer's plugin has decoded a message."""

    def measure(count: int) -> tuple[float, float]:
        imeis = [f"30023401{number:07}" for number in range(count)]
        table = '[customers.c{0}]\ndevices = ["{0}"]\nplugin = "{1}"\nsinks = ["archive"]\n'
        with rig.serve(SINK + "".join(table.format(imei, PLUGIN) for imei in imeis)) as server:
            for imei in imeis:
                server.send(imei, b"")
            wait_for("the events", server.process, lambda: server.sink.count() == count)
            return server.start_seconds, peak_megabytes(server.process.pid)

    runs = [(measure(1), measure(1000)) for _ in range(ROUNDS)]
    for index, (what, unit) in enumerate([("Start-up", "s"), ("Memory", "MB")]):
        one, many = (median(run[side][index] for run in runs) for side in (0, 1))
        yield Row(f"{what}: one customer, and 1,000 on one plugin", one, many, unit)
