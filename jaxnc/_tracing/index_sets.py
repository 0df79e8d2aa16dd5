"""Sets of entries of x, each stored once, so that an array of sets is an array of their numbers."""

from collections.abc import Sequence

import numpy as np

# Of a pattern, and of the new sets that one operation makes.
MOST_ENTRIES = 2**24
_MOST_STORED = 8 * MOST_ENTRIES
_CHUNK = 2**22  # the members that are sorted at once


class TooManyError(Exception):
    """The sets would fill the memory."""


class IndexSets:
    """Set 0 is empty, and set i + 1 holds only i."""

    def __init__(self, n: int) -> None:
        self._n, self._count = n, n + 1
        self._starts, self._members = np.r_[0, np.arange(n + 1)], np.arange(n, dtype="int32")
        # A set is known by the sum of its members' 64 random bits.
        self._bits = np.random.default_rng(0).integers(2**64, size=n, dtype="uint64")
        self._numbers: dict[int, int] = {}

    def entries(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the matrix that has these sets for its rows."""
        if self._sizes(sets).sum() > MOST_ENTRIES:
            raise TooManyError
        return np.repeat(np.arange(len(sets), dtype="int32"), self._sizes(sets)), self._listed(sets)

    def union(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Entry by entry, with broadcasting."""
        low, high = np.minimum(a, b), np.array(np.maximum(a, b))
        if (differs := (low != high) & (low != 0)).any():
            codes = low[differs].astype("int64") * self._count + high[differs]
            codes, places = np.unique(codes, return_inverse=True)
            pairs = np.stack(np.divmod(codes, self._count), 1).ravel()
            high[differs] = self._merged(pairs, np.arange(0, len(pairs), 2))[places]
        return high

    def along(self, sets: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """The union along these axes, which stay with length 1."""
        shape = [1 if axis in axes else size for axis, size in enumerate(sets.shape)]
        groups = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return self.grouped(sets, np.broadcast_to(groups, sets.shape), groups.size).reshape(shape)

    def grouped(self, sets: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        """The union of the sets in each of `count` groups. A negative group is none."""
        counts = (sets != 0) & (groups >= 0)
        codes = _distinct(groups[counts].astype("int64") * self._count + sets[counts])
        (groups, sets), unions = np.divmod(codes, self._count), np.zeros(count, "int32")
        unions[groups] = sets
        several = np.bincount(groups)[groups] > 1
        if several.any():
            firsts = np.flatnonzero(np.diff(groups[several], prepend=-1))
            unions[groups[several][firsts]] = self._merged(sets[several], firsts)
        return unions

    def _merged(self, sets: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """The union of each run of sets, where the runs begin at `firsts`."""
        sizes, bounds = self._sizes(sets), np.append(firsts, len(sets))
        if np.maximum.reduceat(sizes, firsts).sum() > MOST_ENTRIES:
            raise TooManyError
        totals, unions = np.add.reduceat(sizes, firsts), []
        cuts = np.flatnonzero(np.diff(np.cumsum(totals) // _CHUNK)) + 1
        for start, stop in zip([0, *cuts], [*cuts, len(firsts)], strict=True):
            offsets = np.arange(stop - start) * self._n
            members = self._listed(sets[bounds[start] : bounds[stop]])
            codes = _distinct(np.repeat(offsets, totals[start:stop]) + members)
            unions.append(self._numbered(codes % self._n, np.searchsorted(codes, offsets)))
        return np.concatenate(unions)

    def _numbered(self, members: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """The number of each run of members. Those that are new are stored."""
        known, first = self._numbers, self._n + 1
        sums = np.add.reduceat(self._bits[members], firsts).tolist()
        numbers = np.array([known.setdefault(total, first + len(known)) for total in sums])
        # A new set's number is above all before it.
        is_new = numbers > np.maximum.accumulate(np.append(self._count - 1, numbers[:-1]))
        sizes, stored = np.diff(firsts, append=len(members)), self._starts[self._count]
        if stored + sizes[is_new].sum() > _MOST_STORED:
            raise TooManyError
        self._members = _written(self._members, stored, members[np.repeat(is_new, sizes)])
        self._starts = _written(self._starts, self._count + 1, stored + np.cumsum(sizes[is_new]))
        self._count = first + len(known)
        return numbers

    def _sizes(self, sets: np.ndarray) -> np.ndarray:
        return self._starts[sets + 1] - self._starts[sets]

    def _listed(self, sets: np.ndarray) -> np.ndarray:
        """The members of one set after another."""
        sizes = self._sizes(sets)
        shifts = np.repeat(self._starts[sets + 1] - np.cumsum(sizes), sizes)
        return self._members[shifts + np.arange(len(shifts))]


def _distinct(codes: np.ndarray) -> np.ndarray:
    """`np.unique` would hash them, which takes many times as long."""
    codes = np.sort(codes)
    return codes[np.diff(codes, prepend=-1) != 0]


def _written(array: np.ndarray, start: int, values: np.ndarray) -> np.ndarray:
    """The array with the values from `start` on. It grows if it must."""
    if (stop := start + len(values)) > len(array):
        array = np.concatenate([array[:start], np.empty(stop + stop // 2 - start, array.dtype)])
    array[start:stop] = values
    return array
