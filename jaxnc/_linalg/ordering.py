"""From a pattern to a narrow band with a border, and to the few products that show its entries."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxnc._linalg.pattern import Pattern

# The columns of a panel. With fewer, the time would go in calling the library, or for a wide band
# in moving its square through memory.
_PANEL, _WIDE_PANEL, _WIDE_BAND = 16, 30, 100
_FEW_ENTRIES = 16  # a row with no more is never worth a place in the border
_ROOTS, _SWEEPS = 16, 32
_MOST_SEARCHED = 2**22  # entries; beyond them the search for a narrower band would take seconds


class Ordering(NamedTuple):
    """In this order the matrix is a band, but for the last rows and columns."""

    band: np.ndarray  # its unknowns
    border: np.ndarray  # those that touch too many others to lie in a band
    bandwidth: int  # no entry of the band is further from the diagonal

    @property
    def panel(self) -> int:
        """The columns that are eliminated together."""
        return _PANEL if self.bandwidth < _WIDE_BAND else _WIDE_PANEL

    @property
    def padded(self) -> int:
        """The size of the band, in whole panels."""
        return len(self.band) + -len(self.band) % self.panel

    @property
    def factor_size(self) -> int:
        """The numbers that Cholesky's factor holds."""
        border = len(self.border)
        return self.padded * (self.panel + self.bandwidth + border) + border**2


def ordered(pattern: Pattern) -> Ordering:
    """The ordering with the smallest factor, of a few. A border ends where the degree halves."""
    degrees = np.diff(pattern.matrix.indptr)
    by_degree = np.argsort(-degrees, kind="stable")
    more, fewer = degrees[by_degree[:-1]], degrees[by_degree[1:]]
    ends = np.flatnonzero((more >= 2 * fewer) & (more > _FEW_ENTRIES)) + 1
    # Rows of every degree between a full one and the band's leave no such gap.
    far_above = np.count_nonzero(degrees > _FEW_ENTRIES * np.median(degrees))
    candidates = (
        _banded(pattern.matrix, np.sort(by_degree[end:]), by_degree[:end])
        for end in sorted({0, *ends, far_above})
    )
    return min(candidates, key=lambda ordering: ordering.factor_size)


def _banded(matrix: Any, band: np.ndarray, border: np.ndarray) -> Ordering:
    """The order of reverse Cuthill-McKee, or the given one, which on a grid is often better.

    On an irregular graph the band's width depends much on the root, so a wide one gets more tries.
    """
    from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

    inner = matrix[band][:, band]
    starts, neighbours = inner.indptr[:-1], inner.indices

    def bandwidth(order: np.ndarray) -> int:
        places = _places(order)
        return int(np.max(np.maximum.reduceat(places[neighbours], starts) - places))

    def rooted(root: int) -> np.ndarray:
        reached = breadth_first_order(inner, root, return_predecessors=False)
        return np.concatenate([reached, usual[~np.isin(usual, reached)]])

    def centred(order: np.ndarray, _: int) -> np.ndarray:
        """Each unknown moves to the middle of its two furthest neighbours."""
        places = _places(order)[neighbours]
        middles = np.minimum.reduceat(places, starts) + np.maximum.reduceat(places, starts)
        return order[np.argsort(middles[order], kind="stable")]

    usual = reverse_cuthill_mckee(inner, True)
    order = min(np.arange(len(band)), usual, key=bandwidth)
    if bandwidth(order) > _PANEL and inner.nnz <= _MOST_SEARCHED:
        roots = usual[np.linspace(0, len(usual) - 1, _ROOTS).astype(int)]
        order = min(order, *map(rooted, roots), key=bandwidth)
        order = min(itertools.accumulate(range(_SWEEPS), centred, initial=order), key=bandwidth)
    return Ordering(band[order], border, max(bandwidth(order), 1))


def _places(order: np.ndarray) -> np.ndarray:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Where each entry of the reordered matrix is, and which product shows it.

    The band is padded to whole panels, and the border follows it. Product c is with the sum of the
    axes of colour c (Curtis, Powell and Reid, 1974). The border has the last colours, one each.
    """

    bandwidth: int
    panel: int
    products: int
    colours: np.ndarray  # of each unknown
    places: np.ndarray  # of each unknown, in the new order
    unknowns: np.ndarray  # at each place; out of range in the padding
    # These have a column for each row of the band, which lists its entries, the diagonal first.
    columns: np.ndarray  # the entry's column, as a place; the diagonal's if the slot is unused
    sources: np.ndarray  # its index in the flattened products; out of range if the slot is unused

    @property
    def border(self) -> int:
        return len(self.unknowns) - self.columns.shape[1]

    @property
    def factor_size(self) -> int:
        return len(self.unknowns) * (self.panel + self.bandwidth + self.border)


def structure_of(pattern: Pattern, ordering: Ordering) -> Structure:
    band, border, bandwidth = ordering
    n, padded = pattern.size, ordering.padded
    inner = pattern.matrix[band][:, band]
    colours, places = np.empty(n, "int32"), np.empty(n, "int32")
    # By symmetry, an entry may be read in either of its rows. On an irregular graph it saves
    # colours to take the shorter one, and on a grid it does not.
    choices = np.zeros(len(band), int), np.diff(inner.indptr)
    coloured = ((_coloured(inner, ranks), ranks) for ranks in choices)
    colours[band], ranks = min(coloured, key=lambda pair: pair[0].max())
    first = int(colours[band].max()) + 1
    colours[border] = first + np.arange(len(border))
    places[band], places[border] = np.arange(len(band)), padded + np.arange(len(border))
    unknowns = np.full(padded + len(border), n, "int32")
    unknowns[places] = np.arange(n)

    entries = inner.tocoo()
    by_row = np.lexsort((entries.row != entries.col, entries.row))
    row, column = entries.row[by_row], entries.col[by_row]
    slot = np.arange(len(row)) - inner.indptr[row]
    columns = np.tile(np.arange(padded, dtype="int32"), (slot.max() + 1, 1))
    sources = np.full(columns.shape, (first + len(border)) * n)
    columns[slot, row] = column
    # An entry and its mirror image have one source, so the matrix is symmetric to the last bit.
    later, earlier = np.maximum(row, column), np.minimum(row, column)
    pair = np.where(ranks[earlier] >= ranks[later], [later, earlier], [earlier, later])
    read, seeded = band[pair]
    sources[slot, row] = colours[seeded].astype("int64") * n + read
    sources = sources.astype(np.promote_types(np.min_scalar_type(-sources.max() - 1), "int32"))
    sizes = bandwidth, ordering.panel, first + len(border)
    return Structure(*sizes, colours, places, unknowns, columns, sources)


def _coloured(matrix: Any, ranks: np.ndarray) -> np.ndarray:
    """A greedy colouring. A row shows its entries in the columns of at least its own rank, so no
    other column in that row may have the colour of one of those."""
    starts, neighbours, rank = matrix.indptr.tolist(), matrix.indices.tolist(), ranks.tolist()
    # A bit for each colour that the row has, and for each that it shows.
    present, shown, colours = ([0] * len(rank) for _ in range(3))
    for column in np.argsort(-ranks, kind="stable").tolist():
        rows, own, taken = neighbours[starts[column] : starts[column + 1]], rank[column], 0
        for row in rows:
            taken |= present[row] if own >= rank[row] else shown[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            present[row] |= lowest_free
            if own >= rank[row]:
                shown[row] |= lowest_free
        colours[column] = lowest_free.bit_length() - 1
    return np.array(colours)
