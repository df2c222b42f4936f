"""The published method, on cells scaled to the median total and then log1p."""

from collections.abc import Sequence

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._input.source import Decision
from wellspec._methods.base import SMALL_PANEL, Comparison, Cost, ScreenMethod
from wellspec._storage.cells import Cells, Plan
from wellspec_core import METHODS, Array, Sample


class Paper(ScreenMethod):
    core = METHODS["paper"]
    title = "the paper's method"
    paragraph = "methods/paper.html"
    min_detection = 1.0
    cost = Cost(per_blanket_candidate=1.8e-4, per_target=0.14)
    needs_depth = False
    effects_are_log_normalised = True
    edge_tests_are_adjusted = False
    null_check_advice = "Try --method calibrated."

    def adjusts_for_depth(self, experiment: Experiment) -> bool:
        return False

    def size_factors(self, experiment: Experiment, by_totals: Array, log_depth: Array, controls: int) -> Array:
        return by_totals

    def per_cell_inputs(self, plan: Plan) -> list[Array]:
        return [plan.size_factors]

    def expression(self, cells: Cells, raw: Array) -> Array:
        return cells.log_normalised(raw, cells.controls)

    def sample(self, cells: Cells, raw: Array, genes: Sequence[int], seed: int) -> Sample:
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

    def reach(self, experiment: Experiment, sampled_controls: Array) -> list[Decision]:
        return []

    def cautions(self, experiment: Experiment, plan: Plan, settings: Settings) -> list[str]:
        genes = len(experiment.genes.names)
        if not experiment.is_counts or genes >= SMALL_PANEL:
            return []
        return [
            f"Cells are scaled by the sum of only {genes} genes, which can itself make them depend on each other and "
            "shift them under a knockdown; --method calibrated can use whole-cell totals."
        ]
