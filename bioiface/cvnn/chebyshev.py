"""Polynomials on [0, 1], each given by its values at a few knots."""

import numpy as np
from numpy.polynomial import chebyshev

from bioiface.base.arrays import Floats


def knots(count: int) -> Floats:
    """Chebyshev points, with both ends."""
    return (1 + chebyshev.chebpts2(count)) / 2


def series(count: int) -> Floats:
    """The matrix that takes values at the knots to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(count), count - 1))


def interpolation(count: int, places: Floats) -> Floats:
    """The matrix that takes values at the knots to values at `places`."""
    return chebyshev.chebvander(2 * places - 1, count - 1) @ series(count)
