"""The additive study's global tests on its own data and splits, for benchmarks that vary one of their parts."""

import pandas as pd

from wellspec._config.settings import Settings
from wellspec._simulation.study_cases import ADDITIVE
from wellspec_core import aggregate_p_values, hsic_test
from wellspec_core._noise_models import NOISE_MODELS
from wellspec_core._paper.multisplit import split_residuals

STUDY_DEFAULTS = Settings()


def fit_p_values(x, y, regressor, seed, tested):
    """HSIC's p-value for each half of each split."""
    p_values = []
    for split in range(STUDY_DEFAULTS.splits):
        for half, residuals in split_residuals(x, y, NOISE_MODELS[ADDITIVE.name], regressor, seed, split):
            test = hsic_test(x[half[:tested]], residuals.values[:tested])
            p_values.append(test.p_value)
    return pd.Series(p_values)


def rejection_rates(n, setup, wanted, regressor, tested=None):
    """Over the cases that `wanted` accepts. HSIC gets the first `tested` rows of each half, by default all."""
    predictors, y = ADDITIVE.simulate(n, setup, STUDY_DEFAULTS.seed)
    rows = []
    for item, case in zip(ADDITIVE.items(setup), ADDITIVE.cases, strict=True):
        if not wanted(case):
            continue
        seed = ADDITIVE.case_seed(STUDY_DEFAULTS.seed, n, item)
        p_values = fit_p_values(predictors[:, case.observed], y, regressor, seed, tested)
        single_split = (p_values <= STUDY_DEFAULTS.alpha).mean()
        combined = aggregate_p_values(p_values) <= STUDY_DEFAULTS.alpha
        rows.append((single_split, combined))
    return pd.DataFrame(rows, columns=["single split", "combined"]).mean()
