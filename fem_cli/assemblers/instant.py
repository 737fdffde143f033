"""A solution at one time, with all that its fluxes depend on."""

from collections.abc import Mapping
from dataclasses import dataclass

from fem_cli.arrays import Array


@dataclass(frozen=True)
class Instant:
    """What an assembler is told when it is asked for fluxes or peaks.

    Attributes:
        states: That of each field, by its name. The assembler's own is among them.
        time: The value of t.
        rate: What stands for du/dt in M du/dt + A u = f, as a state of the assembler's own field.
            It is None in a steady problem, and -lambda u for a mode.
    """

    states: Mapping[str, Array]
    time: float = 0.0
    rate: Array | None = None
