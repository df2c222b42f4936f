"""Which column holds each cell's sequencing depth, judged by how it follows the cells' own counts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from wellspec._config.settings import Settings
from wellspec._input.column_names import DEPTH_COLUMNS, columns_spelt, find_column
from wellspec._input.sample import CellSample
from wellspec._input.source import Decision
from wellspec_core.unstable import LEAST_ROWS, Array

#: With fewer genes than this, their sum is not a fair measure of a cell's depth.
SMALL_PANEL = 200
#: A true total has an elasticity of 1 however noisy the genes are, and guide UMIs have one near 0.
_LEAST_ELASTICITY = 0.5
#: The number of genes detected rises more slowly than the counts, which gives it an elasticity above this.
_MOST_ELASTICITY = 1.2
_STANDARD_ERRORS = 2
#: A total may omit some genes, such as the mitochondrial, and so be a little less than the row sum.
_LEAST_SHARE_OF_OWN_COUNTS = 0.8
#: Two true totals are about equally in proportion to the counts. A rival must do better than this to win.
_CLEARLY_CLOSER = 0.95
#: Rank correlations. Measures of one depth agree far better, and guide UMIs reach about 0.5 with it.
_LEAST_AGREEMENT = 0.7
_LEAST_CORRELATION_WITH_DETECTION = 0.2
#: A column that most cells lack cannot be their depth.
LEAST_SHARE_WITH_DEPTH = 0.5
_ROUNDING = 1e-3


@dataclass(frozen=True)
class DepthChoice:
    """The column of depths, if any, and whether the row sums stand in for it."""

    column: pd.Series | None
    from_totals: bool
    decision: Decision
    warnings: list[str]


def as_numbers(values: pd.Series) -> Array:
    """Through float32, like the values, so that every format of the same data agrees. NaN where there is no number."""
    return pd.to_numeric(values.astype(object), errors="coerce").to_numpy(np.float32).astype(float)


def is_depth(numbers: Array) -> Array:
    """Which of the numbers could be a depth."""
    return np.isfinite(numbers) & (numbers > 0)


def rank_correlation(first: Array, second: Array) -> float:
    """Spearman's, or NaN if either is constant."""
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return np.nan
    return float(scipy.stats.spearmanr(first, second).statistic)


@dataclass(frozen=True)
class Candidate:
    """A column beside the cells' own sums, in the sampled cells that have both."""

    name: str
    depths: Array
    totals: Array
    filled_share: float

    @classmethod
    def of(cls, column: pd.Series, rows: Array, totals: Array) -> "Candidate":
        numbers = as_numbers(column.iloc[rows])
        has_both = is_depth(numbers) & (totals > 0)
        filled_share = has_both.sum() / max((totals > 0).sum(), 1)
        return cls(str(column.name), numbers[has_both], totals[has_both], filled_share)

    @property
    def can_be_judged(self) -> bool:
        return len(self.depths) >= LEAST_ROWS

    @property
    def size(self) -> float:
        return float(np.median(self.depths))

    @property
    def scatter(self) -> float:
        """How far the cells' sums are from being in proportion to the column."""
        return float(np.std(np.log(self.totals / self.depths)))

    @property
    def is_row_sum(self) -> bool:
        return bool(np.allclose(self.depths, self.totals, rtol=_ROUNDING))

    def elasticity_range(self) -> tuple[float, float]:
        """Bounds on e, where the sums grow as the column to the power e, from its lowest third to its highest."""
        order = np.argsort(self.depths, kind="stable")
        third = len(order) // 3
        low, high = order[:third], order[-third:]
        depth_step = np.log(self.depths[high].mean() / self.depths[low].mean())
        if depth_step == 0:
            return -np.inf, np.inf
        total_step = np.log(self.totals[high].mean() / self.totals[low].mean())
        relative_variance = scipy.stats.variation(self.totals[high]) ** 2 + scipy.stats.variation(self.totals[low]) ** 2
        margin = _STANDARD_ERRORS * np.sqrt(relative_variance / third)
        return (total_step - margin) / depth_step, (total_step + margin) / depth_step

    @property
    def is_true_total(self) -> bool:
        """Does it surely follow the cells' counts, and hold them all? That is evidence enough without a name."""
        if not self.can_be_judged or self.filled_share < 1:
            return False
        holds_counts = (self.depths >= self.totals * (1 - _ROUNDING)).all()
        least_elasticity, _ = self.elasticity_range()
        return bool(holds_counts and _LEAST_ELASTICITY < least_elasticity < _MOST_ELASTICITY)


def _fault_with_counts(candidate: Candidate, true_totals: list[Candidate]) -> str | None:
    """Why the column is not the depth of these counts, if it is not."""
    _, most_elasticity = candidate.elasticity_range()
    if most_elasticity < _LEAST_ELASTICITY:
        return "does not follow the cells' own counts"
    # Fractions may be a depth in other units, such as size factors.
    is_whole = (candidate.depths == np.rint(candidate.depths)).all()
    if is_whole and np.median(candidate.depths / candidate.totals) < _LEAST_SHARE_OF_OWN_COUNTS:
        return "is less than the cells' own counts"
    # The row sums are always the closest, so only a larger total can win.
    for rival in true_totals:
        is_larger = rival.size > candidate.size and not rival.is_row_sum
        if is_larger and rival.scatter < _CLEARLY_CLOSER * candidate.scatter:
            return f"follows the cells' own counts less well than {rival.name!r}"
    return None


