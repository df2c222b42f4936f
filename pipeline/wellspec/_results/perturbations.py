"""perturbations.csv and effects.h5ad."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import false_discovery_control

from wellspec._results.columns import PerturbationRow
from wellspec._results.findings import Findings
from wellspec._results.tables.frames import SMALLEST_P, as_table, storable
from wellspec._stages.effects import Effects
from wellspec._storage.contents.estimates import row_blocks
from wellspec._storage.hdf5 import write_h5ad
from wellspec_core import UP, Array, two_sided_p

MOVED_LEVEL = 0.05  # the false discovery rate among the genes that one perturbation is said to move


def _p_and_q_values(z: Array) -> tuple[Array, Array]:
    """Benjamini-Hochberg within each perturbation, so that a strong one lends no discoveries to the others."""
    p_values = np.maximum(two_sided_p(z), SMALLEST_P)
    q_values = np.full(z.shape, np.nan)
    # SciPy takes no NaN, and is slow to call. So the perturbations in which the same genes were tested go together.
    is_tested = ~np.isnan(z)
    rows_by_genes = defaultdict(list)
    for row in np.flatnonzero(is_tested.any(axis=1)):
        rows_by_genes[is_tested[row].tobytes()].append(row)
    for rows in rows_by_genes.values():
        tested = np.ix_(rows, is_tested[rows[0]])
        q_values[tested] = false_discovery_control(p_values[tested], axis=1)
    return p_values, q_values


def _control_correlations(effects: Effects, rows: slice) -> Array:
    """Of each perturbation's gene with each screened gene; NaN where the first is not screened."""
    genes = len(effects.screened)
    correlations = np.full((rows.stop - rows.start, genes), np.nan, np.float32)
    for gene, row in effects.row_of_gene.items():
        if rows.start <= row < rows.stop:
            correlations[row - rows.start] = effects.products.with_first(genes, gene)
    return correlations


class EffectsOnDisk:
    """Stands for the AnnData of effects.h5ad while a run writes its files. A slice of its rows is real AnnData."""

    def __init__(self, effects: Effects, obs: pd.DataFrame, gene_names: list[str]) -> None:
        self._effects = effects
        self.obs = obs
        self.obs_names = obs.index
        self.var_names = pd.Index(gene_names, dtype=object)
        self.var = pd.DataFrame(index=self.var_names)
        self.shape = len(obs), len(gene_names)
        self.uns = {"direction": "up" if effects.direction == UP else "down", "scale": effects.scale.value}

    def __getitem__(self, rows: slice) -> Any:
        estimates = self._effects.stored.read(rows, self._effects.screened)
        p_values, q_values = _p_and_q_values(estimates.z)
        layers = {
            "se": estimates.se,
            "p": p_values,
            "q": q_values,
            "control_correlation": _control_correlations(self._effects, rows),
            "wasserstein": estimates.wasserstein,
        }
        return AnnData(estimates.log2fc, obs=self.obs.iloc[rows].copy(), var=self.var, layers=layers)


def blocks_of(effects: Any) -> Iterator[tuple[slice, Any]]:
    """Some perturbations at a time, and their AnnData. `effects` is AnnData or `EffectsOnDisk`."""
    for rows in row_blocks(effects.shape[0]):
        yield rows, effects[rows]


def own_pairs(effects: Any) -> tuple[Array, Array]:
    """The rows and columns in which a perturbation meets its own gene."""
    own_genes = effects.var_names.get_indexer(effects.obs_names)
    measured = np.flatnonzero(own_genes >= 0)
    return measured, own_genes[measured]


def write_effects(effects: Any, path: Path) -> None:
    """effects.h5ad."""
    annotations = AnnData(obs=effects.obs, var=effects.var, uns=effects.uns)
    write_h5ad(annotations, path, blocks_of(effects))


def _genes_moved(effects: Effects) -> list[int | None]:
    """How many other genes each perturbation moves; None if none could be tested."""
    gene_of_row = {row: gene for gene, row in effects.row_of_gene.items()}
    counts: list[int | None] = []
    for rows in row_blocks(len(effects.names)):
        _, q_values = _p_and_q_values(effects.stored.read(rows, effects.screened).z)
        for row, of_perturbation in enumerate(q_values, start=rows.start):
            is_moved = of_perturbation <= MOVED_LEVEL
            if row in gene_of_row:
                is_moved[gene_of_row[row]] = False
            counts.append(None if np.isnan(of_perturbation).all() else int(is_moved.sum()))
    return counts


def _rows(effects: Effects) -> list[PerturbationRow]:
    genes_moved = _genes_moved(effects)
    rows = []
    for row, name in enumerate(effects.names):
        on_target = effects.on_target.change(row)
        rows.append(
            PerturbationRow(
                perturbation=name,
                measured=bool(effects.measured[row]),
                n_cells=int(effects.cells[row]),
                on_target_log2fc=on_target.log2fc,
                on_target_p=on_target.p_value,
                worked=None if np.isnan(on_target.p_value) else on_target.goes(effects.direction),
                genes_moved=genes_moved[row],
            )
        )
    return rows


def perturbation_results(findings: Findings) -> tuple[pd.DataFrame, EffectsOnDisk | None]:
    """The table of perturbations, and their effects; None if there are none."""
    effects = findings.effects
    if effects is None:
        return as_table(PerturbationRow, []), None
    table = as_table(PerturbationRow, _rows(effects))
    obs = storable(table).set_axis(pd.Index(effects.names, dtype=object))
    obs["measured"] = effects.measured
    return table, EffectsOnDisk(effects, obs, findings.names)
