"""The one place where HDF5 files are opened. HDF5's own access needs `flock`, which many clusters lack."""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import h5py

from wellspec._storage.reader import RetryingWriter, open_bytes

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: The signature is at the start, or after a user's block of this size or a power of two above it.
_LEAST_USER_BLOCK_BYTES = 512
#: Up to this size a file is put together in memory, since a single write is the least likely to meet a passing error.
_MOST_VALUES_IN_MEMORY = 2**21
#: How AnnData marks a dense matrix.
_DENSE_ENCODING = {"encoding-type": "array", "encoding-version": "0.2.0"}

_Blocks: TypeAlias = Iterable[tuple[slice, Any]]


def is_hdf5(path: Path) -> bool:
    """`h5py.is_hdf5` says no after any error of the file system."""
    with open_bytes(path) as file:
        position = 0
        while opening := file.read(len(_SIGNATURE)):
            if opening == _SIGNATURE:
                return True
            position = max(2 * position, _LEAST_USER_BLOCK_BYTES)
            file.seek(position)
    return False


def _refers_to_other_files(root: h5py.File) -> bool:
    def leads_outside(name: str, link: object) -> bool | None:
        if isinstance(link, h5py.ExternalLink):
            return True
        if isinstance(link, h5py.HardLink) and getattr(root[name], "is_virtual", False):
            return True
        return None  # Anything else ends the visit.

    return bool(root.visititems_links(leads_outside))


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open a file to read, with no lock and with each read retried."""
    with open_bytes(path) as file, h5py.File(file, "r") as root:
        if not _refers_to_other_files(root):
            yield root
            return
    # HDF5 can find the other files only if it opens this one by its name.
    with h5py.File(path, "r", locking=False) as root:
        yield root


def read_h5ad(path: Path) -> Any:
    """An AnnData that wellspec wrote."""
    import anndata

    with open_hdf5(path) as root:
        return anndata.io.read_elem(root)


def read_h5ad_parts(root: h5py.Group, **location_by_part: str) -> Any:
    """AnnData's reading of a file that holds only these parts. Given the real file's name, it would lock it."""
    import anndata

    content: Any = io.BytesIO()
    with h5py.File(content, "w") as excerpt:
        for part, location in location_by_part.items():
            if location in root:
                root.copy(location, excerpt, part)
    return anndata.read_h5ad(content)


class _FileThatKeepsItsError(io.BufferedRandom):
    """Tells HDF5 that every write worked, and notes the first that did not."""

    error: OSError | None = None

    def _attempt(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return operation(*arguments)
        except OSError as error:
            self.error = self.error or error
            return 0

    def write(self, content: Any) -> int:
        return self._attempt(super().write, content)

    # These three write out the buffer.
    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._attempt(super().seek, offset, whence)

    def truncate(self, size: int | None = None) -> int:
        return self._attempt(super().truncate, size)

    def flush(self) -> None:
        self._attempt(super().flush)


@contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    """Write a new file, with no lock and with each write retried.

    HDF5 cannot be relied on to report a failed write, or to outlive one, so it is never left to meet one.
    """
    with _FileThatKeepsItsError(RetryingWriter(path)) as file:
        try:
            with h5py.File(file, "w") as root:
                yield root
            file.flush()
        finally:
            if file.error is not None:
                raise file.error


def write_rows(root: h5py.File, name: str, rows: Any, values: Any, shape: tuple[int, int]) -> None:
    """Fill some rows of a dense matrix of AnnData, which is made if need be."""
    if name not in root:
        matrix = root.create_dataset(name, shape, values.dtype)
        matrix.attrs.update(_DENSE_ENCODING)
    root[name][rows] = values


def write_anndata(root: h5py.File, adata: Any, blocks: _Blocks | None = None) -> None:
    """Fill an empty file. If the AnnData lacks `X` and `layers`, `blocks` of its rows may bring them."""
    import anndata

    adata.strings_to_categoricals()
    anndata.io.write_elem(root, "/", adata)
    # What is absent gets a null element, which AnnData before 0.12 cannot read.
    for name in list(root):
        if root[name].attrs.get("encoding-type") == "null":
            del root[name]
    for rows, block in blocks or ():
        write_rows(root, "X", rows, block.X, adata.shape)
        for name, values in block.layers.items():
            if name is not None:  # Newer AnnData lists X among the layers.
                write_rows(root, f"layers/{name}", rows, values, adata.shape)


def write_h5ad(adata: Any, path: Path, blocks: _Blocks | None = None) -> None:
    """Like AnnData's own, with no lock, and with `blocks` as in `write_anndata`."""
    if adata.n_obs * adata.n_vars > _MOST_VALUES_IN_MEMORY:
        with create_hdf5(path) as root:
            write_anndata(root, adata, blocks)
        return
    content = io.BytesIO()
    with h5py.File(content, "w") as root:
        write_anndata(root, adata, blocks)
    path.write_bytes(content.getbuffer())
