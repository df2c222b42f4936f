"""The published method, on cells scaled to the median total and then log1p."""

from collections.abc import Sequence

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.depth import SMALL_PANEL
from wellspec._input.interpret import Experiment
from wellspec._input.source import Decision
from wellspec._methods.base import Comparison, Controls, Cost, ScreenMethod, uses_shortlist
from wellspec._storage.contents.cells import STAGE_SLOT, Cells, Plan, StoredCells, once_per_worker
from wellspec_core.unstable import METHODS, Array, Blanket, Candidates, Programs, Sample, Shortlister

# FOCI holds each value, its scaled copy, its order and its neighbour. With a shortlist it holds the value alone.
_BYTES_PER_VALUE, _BYTES_PER_SHORTLISTED_VALUE = 16, 4


class Paper(ScreenMethod):
    core = METHODS["paper"]
    title = "the paper's method"
    paragraph = "methods/paper.html"
    min_detection = 1.0
    cost = Cost(
        per_blanket=0.2, per_blanket_candidate=3.6e-4, per_target=0.3, per_target_in_reach=0, per_null_test=0.015
    )
    blankets_per_task = 4
    targets_per_task = 2
    full_blanket = None
    null_model_sizes = 1, 2, 3
    needs_depth = False
    adjusts_for_design = False
    effects_are_log_normalised = True
    edge_tests_are_adjusted = False
    allows_for_programs = False
    features_a_target = True
    null_check_advice = "Try --method calibrated."

    def adjusts_for_depth(self, experiment: Experiment) -> bool:
        return False

    def size_factors(self, experiment: Experiment, by_totals: Array, log_depth: Array, controls: int) -> Array:
        return by_totals

    def per_cell_inputs(self, plan: Plan) -> list[Array]:
        return [plan.size_factors]

    def key_parts(self, controls: Controls) -> list[object]:
        return []

    def _all_genes(self, stored: StoredCells) -> Array:
        """Genes by control cells."""
        cells = stored.open()
        values = np.empty((stored.genes, cells.controls.stop), np.float32)
        for piece in stored.matrix.pieces:
            start, stop = stored.matrix.bounds(piece)
            values[start:stop] = self.expression(cells, cells.raw(range(start, stop), cells.controls)).T
        return values

    def blanket(self, controls: Controls, settings: Settings, seed: int, target: int) -> Blanket:
        stored = controls.cells
        key = stored, self.core.name, seed, settings.max_candidates
        among = np.arange(stored.matrix.shape[0])
        if settings.max_candidates is not None and uses_shortlist(settings, len(among)):
            shortlister = once_per_worker(STAGE_SLOT, key, lambda: Shortlister(self._all_genes(stored)))
            among = shortlister.best(target, settings.max_candidates)
            candidates = Candidates(shortlister.columns[among], seed)
        else:
            candidates = once_per_worker(STAGE_SLOT, key, lambda: Candidates(self._all_genes(stored), seed))
        result = candidates.blanket(int(np.searchsorted(among, target)))
        return Blanket(among[result.selected].tolist(), result.scores.tolist())

    def blanket_bytes(self, genes: int, controls: int, settings: Settings) -> float:
        return genes * controls * (_BYTES_PER_SHORTLISTED_VALUE if settings.max_candidates else _BYTES_PER_VALUE)

    def null_genes(self, controls: Controls) -> list[int]:
        return list(range(controls.cells.genes))

    def expression(self, cells: Cells, raw: Array) -> Array:
        return cells.log_normalised(raw, cells.controls)

    def sample(self, cells: Cells, raw: Array, genes: Sequence[int], seed: int, programs: Programs | None) -> Sample:
        values = self.expression(cells, raw)
        return Sample(values[:, :-1], values[:, -1])

    def comparison(self, cells: Cells, gene: int, knockdown: slice) -> Comparison:
        treated = cells.log_normalised(cells.raw([gene], knockdown), knockdown)
        controls = self.expression(cells, cells.raw([gene], cells.controls))
        return Comparison(treated[:, 0], controls[:, 0])

    def scale_name(self, is_counts: bool, depth_adjusted: bool) -> str:
        return "log-normalised count" if is_counts else "input value"

    def decisions(self) -> list[Decision]:
        note = "the paper's method adjusts for no depth, batch or covariate; only its null check uses depth and batch"
        return [Decision("adjustment", "none", note, "--method")]

    def share_in_reach(self, experiment: Experiment, sample: Array, rows: Array) -> None:
        return None

    def cautions(self, experiment: Experiment, plan: Plan, settings: Settings) -> list[str]:
        genes = len(experiment.genes.names)
        if not experiment.is_counts or genes >= SMALL_PANEL:
            return []
        return [
            f"Cells are scaled by the sum of only {genes} genes, which can itself make them depend on each other and "
            "shift them under a knockdown; --method calibrated can use whole-cell totals."
        ]
