"""Decodes the thermometer described in README.md."""

import json
import struct

from componentize_py_types import Err
from wit_world import exports
from wit_world.imports.types import (
    Decoded,
    Encoded,
    Message,
    MtRequest,
    NewState,
    Position,
    Problem,
    Record,
    StateChange_Keep,
    StateChange_Set,
)

REPORT = struct.Struct(">Iiih")
SET_INTERVAL = 0x01
# A device that is silent for this many seconds starts counting again.
STATE_LIFETIME = 7 * 24 * 3600


class Codec(exports.Codec):
    """The plugin. Raise `Err` to return an error; any other exception is a crash."""

    # Each call gets a new object, so the settings live on the class.
    offset: float = 0.0

    def configure(self, settings: str) -> None:
        """Takes the customer's settings."""
        values = json.loads(settings)
        offset = values.pop("offset", 0.0)
        if values or type(offset) not in (int, float):
            raise Err("the one setting is offset, a number")
        Codec.offset = offset

    def decode(self, message: Message) -> Decoded:
        """Decodes one session."""
        decoded = Decoded(
            records=[], routes=None, mt=[], state=StateChange_Keep(), warnings=[]
        )
        # A mailbox check or a failed session has no payload.
        if not message.payload:
            return decoded
        if len(message.payload) < REPORT.size:
            raise Err(Problem("truncated", f"a report has {REPORT.size} bytes"))

        seconds, north, east, tenths = REPORT.unpack_from(message.payload)
        position: Position | None = None
        if abs(north) <= 90e7 and abs(east) <= 180e7:
            position = Position(north / 1e7, east / 1e7)
        else:
            decoded.warnings.append(Problem("bad_position", "no such place"))

        count = int(message.state or 0) + 1
        decoded.state = StateChange_Set(NewState(str(count).encode(), STATE_LIFETIME))

        data = json.dumps({"celsius": tenths / 10 + self.offset, "count": count})
        decoded.records.append(Record("reading", seconds * 1000, position, data))
        return decoded

    def encode(self, imei: str, command: str, state: bytes | None) -> Encoded:
        """Turns a command into a message for the device."""
        match json.loads(command):
            case {"interval_minutes": int(minutes)} if 1 <= minutes <= 0xFFFF:
                payload = struct.pack(">BH", SET_INTERVAL, minutes)
            case _:
                raise Err(Problem("bad_command", "give interval_minutes, 1 to 65535"))
        mt = MtRequest(
            imei=None,
            payload=payload,
            priority=None,
            flush=False,
            ring=False,
            location=None,
            assign_mtmsn=None,
            at_most_once=None,
            expires_in_seconds=None,
        )
        return Encoded(mt, StateChange_Keep())
