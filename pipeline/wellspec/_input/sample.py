"""A bounded part of the values, against which the annotations are checked."""

from dataclasses import dataclass

import numpy as np

from wellspec._input.formats.detect import reading
from wellspec._input.source import BY_GENE, Values
from wellspec_core.unstable import Array

#: 64 MB of float32, which is the whole of a small input and about a thousand cells of the widest.
_MOST_VALUES = 2**24
#: Files are often sorted by batch or by label, so the sample comes from several places.
_PLACES = 8


@dataclass(frozen=True)
class CellSample:
    """`values` is `rows` by `genes` of the input. A file stored by gene gives every cell but only some genes."""

    rows: Array
    genes: Array
    values: Array
    has_all_genes: bool

    @property
    def finite_values(self) -> Array:
        """With 0 for what is missing."""
        is_finite = np.isfinite(self.values)
        if is_finite.all():
            return self.values
        return np.where(is_finite, self.values, 0)

    @property
    def totals(self) -> Array:
        """Each cell's sum over the sampled genes."""
        return self.finite_values.sum(axis=1, dtype=np.float64)

    @property
    def detected_genes(self) -> Array:
        return np.count_nonzero(self.finite_values, axis=1)


def _bounds(values: Values, wanted_lines: Array) -> list[tuple[int, int]]:
    """Stretches of the file, in order and apart, spread over the lines that are wanted."""
    first, end = int(wanted_lines[0]), int(wanted_lines[-1]) + 1
    most_lines = max(_MOST_VALUES // values.line_length, 1)
    if end - first <= most_lines or not values.seekable:
        return [(first, min(first + most_lines, end))]

    length = max(most_lines // _PLACES, 1)
    last_place = max(len(wanted_lines) - length, 0)
    bounds = []
    stop = 0
    for place in np.linspace(0, last_place, _PLACES).astype(int):
        start = max(int(wanted_lines[place]), stop)
        stop = min(start + length, end)
        if start < stop:
            bounds.append((start, stop))
    return bounds


def sample_cells(values: Values, in_subset: Array) -> CellSample:
    """Of the cells in the subset. The same input always gives the same sample."""
    subset_rows = np.flatnonzero(in_subset)
    all_genes = np.arange(values.shape[1])
    by_gene = values.axis == BY_GENE
    bounds = _bounds(values, all_genes if by_gene else subset_rows)
    lines = np.concatenate([np.arange(start, stop) for start, stop in bounds])
    with reading("The input"):
        block = np.concatenate(list(values.pieces(bounds)), axis=values.axis)
    if by_gene:
        return CellSample(subset_rows, lines, block[in_subset], has_all_genes=len(lines) == len(all_genes))
    is_wanted = in_subset[lines]
    return CellSample(lines[is_wanted], all_genes, block[is_wanted], has_all_genes=True)


class Sampler:
    """Samples a layer when it is first needed, since an input with few annotations may never need it."""

    def __init__(self, layers: dict[str, Values], in_subset: Array) -> None:
        self._layers = layers
        self._in_subset = in_subset
        self._latest: tuple[str, CellSample] | None = None

    def of(self, layer: str) -> CellSample:
        if self._latest is None or self._latest[0] != layer:
            self._latest = layer, sample_cells(self._layers[layer], self._in_subset)
        return self._latest[1]
