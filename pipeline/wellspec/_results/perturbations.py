"""perturbations.csv and effects.h5ad."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import false_discovery_control

from wellspec._results.columns import PerturbationRow
from wellspec._results.findings import Findings
from wellspec._results.tables.frames import SMALLEST_P, as_table, storable
from wellspec._stages.effects import Effects
from wellspec_core import UP, Array, two_sided_p

MOVED_LEVEL = 0.05  # the false discovery rate among the genes that one perturbation is said to move


def _p_and_q_values(z: Array) -> tuple[Array, Array]:
    """Benjamini-Hochberg within each perturbation, so that a strong one lends no discoveries to the others."""
    p_values, q_values = np.empty(z.shape), np.full(z.shape, np.nan)
    for row, of_perturbation in enumerate(z):
        p_values[row] = np.maximum(two_sided_p(of_perturbation), SMALLEST_P)
        tested = ~np.isnan(of_perturbation)
        if tested.any():
            q_values[row, tested] = false_discovery_control(p_values[row, tested])
    return p_values, q_values


def _rows(effects: Effects, q_values: Array) -> list[PerturbationRow]:
    moved = q_values <= MOVED_LEVEL
    for gene, row in effects.row_of_gene.items():
        moved[row, gene] = False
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
                genes_moved=None if np.isnan(q_values[row]).all() else int(moved[row].sum()),
            )
        )
    return rows


def perturbation_results(findings: Findings) -> tuple[pd.DataFrame, Any]:
    """The table of perturbations, and their effects as AnnData; None if there are none."""
    effects = findings.effects
    if effects is None:
        return as_table(PerturbationRow, []), None
    estimates = effects.on_screened
    p_values, q_values = _p_and_q_values(estimates.z)
    table = as_table(PerturbationRow, _rows(effects, q_values))
    layers = {
        "se": estimates.se,
        "p": p_values,
        "q": q_values,
        "control_correlation": effects.control_correlations,
        "wasserstein": estimates.wasserstein,
    }
    obs = storable(table).set_axis(pd.Index(effects.names, dtype=object))
    obs["measured"] = effects.measured
    var = pd.DataFrame(index=pd.Index(findings.names, dtype=object))
    facts = {"direction": "up" if effects.direction == UP else "down", "scale": effects.scale.value}
    return table, AnnData(estimates.log2fc, obs=obs, var=var, layers=layers, uns=facts)
