"""One trial: a fresh server in a fresh folder, a warm-up, and a measured run.

CPU is the server's user and system time, from the end of the warm-up until its sink holds
every confirmed message. The server never outlives its trial.
"""

import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import BenchError
from .servers import EVENTS, HOST, PLUGIN, Server

DEVICES = 10_000
WARM_UP_MESSAGES = 200
# Long enough for one repeated SYN, which a server with a short listen queue provokes.
TIMEOUT = "3s"
PATIENCE_SECONDS = 60
LOG = "output.log"
TCP_LISTEN = "0A"


@dataclass(frozen=True)
class Workload:
    connections: int
    seconds: float
    # Messages a second. Without a rate, each connection sends as soon as the last is confirmed.
    rate: int | None = None

    def options(self) -> list[str]:
        paced = [f"--rate={self.rate}"] if self.rate else []
        return [f"--duration={self.seconds * 1000:.0f}ms", *paced]


def title(connections: int, rate: int | None) -> str:
    if rate:
        return f"{rate} messages a second, one at a time"
    return f"{connections} connection{'' if connections == 1 else 's'}"


@dataclass(frozen=True)
class Sample:
    server: str
    connections: int
    rate: int | None
    confirmed: int
    failed: int
    per_second: float
    cpu_us: float
    p50_us: float
    p99_us: float
    peak_mb: float
    generator_limit: str | None


@dataclass(frozen=True)
class Trial:
    server: Server
    program: Path
    loadtest: Path
    workload: Workload

    def run(self, scratch: Path) -> Sample:
        with tempfile.TemporaryDirectory(prefix="bench-", dir=scratch) as name:
            folder = Path(name)
            try:
                with self._serving(folder) as (process, port):
                    return self._measure(process, port, Sink(folder / EVENTS))
            except BenchError as error:
                last_words = (folder / LOG).read_text(errors="replace").splitlines()[-10:]
                message = "\n  ".join([f"{self.server.label}: {error}", *last_words])
                raise BenchError(message) from None

    @contextmanager
    def _serving(self, folder: Path) -> Iterator[tuple[subprocess.Popen[bytes], int]]:
        port = free_port()
        command = [str(self.program), *self.server.arguments(folder, port)]
        # The last trial's unsynced files are not this server's to flush.
        os.sync()
        with (
            (folder / LOG).open("wb") as log,
            subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
        ):
            try:
                wait_for("it to listen", process, lambda: is_listening(port))
                yield process, port
            finally:
                process.kill()

    def _measure(self, process: subprocess.Popen[bytes], port: int, sink: "Sink") -> Sample:
        def catch_up(events: int) -> None:
            if self.server.decodes:
                wait_for(f"{events} events", process, lambda: sink.count() >= events)

        warm_up = self._load(port, 1, f"--messages={WARM_UP_MESSAGES}")
        catch_up(warm_up["confirmed"])
        if self.server.decodes:
            sink.check_decoded()

        cpu_before = cpu_seconds(process.pid)
        report = self._load(port, self.workload.connections, *self.workload.options())
        catch_up(warm_up["confirmed"] + report["confirmed"])
        check_alive(process)
        return Sample(
            server=self.server.name,
            connections=self.workload.connections,
            rate=self.workload.rate,
            confirmed=report["confirmed"],
            failed=report["failed"],
            per_second=report["per_second"],
            cpu_us=(cpu_seconds(process.pid) - cpu_before) * 1e6 / report["confirmed"],
            p50_us=report["latency_us"]["p50"],
            p99_us=report["latency_us"]["p99"],
            peak_mb=peak_megabytes(process.pid),
            generator_limit=report["generator"]["limit"],
        )

    def _load(self, port: int, connections: int, *options: str) -> dict[str, Any]:
        command = [str(self.loadtest), "mo", "--json", f"--target={HOST}:{port}", *options]
        command += [f"--devices={DEVICES}", f"--connections={connections}", f"--timeout={TIMEOUT}"]
        if not self.server.confirms:
            command.append("--no-confirm")
        # It exits 1 when a message failed, which is a result like any other.
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if not done.stdout:
            raise BenchError(f"the load generator failed: {done.stderr.strip()}")
        report: dict[str, Any] = json.loads(done.stdout)
        if report["confirmed"] == 0:
            raise BenchError(f"it took no message: {', '.join(report['failures'])}")
        return report


class Sink:
    """A growing file of events, of which each byte is read once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offset = 0
        self._lines = 0

    def count(self) -> int:
        if self._path.exists():
            with self._path.open("rb") as file:
                file.seek(self._offset)
                while chunk := file.read(1 << 20):
                    self._lines += chunk.count(b"\n")
                self._offset = file.tell()
        return self._lines

    def check_decoded(self) -> None:
        """A server that skipped its plugin would look faster than it is."""
        with self._path.open("rb") as file:
            event = json.loads(file.readline())
        if event["plugin"] != PLUGIN or not event["records"]:
            raise BenchError(f"its first event was not decoded by {PLUGIN}: {event}")


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    """Asks the kernel, because an empty connection is not harmless to every server."""
    sockets = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines())
    return any(row[1].endswith(f":{port:04X}") and row[3] == TCP_LISTEN for row in sockets)


def check_alive(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is not None:
        raise BenchError(f"it exited with status {process.returncode}")


def wait_for(what: str, process: subprocess.Popen[bytes], condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        check_alive(process)
        if time.monotonic() > deadline:
            raise BenchError(f"waited {PATIENCE_SECONDS} s for {what}")
        time.sleep(0.01)


def cpu_seconds(pid: int) -> float:
    """Of every thread, those that have ended and io_uring's workers included."""
    # The id of a process's CPU clock, as clock_getcpuclockid(3) makes it on Linux.
    return time.clock_gettime(~pid << 3 | 2)


def peak_megabytes(pid: int) -> float:
    kibibytes = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    return int(kibibytes) * 1024 / 1e6
