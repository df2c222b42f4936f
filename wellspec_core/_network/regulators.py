"""Which regulators' changes account for one gene's change under every perturbation?

Let B[p, g] be perturbation p's log2 fold change of gene g. If S are the direct regulators of Y, then

    B[p, Y] = sum over j in S of G[j] B[p, j]

for every p but Y's own. That is one small regression across the perturbations, and needs no acyclic graph. Both sides
have errors, and responses are curved, so a row's variance is se[p, Y]^2 + sum of G[j]^2 (se[p, j]^2 + (c B[p, j])^2).
The last term is left out in j's own knockdown, which is what defines G[j].
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from wellspec_core._checks import Array

DIRECT, INDIRECT, MODULE, SHARED_RESPONSE, UNRESOLVED = RELATIONS = (
    "direct",
    "indirect",
    "module",
    "shared_response",
    "unresolved",
)
_CURVATURE = 0.4  # c above
_KEPT_Z = 2.8  # of a regulator's coefficient
MOVED_Z = 2.5  # a smaller change of a regulator is taken as none, or the many idle rows would flatten every slope
_LEAST_EXPLAINED_SHARE = 0.5
_EXPLAINED_Z = 2  # so that an effect that was wholly direct would have shown
_LEAST_PATH_SHARE = 0.25  # of the largest contribution, for another to be named too
_MOST_BORROWED = 1.2
_REWEIGHINGS = 3
_MANY_CANDIDATES = 16
_RIDGE = 1e-6


@dataclass(frozen=True)
class RegulatorCandidates:
    """Perturbations by candidates: their changes and errors. `own_rows` has each one's perturbation, or -1."""

    changes: Array
    errors: Array
    own_rows: Array

    def __getitem__(self, kept: Array) -> "RegulatorCandidates":
        return RegulatorCandidates(self.changes[:, kept], self.errors[:, kept], self.own_rows[kept])


@dataclass(frozen=True)
class Regulators:
    """The candidates that are `kept`, with their fit. The arrays of two dimensions are perturbations by those."""

    kept: Array
    z: Array
    contributions: Array
    is_moved: Array
    variances: Array  # of each perturbation's residual
    residuals: Array
    environment_p: float

    def direct_part(self, place: int, row: int) -> tuple[float, float]:
        """Of a kept candidate's own perturbation: the change that the others leave, and how surely it is direct.

        The coefficient also rests on other perturbations, in which the two genes may only move together. So it can add
        a little to what the candidate's own shows, and no more.
        """
        change = self.residuals[row] + self.contributions[row, place]
        own_z = np.sign(self.contributions[row, place]) * change / np.sqrt(self.variances[row])
        return float(change), float(min(self.z[place], _MOST_BORROWED * own_z))

    def paths(self, row: int, change: float) -> Array:
        """The kept candidates that account for a perturbation's change, the largest first; none if they do not."""
        toward = np.sign(change) * self.contributions[row] * self.is_moved[row]
        is_enough = toward.sum() >= _LEAST_EXPLAINED_SHARE * abs(change)
        could_have_shown = abs(change) >= _EXPLAINED_Z * np.sqrt(self.variances[row]) or toward.sum() >= abs(change)
        if not (is_enough and could_have_shown):
            return np.empty(0, int)
        order = np.argsort(-toward, kind="stable")
        return self.kept[order[toward[order] >= _LEAST_PATH_SHARE * toward.max()]]


def _spreads(candidates: RegulatorCandidates) -> Array:
    """What a coefficient's square multiplies in each row's variance."""
    curved = np.square(_CURVATURE * candidates.changes)
    has_row = np.flatnonzero(candidates.own_rows >= 0)
    curved[candidates.own_rows[has_row], has_row] = 0
    return curved + np.square(candidates.errors)


def _fit(changes: Array, errors: Array, x: Array, spreads: Array, start: Array) -> tuple[Array, Array]:
    """The coefficients, and their normal scores."""
    coefficients = start
    # Among many, the next fit follows at once, and starts from this one.
    for _ in range(1 if len(start) > _MANY_CANDIDATES and start.any() else _REWEIGHINGS):
        weighted = x / (errors**2 + spreads @ coefficients**2)[:, None]
        covariance = np.linalg.inv(weighted.T @ x + _RIDGE * np.eye(x.shape[1]))
        coefficients = covariance @ (weighted.T @ changes)
    return coefficients, np.abs(coefficients) / np.sqrt(np.diag(covariance))


def find_regulators(changes: Array, errors: Array, candidates: RegulatorCandidates) -> Regulators:
    """From one gene's change under each perturbation; NaN where it is not to be used.

    Every candidate starts in the model, since its own knockdown pins its coefficient. The weakest then goes, in turn.
    """
    is_used = np.isfinite(changes) & (errors > 0)
    is_moved = np.abs(candidates.changes) > MOVED_Z * candidates.errors
    with np.errstate(invalid="ignore"):
        moves_target = np.abs(changes) > MOVED_Z * errors
    x = np.where(is_moved | moves_target[:, None], candidates.changes, 0)
    spreads = _spreads(RegulatorCandidates(x, candidates.errors, candidates.own_rows))

    rows = np.flatnonzero(is_used & x.any(axis=1))
    kept = np.arange(x.shape[1])
    coefficients = z = np.zeros(len(kept))
    while len(kept):
        cells = np.ix_(rows, kept)
        coefficients, z = _fit(changes[rows], errors[rows], x[cells], spreads[cells], coefficients)
        if z.min() >= _KEPT_Z:
            break
        # Among many, a third of the weak ones go at once, which spares most of the fits.
        weak = np.count_nonzero(z < _KEPT_Z)
        stays = np.sort(np.argsort(z, kind="stable")[max(weak // 3, 1) if len(kept) > _MANY_CANDIDATES else 1 :])
        kept, coefficients, z = kept[stays], coefficients[stays], z[stays]

    contributions = x[:, kept] * coefficients
    variances = errors**2 + spreads[:, kept] @ coefficients**2
    residuals = changes - contributions.sum(axis=1)
    freedom = is_used.sum() - len(kept)
    misfit = (residuals[is_used] ** 2 / variances[is_used]).sum()
    environment_p = float(special.chdtrc(freedom, misfit)) if freedom > 0 else np.nan
    return Regulators(kept, z, contributions, is_moved[:, kept], variances, residuals, environment_p)
