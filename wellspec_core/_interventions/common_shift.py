"""A shift of all genes alike, which is a change in the cell's total and not in them.

If a perturbation raises three abundant genes tenfold, the total grows and every other gene's share of it falls. Those
genes then all show the same fold change. A true broad response differs: its genes move by different amounts, both ways,
and most genes stay where they were.
"""

from dataclasses import dataclass

import numpy as np

from wellspec_core._checks import Array

LEAST_BULK_GENES = 20  # with fewer there is no bulk to measure against
_GENES_USED = 200  # the most precise; the others add little, and their fold changes are pulled towards 0
LEAST_SHIFT = 0.15  # in log2; a regulator of a hub can truly move most of a panel by a little less
_OWN_SPREAD = 0.04  # in log2: how far genes that do not respond may still differ
_AGREEING_ERRORS = 2.5
_LEAST_AGREEING_SHARE = 0.7
_CLEAR_SPREADS = 4
_REFINEMENTS = 5


def chance_spread(sham_z: Array) -> float:
    """How far the genes' mean normal score strays in groups of controls, from genes by groups.

    Genes that follow one program stray together, so this can be far more than for independent genes.
    """
    known = sham_z[~np.isnan(sham_z).any(axis=1)]
    if not known.size:
        return 1.0
    return float(max(np.sqrt(np.mean(known.mean(axis=0) ** 2)), 1 / np.sqrt(len(known))))


@dataclass(frozen=True)
class Bulk:
    """The log2 fold change that most of one perturbation's genes have, and how well they agree on it."""

    shift: float
    agreeing_share: float
    mean_z: float  # what that shift adds to the genes' mean normal score

    @classmethod
    def of(cls, log2fc: Array, se: Array) -> "Bulk":
        known = np.flatnonzero(np.isfinite(log2fc) & np.isfinite(se))
        precise = known[np.argsort(se[known], kind="stable")[:_GENES_USED]]
        if len(precise) < LEAST_BULK_GENES:
            return cls(0, 0, 0)
        changes = log2fc[precise].astype(np.float64)
        errors = np.hypot(se[precise], _OWN_SPREAD)

        shift = float(np.quantile(changes, 0.5, method="nearest"))
        for _ in range(_REFINEMENTS):
            agrees = np.abs(changes - shift) < _AGREEING_ERRORS * errors
            if agrees.any():
                shift = float(np.average(changes[agrees], weights=errors[agrees] ** -2.0))

        # A gene agrees with anything if its error is large, so it counts as far as it can tell the shift from none.
        weights = np.minimum(np.square(shift / errors), _AGREEING_ERRORS**2)
        agreeing_share = float(weights @ agrees / weights.sum()) if shift else 0
        return cls(shift, agreeing_share, shift * float(np.mean(1 / se[known])))

    def has_shifted(self, spread: float) -> bool:
        """`spread` is the `chance_spread` of the same genes."""
        is_clear = abs(self.mean_z) > _CLEAR_SPREADS * spread
        return is_clear and abs(self.shift) >= LEAST_SHIFT and self.agreeing_share >= _LEAST_AGREEING_SHARE
