"""The modes of a network with any matrix, or with a frequency for each node."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.errors import InputError

MAX_MATRIX_NODES = 2_000
# Rounding errors grow by the eigenvectors' condition number. This leaves states about 9 digits.
MAX_CONDITION = 1e6


def checked_matrix(matrix: ArrayLike) -> np.ndarray:
    """A read-only copy of a square matrix of finite numbers, in double precision."""
    try:
        given = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
    except ValueError:
        raise InputError("the matrix is not square: its rows differ in length.") from None
    if given.dtype.kind not in "biufc":
        raise InputError("the matrix holds something other than numbers. Give a weight a pair.")
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        raise InputError(
            f"the matrix is not square: its shape is {given.shape}. "
            "Give one row and one column for each node, and only weights."
        )
    require_few_enough(len(given))
    values = given.astype(complex if given.dtype.kind == "c" else float, order="C")
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0] + 1
        raise InputError(
            f"the matrix holds NaN or infinity, first at row {row}, column {column}. "
            "Write 0 where two nodes are not connected."
        )
    values.flags.writeable = False
    return values


def require_few_enough(nodes: int) -> None:
    if not 2 <= nodes <= MAX_MATRIX_NODES:
        raise InputError(
            f"{nodes:,} nodes: give from 2 to {MAX_MATRIX_NODES:,}. That is the limit for any "
            "network but a ring with one frequency."
        )


def is_undirected(matrix: np.ndarray) -> bool:
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-14 * np.abs(matrix).max())


class Eigenmodes:
    """The eigenvalues and eigenvectors of i diag(ω) + `coupling` × `matrix`."""

    def __init__(self, matrix: np.ndarray, coupling: complex, frequency_hz: Floats) -> None:
        if not np.abs(matrix).max() <= 1e100:
            raise InputError("the matrix's weights are huge. Divide it by its largest row sum.")
        if max(abs(coupling), np.abs(frequency_hz).max()) > 1e100:
            raise InputError("epsilon or frequency_hz is huge. Give values nearer 45 and 10.")
        turning = 2j * np.pi * frequency_hz
        if is_undirected(matrix) and not np.ptp(frequency_hz):
            spectrum, vectors = linalg.eigh(matrix, driver="evd")
            self.eigenvalues: Complexes = turning + coupling * spectrum
            inverse = vectors.conj().T
        else:
            self.eigenvalues, vectors = linalg.eig(np.diag(turning) + coupling * matrix)
            _require_independent(vectors)
            inverse = linalg.inv(vectors)
        # States are rows, so each of these multiplies from the right.
        self._maps = {
            ("to", False): inverse.T,
            ("from", False): vectors.T,
            ("to", True): vectors.conj(),
            ("from", True): inverse.conj(),
        }
        self._ready: dict[tuple[str, bool, bool], Complexes] = {}

    def apply(self, way: str, values: Complexes, adjoint: bool) -> Complexes:
        """Go "to" or "from" the modes, in the precision of `values`."""
        is_single = values.dtype == np.complex64
        if (key := (way, adjoint, is_single)) not in self._ready:
            kind = np.complex64 if is_single else complex
            self._ready[key] = np.ascontiguousarray(self._maps[way, adjoint], dtype=kind)
        return values @ self._ready[key]


def _require_independent(vectors: Complexes) -> None:
    sizes = linalg.svdvals(vectors)
    if sizes[0] <= MAX_CONDITION * sizes[-1]:
        return
    fault = "defective: it has fewer independent eigenvectors than nodes"
    if sizes[-1] > 1e-14 * sizes[0]:
        fault = (
            "ill-conditioned or defective: its eigenvectors have a condition number of "
            f"{sizes[0] / sizes[-1]:.0e}, past the limit of {MAX_CONDITION:.0e}"
        )
    raise InputError(
        f"the matrix is {fault}. So its modes cannot describe a state. One-way chains of nodes "
        "do this: add the reverse connections, as in (A + A.T) / 2."
    )
