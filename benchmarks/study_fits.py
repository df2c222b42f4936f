"""The additive study's global tests on its own data and splits, for benchmarks that vary one of their parts."""

import pandas as pd

from wellspec._simulation.reproduce import _STUDIES
from wellspec_core import aggregate_p_values, hsic_test
from wellspec_core._noise_models import NOISE_MODELS
from wellspec_core._paper.multisplit import split_residuals
from wellspec_core._random import derive_seed
from wellspec_core.studies import additive_study

SPLITS, ALPHA = 25, 0.05
CASES = _STUDIES["additive"].cases


def rejection_rates(n, setup, wanted, regressor, tested=None):
    """Over the cases that `wanted` accepts. HSIC gets the first `tested` rows of each half, by default all."""
    everything, y = additive_study(n, setup)
    rows = []
    for item, case in enumerate(CASES, setup * len(CASES)):
        if wanted(case):
            x = everything[:, case.observed]
            options = NOISE_MODELS["additive"], regressor, derive_seed(0, "additive", n, item)
            fits = [fit for split in range(SPLITS) for fit in split_residuals(x, y, *options, split)]
            p = pd.Series([hsic_test(x[half[:tested]], residuals.values[:tested]).p_value for half, residuals in fits])
            rows.append({"single split": (p <= ALPHA).mean(), "combined": aggregate_p_values(p) <= ALPHA})
    return pd.DataFrame(rows).mean()
