"""What the sink scenarios run: a Burstline with any sinks, and a slow receiver for its webhook."""

import asyncio
import http.client
import json
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import BenchError
from .servers import HOST
from .trial import DEVICES, LOG, cpu_seconds, free_port, is_listening, wait_for

IMEI_PREFIX = "30023401"
TOKEN = "bench"
CONNECTIONS = 256
# Every look at the status is work for the server that is measured.
POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Setup:
    program: Path
    loadtest: Path
    scratch: Path


@dataclass(frozen=True)
class Run:
    """From the first message until the last is delivered."""

    per_second: float
    cpu_us: float


class Burstline:
    """A running server. The sinks that are waited for have names that start with `out`."""

    def __init__(self, setup: Setup, process: subprocess.Popen[bytes], mo: int, api: int) -> None:
        self._setup, self._process, self._mo, self._api = setup, process, mo, api
        self._confirmed = 0

    def run(self, messages: int) -> Run:
        start, cpu_before = time.monotonic(), cpu_seconds(self._process.pid)
        command = [str(self._setup.loadtest), "mo", f"--target={HOST}:{self._mo}"]
        command += [f"--messages={messages}", f"--devices={DEVICES}", "--retry-for=30s"]
        command += [f"--connections={CONNECTIONS}", f"--imei-prefix={IMEI_PREFIX}"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise BenchError(f"the load generator failed: {done.stdout}{done.stderr}".strip())
        self._confirmed += messages
        wait_for(f"{self._confirmed} deliveries", self._process, self._has_caught_up)
        cpu = cpu_seconds(self._process.pid) - cpu_before
        return Run(messages / (time.monotonic() - start), cpu * 1e6 / messages)

    def sinks(self) -> dict[str, dict[str, Any]]:
        connection = http.client.HTTPConnection(HOST, self._api, timeout=30)
        connection.request("GET", "/v1/status", headers={"Authorization": f"Bearer {TOKEN}"})
        status = json.load(connection.getresponse())
        connection.close()
        return {sink["name"]: sink for sink in status["sinks"]}

    def megabytes(self) -> float:
        return self._figure("VmRSS:") * 1024 / 1e6

    def threads(self) -> int:
        return self._figure("Threads:")

    def _figure(self, label: str) -> int:
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return int(status.partition(label)[2].split()[0])

    def _has_caught_up(self) -> bool:
        time.sleep(POLL_SECONDS)
        awaited = (sink for name, sink in self.sinks().items() if name.startswith("out"))
        delivered: int = sum(sink["delivered"] for sink in awaited)
        return delivered >= self._confirmed


@contextmanager
def serving(setup: Setup, tables: str) -> Iterator[Burstline]:
    """`tables` are the config's sinks and customers."""
    mo, api = free_port(), free_port()
    listeners = f'mo.listen = "{HOST}:{mo}"\nhttp.listen = "{HOST}:{api}"\n'
    with tempfile.TemporaryDirectory(prefix="bench-", dir=setup.scratch) as name:
        folder = Path(name)
        (folder / "burstline.toml").write_text(f'{listeners}http.token = "{TOKEN}"\n{tables}')
        command = [str(setup.program), "serve", "--config", "burstline.toml"]
        with (
            (folder / LOG).open("wb") as log,
            subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
        ):
            try:
                wait_for("it to listen", process, lambda: is_listening(mo) and is_listening(api))
                yield Burstline(setup, process, mo, api)
            except BenchError as error:
                last_words = (folder / LOG).read_text(errors="replace").splitlines()[-10:]
                raise BenchError("\n  ".join([str(error), *last_words])) from None
            finally:
                process.kill()


def slow_receiver(delay: float) -> int:
    """Answers every request with 200 after `delay` seconds, from now on. Returns its port."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while head := (await reader.readuntil(b"\r\n\r\n")).lower():
                await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
                await asyncio.sleep(delay)
                writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        writer.close()

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(asyncio.start_server(answer, HOST, 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return int(server.sockets[0].getsockname()[1])
