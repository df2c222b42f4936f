"""A Perturb-seq screen from a known network."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._storage.store import write_atomically
from wellspec.errors import InputError
from wellspec_core import Array, random_stream

_SHAPES = (
    lambda x: np.tanh(2 * x) + 0.3 * x,
    lambda x: np.logaddexp(0, 2 * x),
    lambda x: 0.5 * np.sign(x) * np.abs(x) ** 0.7 + 0.5 * np.abs(x) ** 1.3,
)
_LOG_SPREAD = 0.5  # a gene's standard deviation in log rate among controls
_BATCHES, _ESCAPING_SHARE, _CONFOUNDED_SHARE = 3, 0.15, 0.3


def simulate(
    *, genes: int = 30, controls: int = 4000, cells_per_knockdown: int = 100, median_count: float = 5, seed: int = 0
) -> Any:
    """Simulate counts with nonlinear effects, hidden confounders, depth, batches and incomplete knockdowns.

    Each gene has up to two parents. Its log rate is a sum of curves in theirs, noise and, for 30% of the genes,
    a hidden factor shared with about four others. A knockdown lowers the rate by 50% to 90%, fails in 15% of its
    cells, and acts on the gene's descendants. One curve in three is U-shaped, so not every child moves.

    Parameters
    ----------
    genes, controls, cells_per_knockdown
        The size. Every gene has a knockdown.
    median_count
        The typical gene's count in a typical cell. Genes vary widely around it.
    seed
        The source of all randomness.

    Returns
    -------
    An AnnData object with counts in `X`; `obs` columns `perturbation`, `batch` and `UMI_count`, the total of a
    whole cell of which these genes are a part; and the truth: `varp["true_edges"]`, nonzero from a parent's row to
    its child's column, and `var["hidden_factor"]`, which is -1 for none.
    """
    from anndata import AnnData

    if genes < 2 or controls < 20 or cells_per_knockdown < 0 or not 0 < median_count <= 1e5:
        raise InputError(
            "A simulation needs at least 2 genes, 20 controls, no negative number of cells "
            "and a median count above 0 and up to 100,000."
        )
    generator = random_stream(seed, "simulate")
    knocked = generator.permutation(np.append(np.full(controls, -1), np.repeat(np.arange(genes), cells_per_knockdown)))
    n, is_control = len(knocked), knocked == -1
    depth, batch = np.exp(generator.normal(0, 0.3, n)), generator.integers(0, _BATCHES, n)
    factors = max(1, round(genes * _CONFOUNDED_SHARE / 5))
    hidden = generator.standard_normal((factors, n), np.float32)
    factor_of = np.where(generator.random(genes) < _CONFOUNDED_SHARE, generator.integers(0, factors, genes), -1)

    def standardised(values: Array) -> Array:
        return (values - values[is_control].mean()) / values[is_control].std()

    state, counts = np.empty((genes, n), np.float32), np.empty((genes, n), np.float32)
    order, truth = generator.permutation(genes), sparse.lil_matrix((genes, genes))
    for position, gene in enumerate(order):
        noise = (generator.standard_normal(n), generator.uniform(-1, 1, n), generator.laplace(size=n))
        value = 0.7 * standardised(noise[generator.integers(3)])
        for parent in generator.choice(order[:position], min(position, generator.choice([0, 1, 1, 2])), replace=False):
            truth[parent, gene] = weight = generator.uniform(0.6, 1) * generator.choice([-1, 1])
            value += weight * standardised(_SHAPES[generator.integers(3)](state[parent].clip(-4, 4)))
        if factor_of[gene] >= 0:
            value += 0.7 * standardised(_SHAPES[generator.integers(3)](hidden[factor_of[gene]]))
        hit = (knocked == gene) & (generator.random(n) > _ESCAPING_SHARE)
        state[gene] = standardised(value) + hit * np.log(generator.uniform(0.1, 0.5)) / _LOG_SPREAD
        level = generator.normal(np.log(median_count), 1.3) + generator.normal(0, 0.15, _BATCHES)[batch]
        counts[gene] = generator.poisson(depth * np.exp(level + _LOG_SPREAD * state[gene].clip(-8, 8)))

    names = np.array([f"G{gene + 1:0{len(str(genes))}}" for gene in range(genes)], object)
    totals = counts.sum(axis=0, dtype=np.float64)
    obs = {
        "perturbation": pd.Categorical(np.append(names, "non-targeting")[knocked]),
        "batch": pd.Categorical([f"batch{level + 1}" for level in batch]),
        "UMI_count": totals + generator.poisson(depth * max(10 * np.median(totals), 10_000)),
    }
    return AnnData(
        np.ascontiguousarray(counts.T),
        obs=pd.DataFrame(obs, pd.Index([f"cell{cell}" for cell in range(n)], dtype=object)),
        var=pd.DataFrame({"hidden_factor": factor_of}, pd.Index(names, dtype=object)),
        varp={"true_edges": truth.tocsr()},
        uns={"simulation": {"seed": seed, "median_count": median_count}},
    )


def write_simulation(path: Path, **sizes: Any) -> str:
    """Simulate into an h5ad file, replacing only an earlier simulation."""
    import h5py

    if path.suffix != ".h5ad":
        raise InputError(f"The simulation is written as h5ad, so {path} must end in .h5ad.")
    if path.exists():
        ours = False
        with suppress(OSError), h5py.File(path, "r") as file:
            ours = "uns/simulation/median_count" in file
        if not ours:
            raise InputError(f"{path} exists and is not a wellspec simulation; choose another name.")
    adata = simulate(**sizes)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, adata.write_h5ad)
    edges = adata.varp["true_edges"].nnz
    return f"Wrote {adata.n_obs:,} cells by {adata.n_vars:,} genes, with {edges:,} true edges, to {path}."


def true_relation(edges: pd.DataFrame, adata: Any) -> pd.Series:
    """For each edge of a screen of a simulation: "true", "reversed" or "indirect" (which includes confounded)."""
    truth = sparse.dok_matrix(adata.varp["true_edges"])
    pairs = zip(*(adata.var_names.get_indexer(edges[side]) for side in ("predictor", "target")), strict=True)
    relations = ["true" if truth[a, b] else "reversed" if truth[b, a] else "indirect" for a, b in pairs]
    return pd.Series(relations, edges.index, dtype=object)
