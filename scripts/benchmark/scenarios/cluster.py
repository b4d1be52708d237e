"""A cluster on three NATS servers with deploy/nats.conf: its ingest, and how decoding scales."""

import json
import os
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from statistics import median

from .. import BenchError
from ..servers import EVENTS, HOST
from ..tools import ROOT
from ..trial import cpu_seconds, free_port, is_listening, wait_for
from .plugins import PROBE, SINK
from .rig import ROUNDS, Rig, Row

SECONDS = 5
IN_FLIGHT = 256
# About the size of the standard workload's journal record.
PAYLOAD = bytes(120)
BACKLOG = 8000


@contextmanager
def nats(rig: Rig) -> Iterator[list[int]]:
    """Gives the servers' ports."""
    program = shutil.which("nats-server", path=f"{ROOT}/target/tools/bin:{os.environ['PATH']}")
    if program is None:
        raise BenchError("nats-server is not installed; run scripts/install-nats")
    ports, peers = [free_port() for _ in range(3)], [free_port() for _ in range(3)]
    routes = json.dumps([f"nats://{HOST}:{port}" for port in peers])
    with ExitStack() as servers:
        for port, peer in zip(ports, peers, strict=True):
            config = rig.folder / f"nats-{port}.conf"
            config.write_text(
                f"NAME: n{port}\nSTORE: store{port}\nLISTEN: '{HOST}:{port}'\n"
                f"PEERS: '{HOST}:{peer}'\nROUTES: {routes}\n"
                + (ROOT / "deploy" / "nats.conf").read_text()
            )
            process = servers.enter_context(rig.spawn(program, "-c", config))
        wait_for("NATS", process, lambda: all(is_listening(port) for port in ports))
        yield ports


def keys(ports: list[int], name: str, role: str) -> str:
    urls = json.dumps([f"nats://{HOST}:{port}" for port in ports])
    return f'cluster = {{ nats = {urls}, name = "{name}", roles = ["{role}"] }}\n'


def publish_bare(port: int, subject: str) -> float:
    """Acknowledged messages a second, each with an id, over the NATS protocol itself."""

    def message() -> bytes:
        headers = b"NATS/1.0\r\nNats-Msg-Id: %s\r\n\r\n" % os.urandom(16).hex().encode()
        sizes = (len(headers), len(headers) + len(PAYLOAD))
        return b"HPUB %s ack %d %d\r\n%s%s\r\n" % (subject.encode(), *sizes, headers, PAYLOAD)

    with socket.create_connection((HOST, port), timeout=10) as connection:
        connection.sendall(b'CONNECT {"headers":true,"verbose":false}\r\nSUB ack 1\r\n')
        connection.sendall(b"".join(message() for _ in range(IN_FLIGHT)))
        started, count, rest = time.monotonic(), 0, b""
        while time.monotonic() < started + SECONDS:
            *lines, rest = (rest + connection.recv(1 << 16)).split(b"\r\n")
            if any(b'"error"' in line for line in lines):
                raise BenchError("JetStream refused a message")
            acknowledged = sum(b'"seq"' in line for line in lines)
            count += acknowledged
            pong = b"PONG\r\n" * lines.count(b"PING")
            connection.sendall(pong + b"".join(message() for _ in range(acknowledged)))
        return count / (time.monotonic() - started)


def ingest(rig: Rig) -> Iterator[Row]:
    """Both write to the same stream, which nothing reads here."""
    bare, ours = [], []
    options = ("--devices=10000", f"--connections={IN_FLIGHT}", f"--duration={SECONDS}s")
    with nats(rig) as ports:
        for port in ports:
            with rig.serve(keys([port], "bench", "ingest")) as node:
                bare.append(publish_bare(port, "bench_journal.0"))
                ours.append(rig.load(node.mo, *options)["per_second"])
    yield Row("Cluster: bare JetStream publishing, and ingest", median(bare), median(ours), "/s")


def decoding(rig: Rig) -> Iterator[Row]:
    """A backlog is worked off by nodes with one worker each, once they have shared it out."""

    def customer(spins: int) -> str:
        return (
            f'decode.workers = 1\n{SINK}[customers.all]\ndevices = ["*"]\nsinks = ["archive"]\n'
            f'plugin = "{PROBE}"\nsettings.always = "spin {spins}"\n'
        )

    with rig.serve(customer(1_000_000)) as alone:
        before = cpu_seconds(alone.process.pid)
        rig.load(alone.mo, "--messages=1000")
        wait_for(EVENTS, alone.process, lambda: alone.sink.count() == 1000)
        spins = int(1_000_000 / (cpu_seconds(alone.process.pid) - before))

    def rate(ports: list[int], count: int) -> float:
        name = f"run{time.monotonic_ns()}"
        with rig.serve(keys(ports, name, "ingest")) as ingest:
            rig.load(ingest.mo, "--devices=10000", "--connections=256", f"--messages={BACKLOG}")
        with ExitStack() as stack:
            config = keys(ports, name, "decode") + customer(spins)
            nodes = [stack.enter_context(rig.serve(config)) for _ in range(count)]

            def done() -> int:
                return sum(node.sink.count() for node in nodes)

            wait_for("all", nodes[0].process, lambda: all(node.sink.count() for node in nodes))
            started, first = time.monotonic(), done()
            wait_for("the backlog", nodes[0].process, lambda: done() >= BACKLOG * 0.9)
            return (done() - first) / (time.monotonic() - started)

    with nats(rig) as ports:
        runs = [(rate(ports, 1), rate(ports, 2)) for _ in range(ROUNDS)]
    one, two = (median(run[side] for run in runs) for side in (0, 1))
    yield Row(
        "Cluster: decoding with a plugin that takes 1 ms, on one node and two", one, two, "/s"
    )
