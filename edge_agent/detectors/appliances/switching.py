"""Constants and validated number types that the modules of the appliance tracker share."""

from typing import Annotated

from pydantic import Field

# A switching's `channel` is its phase (1 to 3), or one of these.
PLAIN_POWER = 0  # It was found in power readings.
BOTH_LEGS = 4  # It spans both legs of a split phase.

SIGNATURE_PARTS = 10  # The in-phase and quadrature parts of harmonics 1 to 9. Higher ones vary too much between runs.
RAPID_S = 2.5  # Readings at most this many seconds apart show each step alone.

# The bounds keep damaged state from overflowing later arithmetic.
Size = Annotated[float, Field(ge=-1e18, le=1e18)]
Positive = Annotated[float, Field(gt=0, le=1e18)]
