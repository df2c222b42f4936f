"""How often the additive study's GAM rejects a true model at n = 100,000 if HSIC gets 10,000 rows, as in the paper.

python -m benchmarks.tested_rows [SET-UPS]
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from benchmarks.study_fits import rejection_rates
from wellspec_core import AdditiveSplines

SAMPLE_SIZE = 100_000
TESTED_ROWS = 10_000
DEFAULT_SETUPS = 20  # a fifth of the full study, since fits of this size are slow


def rejections(setup):
    return rejection_rates(SAMPLE_SIZE, setup, lambda case: case.gam, AdditiveSplines(), tested=TESTED_ROWS)


if __name__ == "__main__":
    n_setups = int(sys.argv[1]) if sys.argv[1:] else DEFAULT_SETUPS
    with ProcessPoolExecutor() as pool:
        by_setup = pd.DataFrame(pool.map(rejections, range(n_setups)))
    print(by_setup.agg(["mean", "sem"]).to_string(float_format="{:.3f}".format))
