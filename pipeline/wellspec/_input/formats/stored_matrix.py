"""A dense or compressed sparse matrix in an HDF5 file or a Zarr store."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from scipy import sparse

from wellspec._input.source import BY_CELL, BY_GENE, NUMERIC_KINDS, RandomAccess, dense
from wellspec._storage.hdf5 import open_hdf5
from wellspec._storage.retry import is_folder
from wellspec._storage.zarr_files import RetryingStore

#: A group or an array of h5py or Zarr, which behave alike but share no type.
Node = Any


@contextmanager
def open_root(path: Path) -> Iterator[Node]:
    """The top group of a Zarr store or an HDF5 file."""
    if is_folder(path):
        yield zarr.open_group(RetryingStore(path, read_only=True), mode="r")
    else:
        with open_hdf5(path) as file:
            yield file


def is_array(node: Node) -> bool:
    """Is the node an array, rather than a group?"""
    return hasattr(node, "dtype")


@dataclass
class StoredValues(RandomAccess):
    """The matrix at `location` in the file."""

    path: Path
    location: str
    shape: tuple[int, int]
    axis: int = BY_CELL
    is_sparse: bool = True

    def identity(self) -> str:
        return self.location

    def _stored_lines(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Any]:
        with open_root(self.path) as root:
            node = root[self.location]
            for start, stop in bounds:
                if is_array(node):
                    yield node[start:stop]
                else:
                    yield self._sparse_lines(node, start, stop)

    def _sparse_lines(self, group: Node, start: int, stop: int) -> sparse.csr_matrix:
        # AnnData's `sparse_dataset` cannot open Cell Ranger's groups, or values that are float16 or big-endian.
        pointers = group["indptr"][start : stop + 1].astype(np.int64)
        entries = slice(int(pointers[0]), int(pointers[-1]))
        values = dense(group["data"][entries])
        indices = group["indices"][entries]

        stored_length = self.stored_shape[1 - self.axis]
        lines = sparse.csr_matrix((values, indices, pointers - pointers[0]), shape=(stop - start, stored_length))
        lines.check_format()  # SciPy trusts the indices, and a damaged file could make it write anywhere.
        return lines


def stored_values(path: Path, node: Node) -> StoredValues | None:
    """A handle on an element of an AnnData file, if it is a matrix of numbers."""
    location = node.name.strip("/")
    if is_array(node):
        is_matrix = node.shape is not None and len(node.shape) == 2
        if is_matrix and node.dtype.kind in NUMERIC_KINDS:
            return StoredValues(path, location, node.shape, is_sparse=False)
        return None

    # The attributes named h5sparse are those of files from before AnnData 0.7.
    encoding = str(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", "")))
    if "csc" in encoding:
        axis = BY_GENE
    elif "csr" in encoding:
        axis = BY_CELL
    else:
        return None
    cells, genes = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
    return StoredValues(path, location, (int(cells), int(genes)), axis)
