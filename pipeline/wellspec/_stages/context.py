"""What every stage is given."""

import inspect
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import cloudpickle
import numpy as np

from wellspec._config.settings import Settings
from wellspec._methods import SCREEN_METHODS, ScreenMethod
from wellspec._storage.array_records import ArrayRecords, Shared
from wellspec._storage.nodes import Records, Sharded
from wellspec._storage.store import Store, content_key
from wellspec.errors import InputError, RunError
from wellspec_core.unstable import MissingOpenMP, as_regressor, load_xgboost

_T = TypeVar("_T")


class Runner(Protocol):
    """Computes what the store lacks, wherever the workers are."""

    def fill_matrix(
        self, stage: str, matrix: Sharded, compute: Callable[[list[int]], None], *, in_one_task: bool = False
    ) -> None:
        """Have `compute` write the matrix's missing pieces."""

    def fill_records(
        self,
        stage: str,
        records: Records[Any],
        compute: Callable[[int], Any],
        items: Sequence[int],
        *,
        batch: int = 1,
        name: Callable[[int], str] = str,
    ) -> dict[int, str]:
        """Store `compute(item)` for each item that has no record. Returns why those that kept failing did."""

    def skip(self, stage: str) -> None:
        """Show a stage that has nothing to do as done."""

    def all_records(self, stage: str, records: Records[_T], compute: Callable[[int], _T], batch: int = 1) -> list[_T]:
        """Every item's record, for stages that the run cannot do without."""


@dataclass(frozen=True)
class Failure:
    """Why a stage has no record for a gene."""

    stage: str
    message: str


@dataclass(frozen=True)
class PerGene(Generic[_T]):
    """A stage's records, by the gene's index among those that take part, and the node that holds them."""

    records: dict[int, _T]
    failures: dict[int, Failure]
    node: str


@dataclass(frozen=True)
class Context:
    """The settings of a run, where it stores results and what computes them."""

    settings: Settings
    store: Store
    runner: Runner

    @property
    def method(self) -> ScreenMethod:
        return SCREEN_METHODS[self.settings.method]

    def per_gene(
        self,
        stage: str,
        records: Records[_T],
        compute: Callable[[int], _T],
        genes: list[int],
        names: list[str],
        batch: int,
    ) -> PerGene[_T]:
        """Compute the genes' missing records, `batch` to a task, and read them all."""
        messages = self.runner.fill_records(stage, records, compute, genes, batch=batch, name=names.__getitem__)
        done = [gene for gene in genes if gene not in messages]
        failures = {gene: Failure(stage, message) for gene, message in messages.items()}
        return PerGene(records.read(done), failures, records.path.name)

    def share(self, kind: str, record: _T) -> Shared[_T]:
        """Store a record for the workers, under a name that its content decides."""
        shared = Shared(self.store.node(kind, record), type(record))
        shared.write(record)
        self.store.keep_only(shared.path)
        return shared

    def each(
        self, stage: str, kind: Any, size: int, compute: Callable[[int], Any], *depends_on: Any
    ) -> ArrayRecords[Any]:
        """Have the workers compute a record of that kind for each of `size` items. None is read here."""
        node = self.store.node(stage.replace(" ", ""), size, *depends_on)
        records: ArrayRecords[Any] = ArrayRecords.at(node, size, kind)
        self.runner.fill_matrix(stage, records, partial(_write_each, records, compute))
        self.store.keep_only(node)
        return records


def _write_each(records: ArrayRecords[_T], compute: Callable[[int], _T], items: list[int]) -> None:
    for item in items:
        records.write(item, compute(item))


def check_regressor(settings: Settings) -> None:
    """Refuse an unknown regressor before any work, and on a Mac an XGBoost that cannot start."""
    if sys.platform == "darwin":
        try:
            load_xgboost()
        except MissingOpenMP as error:
            raise RunError(str(error)) from None
    try:
        as_regressor(settings.regressor, None)
    except ValueError as error:
        raise InputError(str(error)) from None


def regressor_key(regressor: Any) -> str | None:
    """A regressor's part in a cache key."""
    if regressor is None or isinstance(regressor, str):
        return regressor
    source = ""  # An importable class is pickled by name alone, which would hide an edit to it.
    with suppress(OSError, TypeError):
        source = inspect.getsource(type(regressor))
    return content_key(np.frombuffer(cloudpickle.dumps(regressor), np.uint8), source)
