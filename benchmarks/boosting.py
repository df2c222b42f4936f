"""How XGBoost's settings move the additive study's pass rates at n = 100, on the study's own data and splits.

python -m benchmarks.boosting [SET-UPS]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product

import pandas as pd
import xgboost

from benchmarks.study_fits import rejection_rates
from wellspec_core import BoostedTrees

SAMPLE_SIZE = 100
DEFAULT_SETUPS = 100  # as in the full study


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
        predictions, _ = self._boost_in_step(x, y, halves)
        return predictions


def is_misspecified(case):
    return not case.truth.all()


def pass_rates(setup):
    """A row for each variant."""
    rows = []
    for algorithm, start in product(("hist", "exact"), ("mean", "0.5")):
        variant = Variant(depth=2, algorithm=algorithm, start=start)
        rejected = rejection_rates(SAMPLE_SIZE, setup, is_misspecified, variant)
        rows.append({"algorithm": algorithm, "start": start, **(1 - rejected)})
    return rows


if __name__ == "__main__":
    n_setups = int(sys.argv[1]) if sys.argv[1:] else DEFAULT_SETUPS
    rows = []
    with ProcessPoolExecutor() as pool:
        for setup_rows in pool.map(pass_rates, range(n_setups)):
            rows += setup_rows
    table = pd.DataFrame(rows).groupby(["algorithm", "start"]).agg(["mean", "sem"])
    print(table.to_string(float_format="{:.3f}".format))
