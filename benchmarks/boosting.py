"""How XGBoost's settings move the additive study's pass rates at n = 100, on the study's own data and splits.

python -m benchmarks.boosting [SET-UPS]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product

import pandas as pd
import xgboost

from wellspec._reproduce import _STUDIES
from wellspec_core import BoostedTrees, aggregate_p_values, hsic_test
from wellspec_core._multisplit import split_residuals
from wellspec_core._noise_models import NOISE_MODELS
from wellspec_core._random import derive_seed
from wellspec_core._studies import additive_study

N, SPLITS, ALPHA = 100, 25, 0.05
CASES = _STUDIES["additive"].cases


@dataclass(frozen=True)
class Variant(BoostedTrees):
    """On values as they are, since a fixed starting value is not invariant to their scale."""

    algorithm: str = "hist"
    start: str = "mean"

    def _start(self, x, y, *held_out):
        train = xgboost.DMatrix(x, y, nthread=1)
        settings = {"max_depth": self.depth, "eta": 0.3, "tree_method": self.algorithm, "nthread": 1}
        settings["base_score"] = float(y.mean() if self.start == "mean" else self.start)
        return xgboost.Booster(settings, [train, *held_out]), train

    def cross_predict(self, x, y, halves):
        return self._boost_in_step(x, y, halves)[0]


def passes(setup):
    everything, y = additive_study(N, setup)
    rows = []
    for (at, case), algorithm, start in product(enumerate(CASES), ("hist", "exact"), ("mean", "0.5")):
        if not case.truth.all():
            x, seed = everything[:, case.observed], derive_seed(0, "additive", N, setup * len(CASES) + at)
            options = NOISE_MODELS["additive"], Variant(2, algorithm, start), seed
            fits = [fit for split in range(SPLITS) for fit in split_residuals(x, y, *options, split)]
            p = pd.Series([hsic_test(x[half], residuals.values).p_value for half, residuals in fits])
            rows.append((algorithm, start, setup, (p > ALPHA).mean(), aggregate_p_values(p) > ALPHA))
    return rows


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        found = [row for rows in pool.map(passes, range(int(sys.argv[1]) if sys.argv[1:] else 100)) for row in rows]
    table = pd.DataFrame(found, columns=["algorithm", "start", "set-up", "single split", "combined"])
    by_setup = table.groupby(["algorithm", "start", "set-up"]).mean()
    print(by_setup.groupby(["algorithm", "start"]).agg(["mean", "sem"]).to_string(float_format="{:.3f}".format))
