"""The method for real counts, on log counts less their trends in depth, batch and covariates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.depth import SMALL_PANEL
from wellspec._input.interpret import Experiment
from wellspec._input.source import Decision
from wellspec._methods.base import Comparison, Controls, Cost, ScreenMethod
from wellspec._storage.contents.cells import STAGE_SLOT, Cells, Plan, once_per_worker
from wellspec_core import Covariates, cells_needed, reliability_of
from wellspec_core.unstable import (
    LEAST_CELLS,
    METHODS,
    MOST_PREDICTORS,
    Array,
    Blanket,
    Expression,
    Programs,
    Sample,
    StepwiseSearch,
    adjusted_expression,
    log_scale,
    third_genes,
)

_ROW_SUM_SHARE = 0.9  # a depth of which the measured genes make up this much is, in effect, their sum
_PROFILES_HELD = 400  # by a worker: the genes that follow a program most closely are candidates for many targets
_LEAST_NULL_GENES = 4  # a target and three predictors


class _BlanketSearch:
    """What a worker holds while it finds blankets."""

    def __init__(self, controls: Controls, seed: int) -> None:
        self._controls = controls
        self._genes = controls.cells.genes
        programs = controls.programs.read()
        _, self._reliabilities = controls.profiles.spreads_and_reliabilities()
        self._term_loadings = programs.term_loadings[:, : self._genes]
        self._search = StepwiseSearch(Programs(programs.scores, programs.reliabilities), self._genes, seed)
        self._profile = lru_cache(_PROFILES_HELD)(self._read_profile)

    def _read_profile(self, gene: int) -> Array:
        return self._search.shuffled(self._controls.profiles.between(gene, gene + 1)[0])

    def blanket(self, target: int, most_candidates: int | None) -> Blanket:
        products = self._controls.products.of(target)[:, : self._genes]
        from_programs = self._term_loadings @ self._term_loadings[0, target]
        pool = self._search.pool(target, products, products - from_programs, most_candidates)
        if not len(pool):
            return Blanket([], [], [])
        blanket = self._search.blanket(self._profile(target), [self._profile(gene) for gene in pool.tolist()])
        genes = [*pool[blanket.selected].tolist(), target]
        scores = np.array([self._profile(gene) for gene in genes])
        ratios = third_genes(scores, self._reliabilities[genes]).ratios
        return replace(blanket, selected=genes[:-1], third_gene_ratios=ratios.tolist())


class Calibrated(ScreenMethod):
    core = METHODS["calibrated"]
    title = "the calibrated method"
    paragraph = "methods/calibrated.html"
    min_detection = 0.05
    cost = Cost(
        per_blanket=0.0016, per_blanket_candidate=0, per_target=0.004, per_target_in_reach=0.025, per_null_test=0.017
    )
    blankets_per_task = 32
    targets_per_task = 16  # Most need no fit.
    full_blanket = MOST_PREDICTORS
    null_model_sizes = 1, 1, 1, 1, 2, 1, 1, 1, 1, 3  # Most of its verdicts come from a model of one predictor.
    needs_depth = True
    adjusts_for_design = True
    effects_are_log_normalised = False
    edge_tests_are_adjusted = True
    allows_for_programs = True
    features_a_target = False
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

    def key_parts(self, controls: Controls) -> list[object]:
        return [controls.programs.path.name]

    def blanket(self, controls: Controls, settings: Settings, seed: int, target: int) -> Blanket:
        search = once_per_worker(STAGE_SLOT, (controls, seed), lambda: _BlanketSearch(controls, seed))
        return search.blanket(target, settings.max_candidates)

    def blanket_bytes(self, genes: int, controls: int, settings: Settings) -> float:
        return min(genes, _PROFILES_HELD) * controls * np.dtype(np.float32).itemsize

    def null_genes(self, controls: Controls) -> list[int]:
        """Those that can get a verdict, since the test of the others decides nothing."""
        screened = controls.cells.genes
        reliabilities = controls.profiles.spreads_and_reliabilities()[1, :screened]
        reached = np.count_nonzero(cells_needed(reliabilities, reliabilities) <= controls.profiles.cells)
        best_first = np.argsort(-reliabilities, kind="stable")
        return sorted(best_first[: max(int(reached), _LEAST_NULL_GENES)].tolist())

    def expression(self, cells: Cells, raw: Array) -> Array:
        return adjusted_expression(raw, cells.control_covariates, is_counts=cells.plan.is_counts)

    def sample(self, cells: Cells, raw: Array, genes: Sequence[int], seed: int, programs: Programs | None) -> Sample:
        plan = cells.plan
        expression = Expression(
            names=[plan.names[gene] for gene in genes],
            covariates=cells.control_covariates,
            is_counts=plan.is_counts,
            totals=np.exp(plan.log_depth[cells.controls]) if plan.depth_includes_genes else None,
            seed=seed,
            programs=programs,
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

    def share_in_reach(self, experiment: Experiment, sample: Array, rows: Array) -> float | None:
        if not experiment.is_counts:
            return None
        depth = sample.sum(axis=1, where=np.isfinite(sample), dtype=np.float64)
        if experiment.depth is not None:
            depth = pd.to_numeric(experiment.depth.iloc[rows].astype(object), errors="coerce").to_numpy(float)
        usable = np.isfinite(depth) & (depth > 0)
        controls = int(experiment.readings[0].is_control.sum())
        if controls < LEAST_CELLS or not usable.any():
            return 0
        batches = [] if experiment.batch is None else [pd.factorize(experiment.batch.iloc[rows])[0][usable]]
        covariates = Covariates.of(depth=depth[usable], factors=batches)
        counts = sample[usable].T.astype(np.float64)
        counts = counts[np.isfinite(counts).all(axis=1) & ((counts > 0).mean(axis=1) >= self.min_detection)]
        reliabilities = np.array([reliability_of(gene, covariates) for gene in counts])
        return np.count_nonzero(cells_needed(reliabilities, reliabilities) <= controls) / sample.shape[1]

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
