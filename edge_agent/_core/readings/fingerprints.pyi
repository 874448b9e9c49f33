"""Recognises readings that were received before, from a small sample of hashes.

The code is in cext/readings/fingerprints.pyx. Only other compiled modules use it.
"""

from typing import final

@final
class ReadingFingerprints:
    """The fingerprints of a meter's first reading, and of the first in each recent hour and five minutes."""