def _fault_with_normalised(column: pd.Series, rivals: list[pd.Series], sample: CellSample) -> str | None:
    """Normalised values no longer add up to the depth, but deeper cells still detect more genes."""
    depths = as_numbers(column.iloc[sample.rows])
    has_depth = is_depth(depths)
    if has_depth.sum() < LEAST_ROWS:
        return None
    detected = sample.detected_genes[has_depth]
    detection_shows_depth = SMALL_PANEL <= np.median(detected) <= len(sample.genes) / 2
    if detection_shows_depth and rank_correlation(depths[has_depth], detected) < _LEAST_CORRELATION_WITH_DETECTION:
        return "does not follow the number of genes that the cells detect"

    for rival in rivals:
        rival_depths = as_numbers(rival.iloc[sample.rows])
        has_both = has_depth & is_depth(rival_depths)
        if has_both.sum() < LEAST_ROWS:
            continue
        is_smaller = np.median(depths[has_both] / rival_depths[has_both]) < _LEAST_SHARE_OF_OWN_COUNTS
        if is_smaller and rank_correlation(depths[has_both], rival_depths[has_both]) < _LEAST_AGREEMENT:
            return f"is less than {rival.name!r} and does not follow it"
    return None


def _numeric_columns(obs: pd.DataFrame) -> list[pd.Series]:
    return [values for _, values in obs.items() if pd.api.types.is_numeric_dtype(values)]


class _Judge:
    """Holds the columns of one input against a sample of its values."""

    def __init__(self, obs: pd.DataFrame, sample: CellSample, is_counts: bool) -> None:
        self._sample = sample
        self._totals = sample.totals
        self._is_counts = is_counts
        self._named = [obs[name] for name in columns_spelt(obs, DEPTH_COLUMNS)]
        self.true_totals: list[Candidate] = []
        if is_counts:
            candidates = [self._candidate(column) for column in [*self._named, *_numeric_columns(obs)]]
            self.true_totals = [candidate for candidate in candidates if candidate.is_true_total]

    def _candidate(self, column: pd.Series) -> Candidate:
        return Candidate.of(column, self._sample.rows, self._totals)

    def fault(self, column: pd.Series) -> str | None:
        """Why the column is not the depth, if it is not."""
        candidate = self._candidate(column)
        if (self._totals > 0).any() and candidate.filled_share < LEAST_SHARE_WITH_DEPTH:
            return "is not a positive number in most cells"
        if not self._is_counts:
            return _fault_with_normalised(column, self._named, self._sample)
        if not candidate.can_be_judged:
            return None
        return _fault_with_counts(candidate, self.true_totals)

    def best_unnamed(self) -> str | None:
        """The true total that the counts follow most closely, unless it is only their sum."""
        whole_cell_totals = [candidate for candidate in self.true_totals if not candidate.is_row_sum]
        if not whole_cell_totals:
            return None
        return min(whole_cell_totals, key=lambda candidate: candidate.scatter).name


def _choice(column: pd.Series | None, from_totals: bool, evidence: str, warnings: list[str]) -> DepthChoice:
    if column is not None:
        choice = f"column {column.name!r}"
    elif from_totals:
        choice = "row sums of the counts"
    else:
        choice = "none, so nothing is adjusted for depth"
    return DepthChoice(column, from_totals, Decision("depth", choice, evidence, "--depth-key"), warnings)


def _given_depth(obs: pd.DataFrame, name: str, sample: Callable[[], CellSample], is_counts: bool) -> DepthChoice:
    if name == "none" and name not in obs:
        return _choice(None, False, "as given", [])
    column = obs[find_column(obs, name, "--depth-key")]
    judge = _Judge(obs, sample(), is_counts)
    fault = judge.fault(column)
    if fault is None:
        return _choice(column, False, "as given", [])
    better = judge.best_unnamed()
    remedy = "leave out --depth-key" if better is None else f"try --depth-key {better!r}"
    warning = f"The depth column {column.name!r} {fault}, and depth that is not removed makes false edges; {remedy}."
    return _choice(column, False, "as given", [warning])


def choose_depth(
    obs: pd.DataFrame, sample: Callable[[], CellSample], genes: int, is_counts: bool, settings: Settings
) -> DepthChoice:
    """The column given; else the first with a known name that fits; else any true total; else the row sums."""
    if settings.depth_key is not None:
        return _given_depth(obs, settings.depth_key, sample, is_counts)

    named = columns_spelt(obs, DEPTH_COLUMNS)
    needs_outside_total = is_counts and genes < SMALL_PANEL and bool(_numeric_columns(obs))
    if not named and not needs_outside_total:
        return _choice(None, is_counts, "no column holds it", [])

    judge = _Judge(obs, sample(), is_counts)
    faults: list[str] = []
    for name in named:
        fault = judge.fault(obs[name])
        if fault is None:
            return _choice(obs[name], False, "; ".join(["by its name", *faults]), [])
        faults.append(f"{name!r} {fault}")

    unnamed = judge.best_unnamed()
    if unnamed is not None:
        return _choice(obs[unnamed], False, "; ".join(["it follows the cells' own counts", *faults]), [])
    return _choice(None, is_counts, "; ".join(["no column holds it", *faults]), [])
