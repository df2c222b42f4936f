"""The method for real counts, on log counts less their trends in depth, batch and covariates."""

from collections.abc import Sequence

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._input.source import Decision
from wellspec._methods.base import SMALL_PANEL, Comparison, Cost, ScreenMethod
from wellspec._storage.cells import Cells, Plan
from wellspec_core import (
    LEAST_MEDIAN_COUNT,
    METHODS,
    Array,
    Expression,
    Sample,
    adjusted_expression,
    log_scale,
)

_ROW_SUM_SHARE = 0.9  # a depth of which the measured genes make up this much is, in effect, their sum


class Calibrated(ScreenMethod):
    core = METHODS["calibrated"]
    title = "the calibrated method"
    paragraph = "methods/calibrated.html"
    min_detection = 0.05
    cost = Cost(per_blanket_candidate=5e-6, per_target=0.06)
    needs_depth = True
    effects_are_log_normalised = False
    edge_tests_are_adjusted = True
    null_check_advice = "Look for a covariate to add."

    def adjusts_for_depth(self, experiment: Experiment) -> bool:
        return experiment.depth is not None or experiment.depth_from_totals

    def size_factors(self, experiment: Experiment, by_totals: Array, log_depth: Array, controls: int) -> Array:
        """In a panel, knocking down one gene lowers the row sum, and scaling by that would raise all the others."""
        if not experiment.is_counts or experiment.depth is None:
            return by_totals
        depth = np.exp(log_depth)
        # With the controls' median of `by_totals`, the two are equal where the depth is the row sum.
        return depth / np.median(depth[:controls]) * np.median(by_totals[:controls])

    def per_cell_inputs(self, plan: Plan) -> list[Array]:
        return [plan.continuous, plan.categorical]

    def expression(self, cells: Cells, raw: Array) -> Array:
        return adjusted_expression(raw, cells.control_covariates, is_counts=cells.plan.is_counts)

    def sample(self, cells: Cells, raw: Array, genes: Sequence[int], seed: int) -> Sample:
        plan = cells.plan
        expression = Expression(
            names=[plan.names[gene] for gene in genes],
            covariates=cells.control_covariates,
            is_counts=plan.is_counts,
            totals=np.exp(plan.log_depth[cells.controls]) if plan.depth_includes_genes else None,
            seed=seed,
        )
        return Sample(raw[:, :-1], raw[:, -1], expression)

    def comparison(self, cells: Cells, gene: int, knockdown: slice) -> Comparison:
        trends = cells.control_covariates.trends
        covariates = cells.covariates(knockdown)
        controls = log_scale(cells.raw([gene], cells.controls)[:, 0], is_counts=cells.plan.is_counts)
        treated = log_scale(cells.raw([gene], knockdown)[:, 0], is_counts=cells.plan.is_counts)
        treated = treated - trends.design_of(covariates) @ trends.coefficients(controls) + controls.mean()
        return Comparison(treated[trends.covers(covariates)], trends.removed_from(controls))

    def scale_name(self, is_counts: bool, depth_adjusted: bool) -> str:
        if is_counts:
            return "adjusted log count"
        return "adjusted input value" if depth_adjusted else "input value"

    def decisions(self) -> list[Decision]:
        return []

    def reach(self, experiment: Experiment, sampled_controls: Array) -> list[Decision]:
        if not experiment.is_counts:
            return []
        deep_share = np.mean(np.median(sampled_controls, axis=0) >= LEAST_MEDIAN_COUNT)
        deep = round(len(experiment.genes.names) * deep_share)
        choice = f"possible between about {deep:,} genes; edges of the others will be inconclusive"
        return [Decision("verdicts", choice, f"a median of at least {LEAST_MEDIAN_COUNT} counts a cell")]

    def cautions(self, experiment: Experiment, plan: Plan, settings: Settings) -> list[str]:
        notes = []
        genes = len(experiment.genes.names)
        if not experiment.is_counts:
            notes.append(
                "The input is normalised, so counting noise cannot be allowed for; if these were counts, screen the "
                "counts."
            )
        elif genes < SMALL_PANEL and plan.depth_includes_genes and plan.panel_share > _ROW_SUM_SHARE:
            notes.append(
                f"Depth is the sum of only {genes} genes, which can itself make them depend on each other; pass "
                "whole-cell totals with --depth-key if you have them."
            )
        if settings.regressor is not None:
            notes.append(
                "The calibrated method's error rates are for its own regressor; with another, true models can fail "
                "more often."
            )
        return notes
