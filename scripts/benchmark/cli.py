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

from . import BenchError, plot, tools
from .results import Machine, Row, duration, markdown, stolen_seconds
from .servers import SERVERS, Server, loadtest_program
from .trial import DEVICES, Sample, Trial

INTERRUPTED = 130
NOTABLE_STEAL = 0.05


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
    add("--bin-dir", type=Path, metavar="DIR", help="use our binaries from here, and build none")
    add(
        "--scratch",
        type=Path,
        default=tools.ROOT / "target",
        metavar="DIR",
        help="where servers write, which chooses the disk; default: target",
    )
    add("--json", type=output, metavar="FILE", help="write the medians and every trial")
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
    trials = [
        Trial(server, programs[server], loadtest, connections, options.seconds)
        for connections, server in product(options.connections, options.servers)
    ]
    start, stolen_before = time.monotonic(), stolen_seconds()
    samples = run_rounds(trials, options.rounds, scratch)
    steal = (stolen_seconds() - stolen_before) / (time.monotonic() - start)

    rows = [Row.of(trial.server, trial.connections, samples) for trial in trials]
    machine = Machine.detect(scratch)
    caption = f"Median of {options.rounds} × {options.seconds} s, {DEVICES:,} devices. {machine}."
    print(markdown(rows, caption))
    if steal >= NOTABLE_STEAL:
        print(f"The hypervisor took {steal:.0%} of the time, which adds noise to rate and latency.")
    if options.svg:
        options.svg.write_text(plot.svg(rows, caption), encoding="utf-8")
    if options.json:
        record = {
            "date": datetime.now(UTC).date().isoformat(),
            "machine": asdict(machine),
            "steal": round(steal, 3),
            "devices": DEVICES,
            "rounds": options.rounds,
            "seconds": options.seconds,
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
            f"round {number}/{rounds}  {trial.server.label:<20}{trial.connections:>4} in flight"
            f"{sample.per_second:>9,.0f}/s{duration(sample.cpu_us):>9} CPU",
            file=sys.stderr,
        )
    return samples
