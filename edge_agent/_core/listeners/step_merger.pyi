"""Merges the steps that belong to one switching, such as a motor's inrush and its fall to running power.

The code is in cext/listeners/step_merger.pyx. Only other compiled modules use it.
"""

from typing import final

@final
class StepMerger:
    """Keeps at most one step pending, and merges into it the later steps that are part of the same switching."""
