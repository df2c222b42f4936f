"""How often the additive study's GAM rejects a true model at n = 100,000 if HSIC gets 10,000 rows, as in the paper.

python -m benchmarks.tested_rows [SET-UPS]
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from wellspec._reproduce import _STUDIES
from wellspec_core import AdditiveSplines, aggregate_p_values, hsic_test
from wellspec_core._multisplit import split_residuals
from wellspec_core._noise_models import NOISE_MODELS
from wellspec_core._random import derive_seed
from wellspec_core._studies import additive_study

N, TESTED, SPLITS, ALPHA = 100_000, 10_000, 25, 0.05
CASES = _STUDIES["additive"].cases


def rejections(setup):
    everything, y = additive_study(N, setup)
    rows = []
    for at, case in enumerate(CASES):
        if case.gam:
            x, seed = everything[:, case.observed], derive_seed(0, "additive", N, setup * len(CASES) + at)
            options = NOISE_MODELS["additive"], AdditiveSplines(), seed
            fits = [fit for split in range(SPLITS) for fit in split_residuals(x, y, *options, split)]
            p = pd.Series([hsic_test(x[half[:TESTED]], residuals.values[:TESTED]).p_value for half, residuals in fits])
            rows.append((setup, (p <= ALPHA).mean(), aggregate_p_values(p) <= ALPHA))
    return rows


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        found = [row for rows in pool.map(rejections, range(int(sys.argv[1]) if sys.argv[1:] else 20)) for row in rows]
    by_setup = pd.DataFrame(found, columns=["set-up", "single split", "combined"]).groupby("set-up").mean()
    print(by_setup.agg(["mean", "sem"]).to_string(float_format="{:.3f}".format))
