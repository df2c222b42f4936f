"""perturbations.csv and effects.h5ad."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from wellspec._input.replicates import is_mixscape
from wellspec._results.columns import PerturbationRow
from wellspec._results.findings import Findings
from wellspec._results.moves import MoveTally, blocks_of
from wellspec._results.network import module_names
from wellspec._results.tables.frames import as_table, storable
from wellspec._stages.effects import Effects
from wellspec._storage.hdf5 import write_h5ad
from wellspec_core.unstable import DISCORDANT, UP, Array

_MANY_ESCAPE_BELOW = 2 / 3  # of the cells; in good screens about four in five respond


class EffectsOnDisk:
    """Stands for the AnnData of effects.h5ad while a run writes its files. Its blocks are real AnnData."""

    def __init__(self, effects: Effects, obs: pd.DataFrame, gene_names: list[str]) -> None:
        self._effects = effects
        self.obs = obs
        self.obs_names = obs.index
        self.var_names = pd.Index(gene_names, dtype=object)
        self.var = pd.DataFrame({"screened": np.isin(effects.genes, effects.screened)}, self.var_names)
        self.shape = len(obs), len(gene_names)
        self.tally = MoveTally(len(gene_names))
        self.uns = {"direction": "up" if effects.direction == UP else "down", "scale": effects.scale.value}

    def tallied_blocks(self) -> Iterator[tuple[slice, Any]]:
        """Like `blocks_of`, but it fills `tally` on the way, which spares a reading. It can be used only once."""
        for rows, block in blocks_of(self):
            self.tally.add(rows, block)
            yield rows, block
        self.obs["genes_moved"] = np.array(self.tally.genes_moved, float)

    def blocks(self) -> Iterator[tuple[slice, Any]]:
        """The workers have made them."""
        first = 0
        for block in self._effects.blocks:
            rows = slice(first, first + len(block.log2fc))
            yield rows, AnnData(block.log2fc, obs=self.obs.iloc[rows].copy(), var=self.var, layers=block.layers)
            first = rows.stop


def write_effects(effects: Any, path: Path) -> None:
    """effects.h5ad."""
    annotations = AnnData(obs=effects.obs, var=effects.var, uns=effects.uns)
    write_h5ad(annotations, path, blocks_of(effects))


def _mixscape_shares(findings: Findings) -> Array:
    """Of each perturbation's cells, those that Mixscape does not class as NP; NaN if it was not run."""
    obs, compared = findings.experiment.source.obs, findings.compared
    members = compared.perturbations.members
    for column in filter(is_mixscape, obs):
        classes = obs[column].astype(str).iloc[compared.rows[: compared.tested]]
        return members.T @ ~classes.str.contains(r"(?:^|[ _])NP$").to_numpy() / members.getnnz(axis=0)
    return np.full(members.shape[1], np.nan)


def _rows(effects: Effects, findings: Findings) -> list[PerturbationRow]:
    compared = findings.compared
    depth_log2fc = compared.depth_log2fc()
    parents = compared.guides.parents
    n_guides = np.bincount(parents[parents >= 0], minlength=len(effects.names))
    shares = effects.responding_shares
    shares = np.where(np.isnan(shares), _mixscape_shares(findings), shares)
    modules = module_names(findings)
    cautions = {
        "no_controls": effects.cells < compared.perturbations.sizes,
        "common_shift": effects.has_common_shift,
        "guides_disagree": np.isin(np.arange(len(shares)), parents[effects.guides.status == DISCORDANT]),
        "own_sample": compared.has_own_sample(),
        "many_escape": shares < _MANY_ESCAPE_BELOW,
    }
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
                depth_log2fc=depth_log2fc[row],
                n_guides=int(n_guides[row]) or None,
                responding_share=shares[row],
                module=modules.get(row, ""),
                cautions="|".join(code for code, applies in cautions.items() if applies[row]),
            )
        )
    return rows


def perturbation_results(findings: Findings) -> tuple[pd.DataFrame, EffectsOnDisk | None]:
    """The table of perturbations, which still lacks `genes_moved`, and their effects; None if there are none."""
    effects = findings.effects
    if effects is None or not effects.names:
        return as_table(PerturbationRow, []), None
    table = as_table(PerturbationRow, _rows(effects, findings))
    obs = storable(table).set_axis(pd.Index(effects.names, dtype=object))
    obs["measured"] = effects.measured
    names = findings.experiment.genes.names
    return table, EffectsOnDisk(effects, obs, [names[gene] for gene in effects.genes])
