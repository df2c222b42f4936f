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
    rows = []
    for algorithm, start in product(("hist", "exact"), ("mean", "0.5")):
        rejected = rejection_rates(100, setup, lambda case: not case.truth.all(), Variant(2, algorithm, start))
        rows.append({"algorithm": algorithm, "start": start, **(1 - rejected)})
    return rows


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        found = [row for rows in pool.map(passes, range(int(sys.argv[1]) if sys.argv[1:] else 100)) for row in rows]
    table = pd.DataFrame(found).groupby(["algorithm", "start"]).agg(["mean", "sem"])
    print(table.to_string(float_format="{:.3f}".format))
