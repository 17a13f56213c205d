"""Names for the array types in signatures, and a reduction that is quick on short blocks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def extremes(values: Floats) -> tuple[float, float]:
    """The lowest and the highest value: both NaN if any is, and both 0 if there are none."""
    if not values.size:
        return 0.0, 0.0
    # On a 1 ms block this is several times faster than min() and max().
    return values.item(values.argmin()), values.item(values.argmax())
