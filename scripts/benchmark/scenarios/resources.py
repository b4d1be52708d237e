"""Memory, idle time, the latency tail, and what an open console costs."""

import resource
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from ..servers import HOST
from ..trial import peak_megabytes, wait_for
from .rig import ROUNDS, STANDARD, Rig, Row, Running

IDLE_SECONDS = 10
INDEX_SAVED_SECONDS = 21
# More than any one page of the console asks for, each with its period in seconds.
CONSOLE_REQUESTS = [("/v1/status", 2), ("/v1/devices?limit=50", 4), ("/v1/map?cells=64", 4)]


def console(rig: Rig) -> Iterator[Row]:
    def watch(server: Running, closed: threading.Event) -> None:
        for second in range(0, 60, 2):
            for path, period in CONSOLE_REQUESTS:
                if second % period == 0:
                    server.get(path)
            if closed.wait(2):
                return

    without, watched = [], []
    with rig.serve(STANDARD) as server:
        for _ in range(2 * ROUNDS):
            without.append(rig.cpu_per_message(server))
            closed = threading.Event()
            watcher = threading.Thread(target=watch, args=(server, closed))
            watcher.start()
            watched.append(rig.cpu_per_message(server))
            closed.set()
            watcher.join()
    what = "CPU per message: without, and with the console's requests"
    yield Row(what, median(without), median(watched), "µs")


def devices(rig: Rig) -> Iterator[Row]:
    """Each run is long enough for the index to be saved once."""
    with rig.serve(STANDARD) as few, rig.serve(STANDARD) as many:
        runs = [
            (rig.cpu_per_message(few, 10_000, 11), rig.cpu_per_message(many, 100_000, 11))
            for _ in range(ROUNDS)
        ]
    base, tested = (median(run[side] for run in runs) for side in (0, 1))
    yield Row("CPU per message: 10,000 devices, and 100,000", base, tested, "µs")


def footprint(rig: Rig) -> Iterator[Row]:
    _, limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    with rig.serve(f'mo.read_timeout = "1h"\n{STANDARD}') as server, ExitStack() as silent:
        for _ in range(10_000):
            silent.enter_context(socket.create_connection((HOST, server.mo)))
        rig.load(server.mo, "--devices=100000", "--messages=200000", "--connections=256")
        time.sleep(INDEX_SAVED_SECONDS)
        what = "Peak memory with 100,000 devices and 10,000 open connections"
        yield Row(what, None, peak_megabytes(server.process.pid), "MB")
        before = busy_seconds(server)
        time.sleep(IDLE_SECONDS)
        yield Row("CPU when idle", None, (busy_seconds(server) - before) / IDLE_SECONDS * 100, "%")


def million(rig: Rig) -> Iterator[Row]:
    """Each device sends twice."""
    messages = 2_000_000
    with rig.serve(STANDARD, "million") as server:
        rig.load(server.mo, "--devices=1000000", f"--messages={messages}", "--connections=256")
        wait_for("the sink", server.process, lambda: server.sink.count() == messages)
        time.sleep(INDEX_SAVED_SECONDS)
        yield Row("A million devices: peak memory", None, peak_megabytes(server.process.pid), "MB")
    stored = sum(path.stat().st_size for path in (rig.folder / "million" / "data").rglob("*"))
    yield Row("A million devices: data directory, per message", None, stored / messages, "bytes")
    with rig.serve(STANDARD, "million") as server:
        yield Row("A million devices: start-up", None, server.start_seconds, "s")


def busy_seconds(server: Running) -> float:
    """Finer than the clock ticks that `stat` counts in."""
    threads = Path(f"/proc/{server.process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def tail(rig: Rig) -> Iterator[Row]:
    """Each round fills the event log's segments about once and a half."""
    options = ("--devices=10000", "--connections=256")
    with rig.serve(STANDARD) as server:
        peak = rig.load(server.mo, *options, "--duration=3s")["per_second"]
        runs = [
            rig.load(server.mo, *options, f"--rate={peak / 2}", "--duration=6s")["latency_us"]
            for _ in range(ROUNDS)
        ]
    p50, p99 = (median(run[key] for run in runs) for key in ("p50", "p99"))
    yield Row("Confirmation at half the peak rate, open loop: p50, and p99", p50, p99, "µs")
