"""Random numbers that depend only on a key and a position, so that work can be cut anywhere.

The functions take numpy arrays, and numba compiles the same ones for single values.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bioiface.base.arrays import Ints

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_EVEN_BYTES, _ADD_QUARTERS = np.uint64(0x00FF00FF00FF00FF), np.uint64(0x0001000100010001)
_SUM_MEAN, _PER_SUM_SD = 8 * 127.5, (8 * (256**2 - 1) / 12) ** -0.5


def scramble(bits: Any) -> Any:
    """The output function of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return bits ^ (bits >> np.uint64(31))


def normal(key: Any, position: Any) -> Any:
    """Mean 0, SD 1 and close to Gaussian: the sum of eight random bytes. Both are uint64."""
    bits = scramble(key + position * _STRIDE)
    pairs = (bits & _EVEN_BYTES) + ((bits >> np.uint64(8)) & _EVEN_BYTES)
    return (np.int32((pairs * _ADD_QUARTERS) >> np.uint64(48)) - _SUM_MEAN) * _PER_SUM_SD


def stream_keys(seeds: Sequence[int] | Ints) -> Ints:
    """One key for each seed; neighbouring seeds give unrelated streams."""
    if not isinstance(seeds, np.ndarray):
        seeds = np.array([int(seed) % 2**64 for seed in seeds], dtype=np.uint64)
    return scramble(seeds.astype(np.uint64) + _STRIDE)
