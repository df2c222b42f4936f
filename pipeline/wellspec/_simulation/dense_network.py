"""The plain simulation: a dense network with a few hidden factors, and one knockdown that works for every gene."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._simulation.realistic import gene_names
from wellspec_core.unstable import Array, random_stream

_SHAPES = (
    lambda x: np.tanh(2 * x) + 0.3 * x,
    lambda x: np.logaddexp(0, 2 * x),
    lambda x: 0.5 * np.sign(x) * np.abs(x) ** 0.7 + 0.5 * np.abs(x) ** 1.3,
)
_LOG_SPREAD = 0.5  # a gene's standard deviation in log rate among controls
_NOISE_SPREAD = _FACTOR_SPREAD = 0.7  # beside a parent's 0.6 to 1
_DEPTH_SPREAD, _GENE_SPREAD, _BATCH_SPREAD = 0.3, 1.3, 0.15  # on the log scale
_PARENT_COUNTS = [0, 1, 1, 2]
_BATCHES = 3
_ESCAPING_SHARE = 0.15
_CONFOUNDED_SHARE = 0.3
_GENES_PER_FACTOR = 5
_CURVE_RANGE, _STATE_RANGE = 4, 8  # standard deviations


def dense_network_screen(genes: int, controls: int, cells_per_knockdown: int, median_count: float, seed: int) -> Any:
    """See `simulate`. The order of the draws is part of the output, which never changes."""
    from anndata import AnnData

    generator = random_stream(seed, "simulate")
    knocked = generator.permutation(np.append(np.full(controls, -1), np.repeat(np.arange(genes), cells_per_knockdown)))
    cells = len(knocked)
    is_control = knocked == -1
    depth = np.exp(generator.normal(0, _DEPTH_SPREAD, cells))
    batch = generator.integers(0, _BATCHES, cells)
    factors = max(1, round(genes * _CONFOUNDED_SHARE / _GENES_PER_FACTOR))
    hidden = generator.standard_normal((factors, cells), np.float32)
    is_confounded = generator.random(genes) < _CONFOUNDED_SHARE
    factor_of = np.where(is_confounded, generator.integers(0, factors, genes), -1)

    def standardised(values: Array) -> Array:
        return (values - values[is_control].mean()) / values[is_control].std()

    def random_curve(cause: Array) -> Array:
        shape = _SHAPES[generator.integers(len(_SHAPES))]
        return standardised(shape(cause))

    state = np.empty((genes, cells), np.float32)
    counts = np.empty((genes, cells), np.float32)
    truth = sparse.lil_matrix((genes, genes))
    order = generator.permutation(genes)
    for position, gene in enumerate(order):
        noises = generator.standard_normal(cells), generator.uniform(-1, 1, cells), generator.laplace(size=cells)
        value = _NOISE_SPREAD * standardised(noises[generator.integers(len(noises))])
        parent_count = min(position, generator.choice(_PARENT_COUNTS))
        for parent in generator.choice(order[:position], parent_count, replace=False):
            weight = generator.uniform(0.6, 1) * generator.choice([-1, 1])
            truth[parent, gene] = weight
            value += weight * random_curve(state[parent].clip(-_CURVE_RANGE, _CURVE_RANGE))
        if factor_of[gene] >= 0:
            value += _FACTOR_SPREAD * random_curve(hidden[factor_of[gene]])
        is_lowered = (knocked == gene) & (generator.random(cells) > _ESCAPING_SHARE)
        remaining = generator.uniform(0.1, 0.5)
        state[gene] = standardised(value) + is_lowered * np.log(remaining) / _LOG_SPREAD
        level = generator.normal(np.log(median_count), _GENE_SPREAD)
        log_rate = level + generator.normal(0, _BATCH_SPREAD, _BATCHES)[batch]
        log_rate += _LOG_SPREAD * state[gene].clip(-_STATE_RANGE, _STATE_RANGE)
        counts[gene] = generator.poisson(depth * np.exp(log_rate))

    names = gene_names(genes)
    totals = counts.sum(axis=0, dtype=np.float64)
    rest_of_cell = max(10 * np.median(totals), 10_000)
    obs = {
        "perturbation": pd.Categorical(np.append(names, "non-targeting")[knocked]),
        "batch": pd.Categorical([f"batch{level + 1}" for level in batch]),
        "UMI_count": totals + generator.poisson(depth * rest_of_cell),
    }
    return AnnData(
        np.ascontiguousarray(counts.T),
        obs=pd.DataFrame(obs, pd.Index([f"cell{cell}" for cell in range(cells)], dtype=object)),
        var=pd.DataFrame({"hidden_factor": factor_of}, pd.Index(names, dtype=object)),
        varp={"true_edges": truth.tocsr()},
        uns={"simulation": {"seed": seed, "median_count": median_count}},
    )
