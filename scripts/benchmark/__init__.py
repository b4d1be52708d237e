"""The parts of scripts/bench and scripts/bench-sinks. Linux and Python 3.11 or later; the standard
library only.

cli       options, and the order of runs
tools     builds or installs the programs
servers   how each server is started
trial     one server under one load
results   medians, the hardware, and the table
plot      the SVG
sinks     the scenarios of bench-sinks
sink_rig  the server and the receiver that they run
"""


class BenchError(Exception):
    """A reason to stop that the user can act on."""
