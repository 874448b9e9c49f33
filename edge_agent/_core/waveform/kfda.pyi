"""Kernel Fisher discriminant analysis (KFDA). The code is in cext/waveform/kfda.pyx."""

import numpy as np
from numpy.typing import NDArray

def kfda_statistic(
    left: NDArray[np.float64], right: NDArray[np.float64], sigma: float, gamma: float, is_linear: bool = False
) -> float:
    """Return the regularised kernel Fisher statistic between two classes of 1 to 16 points, one in each row.

    `sigma` is the width of the Gaussian kernel, and `gamma` the regularisation. With `is_linear`, the kernel is
    the dot product over `sigma` squared.
    """
