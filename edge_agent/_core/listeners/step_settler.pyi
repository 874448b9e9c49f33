"""Joins the parts of a switching that takes several readings, and sizes the step once the power has settled.

The code is in cext/listeners/step_settler.pyx. Only other compiled modules use it.
"""

from typing import final

@final
class StepSettler:
    """Keeps at most one step open, and adds to it the changes of level that belong to the same switching."""
