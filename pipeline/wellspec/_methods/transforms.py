"""The scales on which the two methods see the cells."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from wellspec._storage.cells import Cells
from wellspec_core import Adjustment, Array, random_stream

#: Below this median count in the controls, counting noise decides the verdicts. docs/validation.md measures it.
LEAST_MEDIAN_COUNT = 30
_MOST_ZEROS = 0.05
_MOST_DEPTH_SHARE = 0.25


class Transform(ABC):
    """From the input's values, cells by genes, to what each stage works on."""

    def __init__(self, cells: Cells, seed: int) -> None:
        self.cells, self._seed = cells, seed

    @abstractmethod
    def expression(self, raw: Array) -> Array:
        """The controls, for blankets and effects."""

    @abstractmethod
    def for_tests(self, raw: Array, genes: Sequence[int]) -> tuple[Array, dict[str, Any]]:
        """The controls for the method's tests, and the further arguments that those take."""

    @abstractmethod
    def for_comparison(self, gene: int, cells: slice) -> tuple[Array, Array, tuple[Array, Array] | None]:
        """One gene in some knockdown cells and in the controls, on the same footing, and the cells' strata."""


class LogNormalised(Transform):
    """The paper's: each cell scaled to the median total, then log1p."""

    def expression(self, raw: Array) -> Array:
        return self.cells.log_normalised(raw, self.cells.controls)

    def for_tests(self, raw: Array, genes: Sequence[int]) -> tuple[Array, dict[str, Any]]:
        return self.expression(raw), {}

    def for_comparison(self, gene: int, cells: slice) -> tuple[Array, Array, None]:
        spans = cells, self.cells.controls
        treated, controls = (self.cells.log_normalised(self.cells.raw([gene], span), span)[:, 0] for span in spans)
        return treated, controls, None


class DepthAdjusted(Transform):
    """Log counts less their trends in depth, batch and covariates. Tests see them with their ties spread out."""

    def __init__(self, cells: Cells, seed: int) -> None:
        super().__init__(cells, seed)
        self._covariates = cells.covariates(cells.controls)
        self._adjustment = Adjustment(self._covariates)

    def _untied(self, raw: Array, gene: int, stream: str, controls: Array) -> Array:
        draws = random_stream(self._seed, "jitter", self.cells.names[gene], stream).random(len(raw))
        if self.cells.is_counts:
            return np.log(raw + 0.05 + 0.9 * draws)
        if controls.min() < 0:
            return raw
        return np.where(raw == 0, (draws - 0.5) * np.quantile(controls[controls > 0], 0.05), raw)

    def _limit(self, raw: Array, gene: int) -> str:
        name = self.cells.names[gene]
        if self.cells.is_counts and np.median(raw) < LEAST_MEDIAN_COUNT:
            return f"too few counts: the median of {name} is below {LEAST_MEDIAN_COUNT} a cell"
        if raw.min() == 0 and np.mean(raw == 0) > _MOST_ZEROS:
            return f"too few counts: {name} is zero in over {_MOST_ZEROS:.0%} of the controls"
        # Given a sum that one gene dominates, that gene seems to lower every other.
        depth = np.exp(self.cells.arrays["log_depth"][self.cells.controls])
        if 0 < self.cells.panel_share < 1.01 and np.mean(raw / depth) > _MOST_DEPTH_SHARE:
            return f"depth is not known apart from the gene: {name} is over {_MOST_DEPTH_SHARE:.0%} of all counts"
        return ""

    def expression(self, raw: Array) -> Array:
        return self._adjustment.of_controls(np.log(raw + 0.5) if self.cells.is_counts else raw)

    def for_tests(self, raw: Array, genes: Sequence[int]) -> tuple[Array, dict[str, Any]]:
        untied = [self._untied(column, gene, "controls", column) for column, gene in zip(raw.T, genes, strict=True)]
        return self._adjustment.of_controls(np.column_stack(untied)), {
            "search": True,
            "covariates": self._covariates,
            "counting_noise": 1 / (raw + 0.5) if self.cells.is_counts else None,
            "limits": [self._limit(column, gene) for column, gene in zip(raw.T, genes, strict=True)],
        }

    def for_comparison(self, gene: int, cells: slice) -> tuple[Array, Array, tuple[Array, Array]]:
        raw_treated, raw_controls = (self.cells.raw([gene], span)[:, 0] for span in (cells, self.cells.controls))
        controls = self._untied(raw_controls, gene, "controls", raw_controls)
        treated = self._untied(raw_treated, gene, "knockdown", raw_controls)
        treated = self._adjustment.of_others(treated, self.cells.covariates(cells), controls)
        strata = self.cells.arrays["strata"]
        comparable = np.isin(strata[cells], strata[self.cells.controls])
        pair = strata[cells][comparable], strata[self.cells.controls]
        return treated[comparable], self._adjustment.of_controls(controls), pair
