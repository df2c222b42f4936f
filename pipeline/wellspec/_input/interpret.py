"""Decide what an input holds, from its annotations and a sample of its values, and record why."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.depth_and_batch import choose_batch, choose_covariates, choose_depth
from wellspec._input.formats.detect import open_input, reading
from wellspec._input.gene_names import GeneLookup, unique_gene_names
from wellspec._input.layer_and_scale import choose_layer, choose_scale
from wellspec._input.roles import Reading, read_roles
from wellspec._input.source import Decision, Source, Values
from wellspec.errors import InputError, listing, suggestion
from wellspec_core import LEAST_ROWS, Array

# Well above a genome-wide screen, so that a mistaken input is refused before it fills the disk.
MOST_CELLS = 5_000_000
MOST_GENES = 100_000
MOST_VALUES = 10**11
#: A target and one predictor.
_LEAST_GENES = 2


@dataclass(frozen=True)
class Experiment:
    """All that is known before the values are read. `depth` is None unless a column holds it."""

    source: Source
    layer: str
    is_counts: bool
    genes: GeneLookup
    readings: list[Reading]
    depth: pd.Series | None
    depth_from_totals: bool
    batch: pd.Series | None
    covariates: pd.DataFrame
    decisions: list[Decision]

    @property
    def values(self) -> Values:
        return self.source.layers[self.layer]

    @property
    def roles(self) -> Array:
        return self.readings[0].roles

    def indices_of(self, names: tuple[str, ...], flag: str) -> list[int]:
        """The genes that the user named."""
        return [self._index_of(name, flag) for name in names]

    def _index_of(self, name: str, flag: str) -> int:
        all_names = self.genes.names
        candidates = sorted(self.genes.named(name))
        if not candidates:
            raise InputError(
                f"{name!r} in {flag} is not in the input{suggestion(name, all_names)}, "
                f"whose genes are {listing(all_names, 5)}."
            )
        if len(candidates) > 1:
            options = listing(all_names[gene] for gene in candidates)
            raise InputError(f"{name!r} in {flag} could be {options}; use one of those names.")
        return candidates[0]


def _check_size(source: Source) -> None:
    if not source.layers:
        raise InputError("The input holds no matrix of numbers in X or its layers.")
    first_layer = next(iter(source.layers.values()))
    cells, genes = first_layer.shape
    if cells > MOST_CELLS or genes > MOST_GENES or cells * genes > MOST_VALUES:
        raise InputError(
            f"The input has {cells:,} cells by {genes:,} genes, beyond the limits of {MOST_CELLS:,} cells, "
            f"{MOST_GENES:,} genes and {MOST_VALUES:.0e} values; screen a part of it."
        )
    if cells < LEAST_ROWS or genes < _LEAST_GENES:
        raise InputError(
            f"The input has {cells} cells by {genes} genes, but at least {LEAST_ROWS} by {_LEAST_GENES} are needed."
        )


def _check_shape(values: Values, obs: pd.DataFrame, var: pd.DataFrame) -> None:
    rows, columns = values.shape
    if rows != len(obs) or columns != len(var):
        raise InputError(f"The matrix is {rows} by {columns}, but there are {len(obs)} cells and {len(var)} genes.")


def _check_controls(labels: Reading) -> None:
    control_cells = int(labels.is_control.sum())
    if control_cells < LEAST_ROWS:
        raise InputError(
            f"There are {control_cells} control cells, but at least {LEAST_ROWS} are needed; check --control."
        )


def interpret(data: Any, settings: Settings) -> Experiment:
    """Open the input, a path or an AnnData, and make every decision that needs no pass over its values."""
    source, label_columns = open_input(data, settings)
    _check_size(source)
    obs = source.obs

    input_name = data if source.files else "The input"
    with reading(input_name):
        layer = choose_layer(source.layers, settings)
        values = source.layers[layer.name]
        scale = choose_scale(values, settings)

    var = source.var_of(layer.name)
    _check_shape(values, obs, var)
    names, name_decisions = unique_gene_names(var)
    genes = GeneLookup(var, names)

    readings, role_decisions = read_roles(obs, label_columns, genes, settings)
    _check_controls(readings[0])

    depth = choose_depth(obs, scale.is_counts, settings)
    batch = choose_batch(obs, settings)
    covariates = choose_covariates(obs, settings)

    experiment = Experiment(
        source=source,
        layer=layer.name,
        is_counts=scale.is_counts,
        genes=genes,
        readings=readings,
        depth=depth.column,
        depth_from_totals=depth.from_totals,
        batch=batch.column,
        covariates=covariates.columns,
        decisions=[
            Decision("input", f"{source.kind}, {len(obs):,} cells by {len(var):,} genes"),
            *source.decisions,
            layer.decision,
            *scale.decisions,
            *name_decisions,
            *role_decisions,
            depth.decision,
            batch.decision,
            *covariates.decisions,
        ],
    )
    # A misspelt gene is refused now, before any work is done.
    experiment.indices_of(settings.genes or (), "--genes")
    experiment.indices_of(settings.targets or (), "--targets")
    return experiment
