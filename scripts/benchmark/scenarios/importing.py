"""What ten times the mails cost an import, from an mbox and from a Maildir."""

import base64
import json
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from .. import BenchError
from ..servers import HOST
from ..trial import peak_megabytes, wait_for
from .rig import STANDARD, TOKEN, Rig, Row

FEW, MANY = 10_000, 100_000
DEVICES = 1000
FIGURES = [("The command's peak memory", "MB"), ("The server's peak memory", "MB"), ("Time", "s")]


def importing(rig: Rig) -> Iterator[Row]:
    for kind, write in [("an mbox", write_mbox), ("a Maildir", write_maildir)]:
        few, many = measure(rig, write, FEW), measure(rig, write, MANY)
        for index, (what, unit) in enumerate(FIGURES):
            what = f"{what}: importing {kind} of {FEW:,} mails, and {MANY:,}"
            yield Row(what, few[index], many[index], unit)


def measure(rig: Rig, write: Callable[[Path, int], None], count: int) -> tuple[float, float, float]:
    path = rig.folder / f"{write.__name__}-{count}"
    write(path, count)
    with rig.serve(STANDARD) as server:
        target = [f"--url={HOST}:{server.http}", f"--token={TOKEN}"]
        command = [str(rig.burstline), "import", "--json", str(path), *target]
        started, peak = time.monotonic(), 0.0
        with subprocess.Popen(command, stdout=subprocess.PIPE) as client:
            while client.poll() is None:
                # One that has just ended has no memory to show.
                with suppress(IndexError, OSError):
                    peak = peak_megabytes(client.pid)
                time.sleep(0.01)
            summary = client.communicate()[0]
        if client.returncode != 0 or json.loads(summary)["added"] != count:
            raise BenchError(f"the import failed: {summary.decode()}")
        wait_for("the sink", server.process, lambda: server.sink.count() >= count)
        return peak, peak_megabytes(server.process.pid), time.monotonic() - started


def write_mbox(path: Path, count: int) -> None:
    with path.open("w") as mbox:
        mbox.writelines(f"From - Wed Mar  4 06:07:08 2020\n{mail(n)}\n" for n in range(count))


def write_maildir(path: Path, count: int) -> None:
    for name in ("cur", "new", "tmp"):
        (path / name).mkdir(parents=True)
    for number in range(count):
        (path / "cur" / f"{1_500_000_000 + number}.M{number}P1.bench:2,S").write_text(mail(number))


def mail(number: int) -> str:
    imei, momsn = f"30023401{number % DEVICES:06}0", number // DEVICES
    payload = number.to_bytes(40, "big")
    return (
        f"From: gateway@sbd.test\nSubject: SBD Msg From Unit: {imei}\n"
        "Content-Type: multipart/mixed; boundary=part\n\n--part\n\n"
        f"MOMSN: {momsn}\nMTMSN: 0\n"
        f"Time of Session (UTC): {time.asctime(time.gmtime(1_500_000_000 + 60 * number))}\n"
        f"Session Status: 00 - Transfer OK\nMessage Size (bytes): {len(payload)}\n\n"
        "Unit Location: Lat = 10.5 Long = -20.25\nCEPradius = 4\n\n"
        "--part\nContent-Type: application/octet-stream\nContent-Transfer-Encoding: base64\n"
        f"Content-Disposition: attachment; filename={imei}_{momsn:06}.sbd\n\n"
        f"{base64.b64encode(payload).decode()}\n--part--\n"
    )
