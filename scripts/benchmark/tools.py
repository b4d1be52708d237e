"""Builds our programs, and installs the peers from their registries into target/tools."""

import json
import shlex
import subprocess
import sys
from functools import cache
from pathlib import Path

from . import BenchError

ROOT = Path(__file__).resolve().parents[2]
SBD_VERSION = "0.3.4"
IRIDIUMSBD_VERSION = "0.0.8"


def run(*command: str | Path) -> str:
    """Returns what the command prints. Its stderr stays ours."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
    except FileNotFoundError:
        raise BenchError(f"{words[0]} is not installed") from None
    except subprocess.CalledProcessError as error:
        raise BenchError(f"`{shlex.join(words)}` failed\n{error.stdout}".rstrip()) from None
    return done.stdout


@cache
def target_dir() -> Path:
    metadata = json.loads(run("cargo", "metadata", "--no-deps", "--format-version=1"))
    return Path(metadata["target_directory"])


def ours(package: str, bin_dir: Path | None) -> Path:
    """The package's binary: the one in `bin_dir`, or else a fresh release build."""
    if bin_dir is None:
        run("cargo", "build", "--release", "--package", package)
        bin_dir = target_dir() / "release"
    program = (bin_dir / package).resolve()
    if not program.is_file():
        raise BenchError(f"{program} does not exist; build it, or leave out --bin-dir")
    return program


def sbd() -> Path:
    root = ROOT / "target" / "tools"
    program = root / "bin" / "sbd"
    if not program.exists():
        run("cargo", "install", "sbd", "--version", SBD_VERSION, "--root", root)
    return program


def iridiumsbd() -> Path:
    venv = ROOT / "target" / "tools" / "iridiumsbd"
    program = venv / "bin" / "iridiumSBD"
    if not program.exists():
        run(sys.executable, "-m", "venv", venv)
        # Its declared dependencies include some that its server never imports.
        pip = (venv / "bin" / "python", "-m", "pip", "install", "--quiet")
        run(*pip, "click")
        run(*pip, "--no-deps", f"iridiumSBD=={IRIDIUMSBD_VERSION}")
    return program
