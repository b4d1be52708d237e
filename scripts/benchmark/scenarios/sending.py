"""How fast MT messages reach the gateway, and what that costs confirmations."""

import selectors
import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import median

from .. import BenchError
from ..servers import HOST
from ..trial import wait_for
from .rig import ROUNDS, STANDARD, TOKEN, Rig, Row, Running

DEVICES = 1000
MESSAGES = 15_000
CONNECTIONS = 128


def sending(rig: Rig) -> Iterator[Row]:
    floor, ours, quiet, busy = [], [], [], []
    for _ in range(ROUNDS):
        with rig.listening("floor") as port:
            floor.append(rig.load(port, "--connections=256", "--duration=3s")["per_second"])
        with serving(rig) as server:
            ours.append(queueing_rate(server))
        with serving(rig) as server, ThreadPoolExecutor() as pool:
            options = ("--imei-prefix=30023402", "--rate=200", "--duration=4s")
            quiet.append(rig.load(server.mo, *options)["latency_us"]["p50"])
            posting = pool.submit(post, server, 2250, 500)
            busy.append(rig.load(server.mo, *options)["latency_us"]["p50"])
            posting.result()
    what = "Messages a second: the floor, and MT from request to `queued`"
    yield Row(what, median(floor), median(ours), "/s")
    what = "Median MO confirmation: with no MT, and at 500 MT a second"
    yield Row(what, median(quiet), median(busy), "µs")


@contextmanager
def serving(rig: Rig) -> Iterator[Running]:
    with (
        rig.listening("gateway", "--quiet") as gateway,
        rig.serve(f'mt.gateway = "{HOST}:{gateway}"\n{STANDARD}mt.max_pending = 100_000') as server,
    ):
        yield server


def queueing_rate(server: Running) -> float:
    def is_done() -> bool:
        return bool(server.get("/v1/status")["mt"]["states"].get("queued") == MESSAGES)

    start = time.monotonic()
    post(server, MESSAGES, float("inf"))
    wait_for("all to be queued", server.process, is_done)
    return MESSAGES / (time.monotonic() - start)


def post(server: Running, count: int, rate: float) -> None:
    """Over kept-alive connections, with as little work here as can be."""
    idle = [socket.create_connection((HOST, server.http)) for _ in range(CONNECTIONS)]
    start, sent, answered = time.monotonic(), 0, 0
    with selectors.DefaultSelector() as selector:
        for connection in idle:
            selector.register(connection, selectors.EVENT_READ, connection)
        while answered < count:
            while idle and sent < count and sent / rate <= time.monotonic() - start:
                body = f'{{"imei":"30023401{sent % DEVICES:06}0","text":"hello"}}'
                head = f"POST /v1/mt HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {TOKEN}\r\n"
                idle.pop().sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
                sent += 1
            for key, _ in selector.select(0.001):
                answer = key.data.recv(4096)
                if not (answer.startswith(b"HTTP/1.1 202") and answer.endswith(b"}")):
                    raise BenchError(f"a request was not accepted: {answer!r}")
                idle.append(key.data)
                answered += 1
    for connection in idle:
        connection.close()
