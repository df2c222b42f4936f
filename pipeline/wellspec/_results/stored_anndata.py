"""A result's large AnnData files, which are read only when they are used."""

import io
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import anndata
import h5py

from wellspec._storage.contents.estimates import row_blocks
from wellspec._storage.hdf5 import read_h5ad
from wellspec._storage.retry import retried
from wellspec.errors import InputError, one_line

#: A smaller file is read at once, so that any number of small results can be held without keeping files open.
_LEAST_BYTES_TO_WAIT = 2**22


class _Reader(io.RawIOBase):
    """Of an open file. It keeps its own position, so that threads and forked processes do not move each other's."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._position = 0

    def readinto(self, buffer: Any) -> int:
        count = retried(os.preadv, self._descriptor, [buffer], self._position)
        self._position += count
        return count

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position}
        self._position = offset + (origins[whence] if whence in origins else os.fstat(self._descriptor).st_size)
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


def _as_it_is(value: Any) -> Any:
    return value


class StoredAnnData:
    """Stands for the AnnData of a file. It keeps the file open, so that a later run in its folder changes nothing."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor = retried(os.open, path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        self._state = self._present_state()
        with self._root() as root:
            self.var: Any = anndata.io.read_elem(root["var"])
            self.uns: Any = anndata.io.read_elem(root["uns"])
            self.shape: tuple[int, int] = root["X"].shape
        self.var_names = self.var.index

    def _present_state(self) -> tuple[int, int]:
        status = retried(os.fstat, self._descriptor)
        return status.st_size, status.st_mtime_ns

    @contextmanager
    def _root(self) -> Iterator[h5py.File]:
        try:
            if self._present_state() != self._state:
                raise ValueError("it has changed since it was opened")
            with h5py.File(io.BufferedReader(_Reader(self._descriptor)), "r") as root:
                yield root
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{self._path} cannot be read ({one_line(error)}); load its folder again, or run again to rewrite it."
            ) from None

    @cached_property
    def obs(self) -> Any:
        with self._root() as root:
            return anndata.io.read_elem(root["obs"])

    @property
    def obs_names(self) -> Any:
        return self.obs.index

    def whole(self) -> Any:
        with self._root() as root:
            return anndata.io.read_elem(root)

    def blocks(self) -> Iterator[tuple[slice, Any]]:
        """Some rows at a time, and their AnnData."""
        for rows in row_blocks(self.shape[0]):
            with self._root() as root:
                layers = {name: values[rows] for name, values in root["layers"].items()}
                values = root["X"][rows]
            yield rows, anndata.AnnData(values, obs=self.obs.iloc[rows].copy(), var=self.var, layers=layers)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle is the AnnData itself."""
        return _as_it_is, (self.whole(),)


def opened(path: Path) -> Any:
    """The file's AnnData, or what stands for it."""
    if retried(path.stat).st_size < _LEAST_BYTES_TO_WAIT:
        return read_h5ad(path)
    return StoredAnnData(path)


class ReadOnUse:
    """An attribute that gives AnnData, and may be set to a `StoredAnnData`. Its default is None."""

    def __set_name__(self, _owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, _owner: type | None = None) -> Any:
        if instance is None:
            return None
        value = unread(instance, self._name)
        if isinstance(value, StoredAnnData):
            value = vars(instance)[self._name] = value.whole()
        return value

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self._name] = value


def unread(instance: object, name: str) -> Any:
    """Such an attribute as it is, without reading any file."""
    return vars(instance).get(name)
