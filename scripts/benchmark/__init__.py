"""The parts of scripts/bench and scripts/bench-scenarios. Linux and Python 3.11 or later.

cli        options, and the order of runs
tools      builds or installs the programs
servers    how each server is started
trial      one server under one load
at_rest    the size of a message on disk
results    medians, the hardware, and the table
plot       the SVG
scenarios  Burstline against itself, under particular conditions
"""


class BenchError(Exception):
    """A reason to stop that the user can act on."""
