"""Options, and the order of trials.

Every round runs every server, so that a machine that drifts treats them all alike.
"""

import argparse
import json
import signal
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from itertools import product
from pathlib import Path

from . import BenchError, at_rest, plot, tools
from .results import Machine, Row, duration, markdown, stolen_seconds, summary
from .servers import SERVERS, Server, burstline_program, loadtest_program
from .trial import DEVICES, Sample, Trial, Workload, title

INTERRUPTED = 130
NOTABLE_STEAL = 0.05
# A paced trial runs this many times longer than the others, because it sends few messages.
PACED_FACTOR = 3


def main() -> int:
    options = parser().parse_args()
    # Unwinding ends the server of the trial in progress.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        bench(options)
    except (BenchError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measures DirectIP servers in turn on loopback, and prints a Markdown table.",
    )
    add = parser.add_argument
    names = ",".join(server.name for server in SERVERS)
    add("--servers", type=servers, default=SERVERS, metavar="A,B", help=f"default: {names}")
    add("--connections", type=counts, default=[1, 256], metavar="A,B", help="default: 1,256")
    add("--rounds", type=count, default=3, metavar="N", help="trials of each kind; default: 3")
    add("--seconds", type=count, default=3, metavar="N", help="of load in a trial; default: 3")
    add(
        "--pace",
        type=count_or_zero,
        default=40,
        metavar="N",
        help="messages a second in the paced run, or 0 for no such run; default: 40",
    )
    add(
        "--at-rest",
        type=count_or_zero,
        default=100_000,
        metavar="N",
        help="messages with which to measure the size on disk, or 0 to skip it; default: 100000",
    )
    add("--bin-dir", type=Path, metavar="DIR", help="use our binaries from here, and build none")
    add(
        "--scratch",
        type=Path,
        default=tools.ROOT / "target",
        metavar="DIR",
        help="where servers write, which chooses the disk; default: target",
    )
    add("--json", type=output, metavar="FILE", help="write a summary, the medians and every trial")
    add("--svg", type=output, metavar="FILE", help="write a plot, such as docs/performance.svg")
    return parser


def servers(text: str) -> list[Server]:
    known = {server.name: server for server in SERVERS}
    try:
        return [known[name] for name in dict.fromkeys(text.lower().split(","))]
    except KeyError as name:
        raise argparse.ArgumentTypeError(f"{name} is none of {', '.join(known)}") from None


def count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def count_or_zero(text: str) -> int:
    return 0 if text == "0" else count(text)


def counts(text: str) -> list[int]:
    return sorted({count(part) for part in text.split(",")})


def output(text: str) -> Path:
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a file in a folder that exists")
    return path


def bench(options: argparse.Namespace) -> None:
    scratch = options.scratch.resolve()
    scratch.mkdir(parents=True, exist_ok=True)
    loadtest = loadtest_program(options.bin_dir)
    programs = {server: server.program(options.bin_dir) for server in options.servers}
    workloads = [Workload(connections, options.seconds) for connections in options.connections]
    if options.pace:
        workloads.append(Workload(1, PACED_FACTOR * options.seconds, options.pace))
    trials = [
        Trial(server, programs[server], loadtest, workload)
        for workload, server in product(workloads, options.servers)
    ]
    start, stolen_before = time.monotonic(), stolen_seconds()
    samples = run_rounds(trials, options.rounds, scratch)
    steal = (stolen_seconds() - stolen_before) / (time.monotonic() - start)

    rows = [Row.of(trial, samples) for trial in trials]
    machine = Machine.detect(scratch)
    caption = f"Median of {options.rounds} × {options.seconds} s, {DEVICES:,} devices. {machine}."
    print(markdown(rows, caption))
    if steal >= NOTABLE_STEAL:
        print(f"The hypervisor took {steal:.0%} of the time, which adds noise to rate and latency.")
    sizes = {}
    for connections in options.connections if options.at_rest else []:
        name, burstline = title(connections, None), burstline_program(options.bin_dir)
        size = at_rest.bytes_per_message(burstline, loadtest, scratch, options.at_rest, connections)
        sizes[name] = round(size)
        print(f"At rest, with {name}: {size:.0f} bytes a message, index included.")
    if options.svg:
        unpaced = [row for row in rows if not row.rate]
        options.svg.write_text(plot.svg(unpaced, caption), encoding="utf-8")
    if options.json:
        record = {
            "date": datetime.now(UTC).date().isoformat(),
            "machine": asdict(machine),
            "steal": round(steal, 3),
            "devices": DEVICES,
            "rounds": options.rounds,
            "seconds": options.seconds,
            "summary": {"ratios": summary(rows), "bytes_at_rest": sizes},
            "medians": [asdict(row) for row in rows],
            "trials": [asdict(sample) for sample in samples],
        }
        options.json.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def run_rounds(trials: Sequence[Trial], rounds: int, scratch: Path) -> list[Sample]:
    samples = []
    for number, trial in product(range(1, rounds + 1), trials):
        sample = trial.run(scratch)
        samples.append(sample)
        print(
            f"round {number}/{rounds}  {trial.server.label:<20}"
            f"{title(sample.connections, sample.rate):<37}"
            f"{sample.per_second:>9,.0f}/s{duration(sample.cpu_us):>9} CPU",
            file=sys.stderr,
        )
    return samples
