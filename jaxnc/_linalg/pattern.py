"""The places at which a symmetric matrix may have entries, kept on the host."""

import hashlib
from typing import Any

import numpy as np


class Pattern:
    """Symmetric, with the whole diagonal. Patterns with the same entries are equal."""

    def __init__(self, rows: Any, columns: Any, size: int) -> None:
        import scipy.sparse  # JAX installs it, but it is slow to import

        own = np.arange(size)
        places = np.concatenate([rows, columns, own]), np.concatenate([columns, rows, own])
        self.matrix = scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), (size, size))
        self.matrix.sum_duplicates()
        self._digest = digest(
            self.matrix.indptr.astype("int64"), self.matrix.indices.astype("int64")
        )

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    def at(self, indices: np.ndarray) -> "Pattern":
        """The pattern of these rows and columns, in this order. An index may repeat."""
        chosen = self.matrix[indices][:, indices].tocoo()
        return Pattern(chosen.row, chosen.col, len(indices))

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"<pattern of {self.size:,} rows and {self.matrix.nnz:,} entries>"


def digest(*arrays: Any) -> tuple[bytes, ...]:
    """Equal for arrays of one type only if their contents are."""
    return tuple(hashlib.sha256(np.asarray(array).tobytes()).digest() for array in arrays)
