"""The servers that can be measured, and how each is started in an empty folder."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import tools

HOST = "127.0.0.1"
PLUGIN = "openmetbuoy"
EVENTS = "events.jsonl"

BURSTLINE_CONFIG = """\
data_dir = "data"

[mo]
listen = "{host}:{port}"
io = "{io}"

[http]
listen = "{host}:0"

[sinks.archive]
type = "file"
path = "{events}"

[customers.buoys]
devices = ["*"]
plugin = "{plugin}"
sinks = ["archive"]
"""

Arguments = Callable[[Path, int], list[str]]


@dataclass(frozen=True)
class Server:
    name: str
    label: str
    # Builds or installs the program, given the value of --bin-dir.
    program: Callable[[Path | None], Path]
    # Prepares the folder, and gives the arguments that serve on the port.
    arguments: Arguments
    syncs: bool = False
    # If not, a message counts when the server closes its connection.
    confirms: bool = True
    # Whether it decodes to EVENTS, so that its work goes on after the confirmation.
    decodes: bool = False


def floor(*options: str) -> Arguments:
    return lambda _, port: ["floor", "--listen", f"{HOST}:{port}", *options]


def burstline(io: str) -> Arguments:
    def arguments(folder: Path, port: int) -> list[str]:
        config = BURSTLINE_CONFIG.format(host=HOST, port=port, io=io, events=EVENTS, plugin=PLUGIN)
        (folder / "burstline.toml").write_text(config)
        return ["serve", "--config", "burstline.toml"]

    return arguments


def sbd(folder: Path, port: int) -> list[str]:
    (folder / "data").mkdir()
    return ["serve", f"{HOST}:{port}", "data", "--logfile=sbd.log"]


def iridiumsbd(folder: Path, port: int) -> list[str]:
    # Without the inbox it stores nothing.
    (folder / "data" / "inbox").mkdir(parents=True)
    return ["listen", "--host", HOST, "--port", str(port), "--datadir", "data"]


def loadtest_program(bin_dir: Path | None) -> Path:
    return tools.ours("burstline-loadtest", bin_dir)


def burstline_program(bin_dir: Path | None) -> Path:
    return tools.ours("burstline", bin_dir)


FLOOR = Server("floor", "Floor", loadtest_program, floor())
DURABLE_FLOOR = Server(
    "durable-floor", "Durable floor", loadtest_program, floor("--durable", "."), syncs=True
)

SERVERS = [
    FLOOR,
    DURABLE_FLOOR,
    Server(
        "uring",
        "Burstline, io_uring",
        burstline_program,
        burstline("uring"),
        syncs=True,
        decodes=True,
    ),
    Server(
        "poll", "Burstline, poll", burstline_program, burstline("poll"), syncs=True, decodes=True
    ),
    Server("sbd", f"sbd {tools.SBD_VERSION}", lambda _: tools.sbd(), sbd, confirms=False),
    # Its reply starts with 0x31, which is no DirectIP confirmation.
    Server(
        "iridiumsbd",
        f"iridiumSBD {tools.IRIDIUMSBD_VERSION}",
        lambda _: tools.iridiumsbd(),
        iridiumsbd,
        confirms=False,
    ),
]
