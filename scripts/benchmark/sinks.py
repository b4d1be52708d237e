"""The scenarios of scripts/bench-sinks. Where two servers are compared, they take turns."""

import argparse
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import median

from . import BenchError, tools
from .cli import INTERRUPTED, count
from .results import Machine
from .servers import HOST, PLUGIN, burstline_program, loadtest_program
from .sink_rig import IMEI_PREFIX, Burstline, Run, Setup, serving, slow_receiver
from .trial import DEVICES, free_port

CUSTOMERS = 1000
WEBHOOK_DELAY = 0.05
WEBHOOK_MESSAGES = 3000
BACKLOG_STEPS = 5

# What was measured, and the result.
Rows = list[tuple[str, str]]


def file_sink(name: str) -> str:
    return f'[sinks.{name}]\ntype = "file"\npath = "{name}.jsonl"\n'


def webhook(name: str, port: int) -> str:
    return f'[sinks.{name}]\ntype = "webhook"\nurl = "http://{HOST}:{port}/"\nsecret = "bench"\n'


def customer(name: str, devices: str, *sinks: str) -> str:
    keys = f'devices = ["{devices}"]\nplugin = "{PLUGIN}"\nsinks = {list(sinks)}\n'
    return f"[customers.{name}]\n{keys}"


ONE_CUSTOMER = file_sink("out") + customer("all", "*", "out")


def in_turns(servers: list[Burstline], options: argparse.Namespace) -> list[Run]:
    """The medians of each server."""
    rounds = [[server.run(options.messages) for server in servers] for _ in range(options.rounds)]
    return [
        Run(median(run.per_second for run in own), median(run.cpu_us for run in own))
        for own in zip(*rounds, strict=True)
    ]


def dead_sink(setup: Setup, options: argparse.Namespace) -> Rows:
    tables = file_sink("out") + webhook("dead", free_port()) + customer("all", "*", "out", "dead")
    with serving(setup, ONE_CUSTOMER) as plain, serving(setup, tables) as burdened:
        sizes: dict[Burstline, list[str]] = {plain: [], burdened: []}
        for _ in range(BACKLOG_STEPS):
            for server, own in sizes.items():
                server.run(max(1, options.backlog // BACKLOG_STEPS))
                own.append(f"{server.megabytes():.0f}")
        dead = burdened.sinks()["dead"]
        if dead["delivered"] or not dead["failing"]:
            raise BenchError(f"the dead sink is not dead: {dead}")
        alone, beside = in_turns([plain, burdened], options)
    rates = f"{beside.per_second:,.0f}/s against {alone.per_second:,.0f}/s"
    return [
        (
            f"Memory at each fifth of {options.backlog:,} events behind",
            f"{', '.join(sizes[burdened])} MB; with no dead sink {', '.join(sizes[plain])} MB",
        ),
        (
            "Rate of a healthy sink beside the dead one",
            f"{beside.per_second / alone.per_second:.2f} times: {rates}",
        ),
    ]


def many_sinks(setup: Setup, options: argparse.Namespace) -> Rows:
    # The load generator numbers its devices with six digits, so five of them make groups of ten.
    tables = "".join(
        file_sink(f"out{n}") + customer(f"c{n}", f"{IMEI_PREFIX}{n:05}*", f"out{n}")
        for n in range(CUSTOMERS)
    )
    with serving(setup, ONE_CUSTOMER) as single, serving(setup, tables) as crowded:
        for server in (single, crowded):
            server.run(DEVICES)
        if not all(sink["delivered"] for sink in crowded.sinks().values()):
            raise BenchError("some customers got no message")
        one, many = in_turns([single, crowded], options)
        costs = f"{many.cpu_us:.0f} µs against {one.cpu_us:.0f} µs, on {crowded.threads()} threads"
    title = f"CPU per message of {CUSTOMERS:,} customers with a file sink each"
    return [(title, f"{many.cpu_us / one.cpu_us:.2f} times that of one: {costs}")]


def slow_webhook(setup: Setup, options: argparse.Namespace) -> Rows:
    tables = webhook("out", slow_receiver(WEBHOOK_DELAY)) + customer("all", "*", "out")
    with serving(setup, tables) as server:
        rate = median(server.run(WEBHOOK_MESSAGES).per_second for _ in range(options.rounds))
    return [(f"A webhook that takes {WEBHOOK_DELAY * 1000:.0f} ms", f"{rate:,.0f} events/s")]


SCENARIOS: dict[str, Callable[[Setup, argparse.Namespace], Rows]] = {
    "dead": dead_sink,
    "many": many_sinks,
    "slow": slow_webhook,
}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="scripts/bench-sinks",
        description="Measures a dead sink, many sinks and a slow webhook on loopback, "
        "and prints a Markdown table. The defaults write about 6 GB.",
    )
    add = parser.add_argument
    add("--only", choices=SCENARIOS, action="append", help="may be repeated; default: all")
    add("--rounds", type=count, default=5, metavar="N", help="runs of each kind; default: 5")
    add("--messages", type=count, default=100_000, metavar="N", help="in a run; default: 100000")
    add("--backlog", type=count, default=1_000_000, metavar="N", help="default: 1000000")
    add("--bin-dir", type=Path, metavar="DIR", help="use our binaries from here, and build none")
    add(
        "--scratch",
        type=Path,
        default=tools.ROOT / "target",
        metavar="DIR",
        help="where servers write, which chooses the disk; default: target",
    )
    return parser


def bench(options: argparse.Namespace) -> None:
    scratch = options.scratch.resolve()
    scratch.mkdir(parents=True, exist_ok=True)
    setup = Setup(burstline_program(options.bin_dir), loadtest_program(options.bin_dir), scratch)
    rows = [("Measure", "Result"), ("---", "---")]
    for name in options.only or SCENARIOS:
        print(f"running {name}", file=sys.stderr)
        rows += SCENARIOS[name](setup, options)
    print("\n".join(f"| {measure} | {result} |" for measure, result in rows))
    print(f"\nMedian of {options.rounds} runs, {DEVICES:,} devices. {Machine.detect(scratch)}.")


def main() -> int:
    options = parser().parse_args()
    # Unwinding ends the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        bench(options)
    except (BenchError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0
