"""Medians over rounds, the machine that they came from, and both as Markdown."""

import os
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .servers import DURABLE_FLOOR, FLOOR, Server
from .trial import Sample, Trial, title


@dataclass(frozen=True)
class Machine:
    cpu: str
    cores: int
    memory_gib: float
    kernel: str
    file_system: str

    @classmethod
    def detect(cls, scratch: Path) -> "Machine":
        cpuinfo = Path("/proc/cpuinfo").read_text().splitlines()
        models = (line.partition(":")[2].strip() for line in cpuinfo if "model name" in line)
        mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
        holding = [mount for mount in reversed(mounts) if scratch.is_relative_to(mount[1])]
        return cls(
            cpu=next(models, platform.machine()),
            cores=len(os.sched_getaffinity(0)),
            memory_gib=round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30, 1),
            kernel=platform.release().partition("-")[0],
            file_system=max(holding, key=lambda mount: len(mount[1]))[2],
        )

    def __str__(self) -> str:
        return (
            f"{self.cpu}, {self.cores} cores, {self.memory_gib:.0f} GiB, "
            f"Linux {self.kernel}, {self.file_system}, loopback"
        )


def stolen_seconds() -> float:
    """For how long since boot a hypervisor has kept the average core from running."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


@dataclass(frozen=True)
class Row:
    """One server at one workload. `failed` is a total; the other figures are medians."""

    server: str
    label: str
    syncs: bool
    connections: int
    rate: int | None
    per_second: float
    cpu_us: float
    p50_us: float
    p99_us: float
    peak_mb: float
    failed: int
    generator_limited: bool

    @classmethod
    def of(cls, trial: Trial, samples: Sequence[Sample]) -> "Row":
        server, connections, rate = trial.server, trial.workload.connections, trial.workload.rate
        key = (server.name, connections, rate)
        own = [s for s in samples if (s.server, s.connections, s.rate) == key]
        return cls(
            server=server.name,
            label=server.label,
            syncs=server.syncs,
            connections=connections,
            rate=rate,
            per_second=median(s.per_second for s in own),
            cpu_us=median(s.cpu_us for s in own),
            p50_us=median(s.p50_us for s in own),
            p99_us=median(s.p99_us for s in own),
            peak_mb=median(s.peak_mb for s in own),
            failed=sum(s.failed for s in own),
            generator_limited=2 * sum(s.generator_limit is not None for s in own) > len(own),
        )


Column = tuple[str, Callable[[Row], str]]


def by_workload(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """The rows of each workload, under its title."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(title(row.connections, row.rate), []).append(row)
    return groups


def summary(rows: Sequence[Row]) -> dict[str, dict[str, float]]:
    """For each workload: Burstline with io_uring, divided by each server that it is held to."""
    ratios: dict[str, dict[str, float]] = {}
    for name, group in by_workload(rows).items():
        by_server = {row.server: row for row in group}
        for other in ("floor", "durable-floor", "poll"):
            if (ours := by_server.get("uring")) and (base := by_server.get(other)):
                ratios.setdefault(name, {}).update(
                    {
                        f"cpu_to_{other}": round(ours.cpu_us / base.cpu_us, 2),
                        f"p99_to_{other}": round(ours.p99_us / base.p99_us, 2),
                    }
                )
    return ratios


def markdown(rows: Sequence[Row], caption: str) -> str:
    parts = [f"### {name}\n\n{table(group)}" for name, group in by_workload(rows).items()]
    if any(row.generator_limited for row in rows):
        parts.append("† The load generator, not the server, was the limit.")
    return "\n\n".join([*parts, caption])


def table(rows: Sequence[Row]) -> str:
    def ratio(title: str, base: Server, figure: Callable[[Row], float]) -> list[Column]:
        divisor = next((figure(row) for row in rows if row.server == base.name), 0)
        return [(title, lambda row: f"{figure(row) / divisor:.2f}")] if divisor else []

    columns: list[Column] = [
        ("Server", lambda row: row.label),
        ("Syncs", lambda row: "yes" if row.syncs else "no"),
        ("Messages/s", lambda row: f"{row.per_second:,.0f}{'†' if row.generator_limited else ''}"),
        *ratio("÷ floor", FLOOR, lambda row: row.per_second),
        *ratio("÷ durable floor", DURABLE_FLOOR, lambda row: row.per_second),
        ("CPU/message", lambda row: duration(row.cpu_us)),
        *ratio("÷ floor", FLOOR, lambda row: row.cpu_us),
        *ratio("÷ durable floor", DURABLE_FLOOR, lambda row: row.cpu_us),
        ("p50", lambda row: duration(row.p50_us)),
        ("p99", lambda row: duration(row.p99_us)),
        ("Peak memory", lambda row: f"{row.peak_mb:.0f} MB"),
        ("Failed", lambda row: f"{row.failed:,}"),
    ]
    rendered = []
    for number, (heading, cell) in enumerate(columns):
        cells = [heading, *map(cell, rows)]
        width = max(map(len, cells))
        if number == 0:
            padded, rule = [text.ljust(width) for text in cells], "-" * width
        else:
            padded, rule = [text.rjust(width) for text in cells], ":".rjust(width, "-")
        rendered.append([padded[0], rule, *padded[1:]])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*rendered, strict=True))


def duration(micros: float) -> str:
    if micros < 999.5:
        return f"{micros:.0f} µs"
    if micros < 999_500:
        return f"{micros / 1e3:.3g} ms"
    return f"{micros / 1e6:.3g} s"
