"""combinations.h5ad: what pairs of targets do, and how far that differs from the sum of their singles."""

from typing import Any, TypedDict

import numpy as np
import pandas as pd
from anndata import AnnData

from wellspec._results.findings import Findings
from wellspec_core.unstable import MOVED_LEVEL, Array, p_values_of, q_values_apart_from_own_genes, q_values_of

_PAIRS_LISTED, _GENES_LISTED = 10, 5


class InteractingGene(TypedDict):
    gene: str
    observed: float
    expected: float
    se: float


class InteractingPair(TypedDict):
    pair: str
    genes_interacting: int
    genes: list[InteractingGene]


class CombinationSummary(TypedDict):
    count: int
    with_both_singles: int
    interacting: int
    top: list[InteractingPair]


def _own_genes(findings: Findings, names: pd.Index) -> tuple[Array, Array]:
    """The rows and columns in which a pair meets one of its own genes."""
    meanings = findings.experiment.readings[0].meanings.values()
    parts = {meaning.pair_name: meaning.parts for meaning in meanings}
    columns = np.array(
        [names.get_indexer([part.target for part in parts[pair]]) for pair in findings.compared.pairs.names]
    )
    return np.nonzero(columns >= 0)[0], columns[columns >= 0]


def combinations_of(findings: Findings) -> Any:
    """AnnData of pairs by genes; None if no pair has enough cells."""
    effects, compared = findings.effects, findings.compared
    pairs = compared.pairs
    if effects is None or not pairs.names:
        return None
    stored = effects.table.stored
    together = stored.read(effects.pair_columns, effects.genes)
    interaction, interaction_se = np.full((2, *together.z.shape), np.nan, np.float32)
    has_singles = (pairs.singles >= 0).all(axis=1)
    first, second = (stored.read(singles, effects.genes) for singles in pairs.singles[has_singles].T)
    interaction[has_singles] = together.log2fc[has_singles] - first.log2fc - second.log2fc
    # The three share the controls' error, most of which cancels. So with few controls this errs on the safe side.
    interaction_se[has_singles] = np.sqrt(together.se[has_singles] ** 2 + first.se**2 + second.se**2)

    genes = pd.Index([findings.experiment.genes.names[gene] for gene in effects.genes], dtype=object)
    own = _own_genes(findings, genes)
    with np.errstate(invalid="ignore"):
        interaction_q = q_values_of(interaction / interaction_se)
    layers = {
        "se": together.se,
        "p": p_values_of(together.z),
        "q": q_values_apart_from_own_genes(together.z, own),
        "interaction": interaction,
        "interaction_se": interaction_se,
        "interaction_q": interaction_q,
    }
    is_moved = layers["q"] <= MOVED_LEVEL
    is_moved[own] = False
    obs = pd.DataFrame(index=pd.Index(pairs.names, dtype=object))
    obs["n_cells"] = pairs.members[compared.is_compared].getnnz(axis=0)
    obs["genes_moved"] = is_moved.sum(axis=1)
    obs["genes_interacting"] = np.where(has_singles, (interaction_q <= MOVED_LEVEL).sum(axis=1), np.nan)
    return AnnData(together.log2fc, obs=obs, var=pd.DataFrame(index=genes), layers=layers)


def combination_summary(combinations: Any) -> CombinationSummary | None:
    """The pairs that interact in most genes, each with its clearest genes."""
    if combinations is None:
        return None
    counts = combinations.obs["genes_interacting"]
    top = []
    for pair, count in counts[counts > 0].sort_values(ascending=False, kind="stable").head(_PAIRS_LISTED).items():
        row = combinations.obs_names.get_loc(pair)
        interaction, errors, q = (
            combinations.layers[name][row] for name in ("interaction", "interaction_se", "interaction_q")
        )
        genes = []
        for gene in np.lexsort((-np.abs(interaction), q))[: min(int(count), _GENES_LISTED)]:
            observed = float(combinations.X[row, gene])
            expected = observed - float(interaction[gene])
            name = combinations.var_names[gene]
            genes.append(InteractingGene(gene=name, observed=observed, expected=expected, se=float(errors[gene])))
        top.append(InteractingPair(pair=pair, genes_interacting=int(count), genes=genes))
    return CombinationSummary(
        count=len(counts), with_both_singles=int(counts.count()), interacting=int((counts > 0).sum()), top=top
    )
