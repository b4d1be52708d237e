"""The bytes that a message takes on disk once its segments are sealed and compacted."""

import os
import tempfile
import time
from pathlib import Path

from .scenarios.rig import STANDARD, Rig, Running
from .trial import DEVICES, wait_for

# The files are dated back by this much, so that the server seals and compacts them at its start.
TWO_WEEKS = 14 * 86_400
COMPACTED_VERSION = 2
LOGS = ("journal", "event-log")


def bytes_per_message(
    burstline: Path, loadtest: Path, scratch: Path, messages: int, connections: int
) -> float:
    """Counts both logs and the index, but not the open segments, whose size is fixed."""
    with tempfile.TemporaryDirectory(prefix="bench-", dir=scratch) as name:
        rig, data = Rig(burstline, loadtest, Path(name)), Path(name) / "site" / "data"
        with rig.serve(STANDARD, "site") as server:
            options = [f"--devices={DEVICES}", f"--connections={connections}"]
            rig.load(server.mo, f"--messages={messages}", *options)
            wait_for("the sink", server.process, lambda: server.sink.count() >= messages)

        date_back(data)
        with rig.serve(STANDARD, "site") as server:
            await_compaction(server, data, but_last=2)
            # The writers move on to their next segments with the next messages.
            rig.load(server.mo, "--messages=6", "--rate=3")

        date_back(data)
        with rig.serve(STANDARD, "site") as server:
            sealed = await_compaction(server, data, but_last=1)
        return sum(path.stat().st_size for path in [*sealed, data / "index.db"]) / messages


def await_compaction(server: Running, data: Path, but_last: int) -> list[Path]:
    sealed = [path for log in LOGS for path in segments(data / log)[:-but_last]]
    wait_for("compaction", server.process, lambda: all(map(is_compacted, sealed)))
    return sealed


def segments(log: Path) -> list[Path]:
    return sorted(log.glob("*.log"))


def date_back(data: Path) -> None:
    for log in LOGS:
        for path in segments(data / log):
            os.utime(path, (time.time() - TWO_WEEKS,) * 2)


def is_compacted(segment: Path) -> bool:
    with segment.open("rb") as file:
        return file.read(9)[8] == COMPACTED_VERSION
