"""Decide what an input holds, from its annotations and a sample of its values, and record why."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.depth import choose_depth
from wellspec._input.design import choose_batch, choose_covariates, choose_design, design_columns, shared_batch_warnings
from wellspec._input.formats.detect import open_input, reading
from wellspec._input.gene_names import GeneLookup, unique_gene_names
from wellspec._input.gene_sets import GeneSets, read_gene_sets
from wellspec._input.guide_targets import read_guide_targets
from wellspec._input.labels import DROPPED
from wellspec._input.labels.readings import ColumnReader, Reading
from wellspec._input.labels.roles import read_roles
from wellspec._input.layer_and_scale import choose_layer, choose_scale
from wellspec._input.own_genes import own_gene_scores
from wellspec._input.positions import Positions, find_positions
from wellspec._input.replicates import Samples, choose_guides, choose_samples, replicate_decisions
from wellspec._input.sample import CellSample, Sampler
from wellspec._input.source import LEAST_GENES, Decision, Source, Values, check_limits
from wellspec._input.subset import choose_subset
from wellspec.errors import InputError, listing, suggestion
from wellspec_core.unstable import LEAST_ROWS, Array, ValueScale

#: Of all the genes that a guess at the guides' names finds, for the guess to be taken.
_LEAST_ON_TARGET_SCORE = 3


@dataclass(frozen=True)
class Experiment:
    """All that is known before the values are read. `depth` is None unless a column holds it.

    Whatever has an element per cell has one for every cell of the input. Those outside `--subset` are DROPPED.
    """

    source: Source
    layer: str
    is_counts: bool
    may_have_fractions: bool
    genes: GeneLookup
    readings: list[Reading]
    depth: pd.Series | None
    depth_from_totals: bool
    batch: pd.Series | None
    covariates: pd.DataFrame
    #: The columns that were recognised as the experiment's design, and of those the ones that need a term of their own.
    design_names: list[str]
    design: pd.DataFrame
    unused_columns: list[str]
    sampler: Sampler
    decisions: list[Decision]
    warnings: list[str]
    against_rest: bool  # whether a perturbation is compared with all the cells that lack it
    guides: pd.Series | None
    samples: Samples | None
    positions: Positions | None
    gene_sets: GeneSets
    has_controls: bool  # if not, all the cells have that role, and there are no edges

    @property
    def values(self) -> Values:
        return self.source.layers[self.layer]

    @property
    def sample(self) -> CellSample:
        return self.sampler.of(self.layer)

    @property
    def roles(self) -> Array:
        return self.readings[0].roles

    @cached_property
    def value_scale(self) -> ValueScale:
        """What the values of the screened cells are."""
        if self.is_counts:
            return ValueScale.COUNTS
        return ValueScale.of(self.sample.finite_values, is_counts=False)

    @property
    def to_natural_logs(self) -> float:
        """What the values are multiplied by for a fold change. Logs are taken to be natural unless the file says."""
        if self.value_scale is ValueScale.LOG1P and self.source.log_base is not None:
            return math.log(self.source.log_base)
        return 1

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
    check_limits(cells, genes)
    if cells < LEAST_ROWS or genes < LEAST_GENES:
        raise InputError(
            f"The input has {cells} cells by {genes} genes, but at least {LEAST_ROWS} by {LEAST_GENES} are needed."
        )


def _check_shape(source: Source, layer: str) -> None:
    obs, var = source.obs, source.var_of(layer)
    rows, columns = source.layers[layer].shape
    if rows != len(obs) or columns != len(var):
        raise InputError(f"The matrix is {rows} by {columns}, but there are {len(obs)} cells and {len(var)} genes.")


def _base_decision(source: Source) -> Decision:
    if source.log_base is None:
        return Decision("log base", "e", "assumed; for another, set uns['log1p']['base'], or fold changes are wrong")
    return Decision("log base", "e" if source.log_base == math.e else f"{source.log_base:g}", "from uns['log1p']")


def _for_readers(settings: Settings) -> Settings:
    """A reader keeps a covariate from being taken for a gene or a guide, which the columns of `--subset` need too."""
    subset_columns = [column.rstrip("! ") for column, _ in settings.subset_conditions]
    subset_columns += filter(None, [settings.guide_key, settings.sample_key])
    return settings.model_copy(update={"covariates": (*settings.covariates, *subset_columns)})


def interpret(data: Any, settings: Settings) -> Experiment:
    """Open the input, one or more paths or an AnnData, and make every decision that needs no pass over its values."""
    source, label_columns = open_input(data, _for_readers(settings))
    _check_size(source)
    obs = source.obs
    subset = choose_subset(obs, settings)
    sampler = Sampler(source.layers, subset.includes)

    input_name = data if isinstance(data, str | Path) else "The input"
    with reading(input_name):
        layer = choose_layer(source, sampler, settings)
        _check_shape(source, layer.name)
        scale = choose_scale(layer.name, source, sampler, settings)

    var = source.var_of(layer.name)
    names, name_decisions = unique_gene_names(var)
    genes = GeneLookup(var, names)

    def moves_own_genes(roles_in_subset: Array) -> bool:
        sample = sampler.of(layer.name)
        all_roles = np.full(len(obs), DROPPED)
        all_roles[subset.includes] = roles_in_subset
        depths = sample.totals if scale.is_counts else np.ones(len(sample.rows))
        return abs(own_gene_scores(sample, all_roles[sample.rows], depths).pooled) > _LEAST_ON_TARGET_SCORE

    guide_targets = {}
    if settings.guide_targets is not None:
        with reading(settings.guide_targets):
            guide_targets = read_guide_targets(Path(settings.guide_targets).expanduser(), settings.encoding)
    reader = ColumnReader(
        obs[subset.includes], genes, settings, guide_targets, source.columns_of_targets, moves_own_genes
    )
    labels = read_roles(reader, label_columns)
    readings = [each.among_all_cells(subset.includes) for each in labels.readings]
    roles = readings[0].roles

    depth = choose_depth(obs, partial(sampler.of, layer.name), len(names), scale.is_counts, settings)
    batch = choose_batch(obs, subset.includes, settings, source.file_column)
    covariates = choose_covariates(obs, settings)
    used_columns = {source.file_column, *labels.columns, *covariates.columns}
    used_columns.update(str(column.name) for column in (depth.column, batch.column) if column is not None)
    other_columns = [column for column in obs if column not in used_columns]
    design_names = design_columns(obs[other_columns], roles, settings)
    guides = choose_guides(obs, readings[0], settings)
    adjusted = {*design_names, *covariates.columns}
    samples = None if labels.against_rest else choose_samples(obs, readings[0], batch.column, adjusted, settings)
    positions = find_positions(var, genes, settings)
    # Wells differ in the controls too, which would make false edges.
    within_controls = [] if samples is None else samples.to_adjust_controls_for(other_columns, roles)
    design = choose_design(obs[design_names + within_controls], roles, batch.column)
    units = guides, None if samples is None else samples.column
    known_columns = {*design_names, *(column.name for column in units if column is not None)}
    of_files = shared_batch_warnings(obs, batch.column, source.file_column, covariates.columns)

    experiment = Experiment(
        source=source,
        layer=layer.name,
        is_counts=scale.is_counts,
        may_have_fractions=scale.may_have_fractions,
        genes=genes,
        readings=readings,
        depth=depth.column,
        depth_from_totals=depth.from_totals,
        batch=batch.column,
        covariates=covariates.columns,
        design_names=design_names,
        design=design.columns,
        unused_columns=[column for column in other_columns if column not in known_columns],
        sampler=sampler,
        decisions=[
            Decision("input", f"{source.kind}, {len(obs):,} cells by {len(var):,} genes"),
            *source.decisions,
            *subset.decisions,
            layer.decision,
            *scale.decisions,
            *name_decisions,
            *labels.decisions,
            depth.decision,
            batch.decision,
            *design.decisions,
            *covariates.decisions,
            *([] if settings.observational else replicate_decisions(guides, samples, positions)),
        ],
        warnings=[*source.warnings, *labels.warnings, *scale.warnings, *depth.warnings, *of_files],
        against_rest=labels.against_rest,
        guides=guides,
        samples=samples,
        positions=positions,
        gene_sets=read_gene_sets(settings),
        has_controls=labels.has_controls,
    )
    # A misspelt gene is refused now, before any work is done.
    experiment.indices_of(settings.genes or (), "--genes")
    experiment.indices_of(settings.targets or (), "--targets")
    if experiment.value_scale is ValueScale.LOG1P:
        experiment.decisions.insert(experiment.decisions.index(scale.decisions[-1]) + 1, _base_decision(source))
    return experiment
