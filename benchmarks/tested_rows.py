"""How often the additive study's GAM rejects a true model at n = 100,000 if HSIC gets 10,000 rows, as in the paper.

python -m benchmarks.tested_rows [SET-UPS]
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from benchmarks.study_fits import rejection_rates
from wellspec_core import AdditiveSplines


def rejections(setup):
    return rejection_rates(100_000, setup, lambda case: case.gam, AdditiveSplines(), tested=10_000)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        by_setup = pd.DataFrame(pool.map(rejections, range(int(sys.argv[1]) if sys.argv[1:] else 20)))
    print(by_setup.agg(["mean", "sem"]).to_string(float_format="{:.3f}".format))
