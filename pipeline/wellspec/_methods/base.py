"""What a method of the screen must hold."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._input.source import Decision
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import Cells, Plan, StoredCells, once_per_worker
from wellspec._storage.contents.profiles import Products, Profiles, ProgramSet
from wellspec_core.unstable import Array, Blanket, FitOptions, Method, Programs, Sample, as_noise_model, as_regressor


@dataclass(frozen=True)
class Cost:
    """Processor seconds per thousand controls, on the machine of docs/performance.md."""

    per_blanket: float
    per_blanket_candidate: float
    per_target: float
    per_target_in_reach: float  # on top of that
    per_null_test: float


@dataclass(frozen=True)
class Comparison:
    """One gene in some knockdown cells and in the controls, on the same footing."""

    knockdown: Array
    controls: Array


@dataclass(frozen=True)
class Controls:
    """Where a worker finds the control cells, in each of their forms."""

    cells: StoredCells
    profiles: Profiles
    products: Products
    programs: Shared[ProgramSet]

    def programs_for(self, genes: Sequence[int]) -> Programs:
        """For a sample of these genes. A method that allows for no programs finds none here."""
        return once_per_worker("programs", self.programs, self.programs.read).for_genes(genes)


def uses_shortlist(settings: Settings, genes: int) -> bool:
    """Does `--max-candidates` leave any gene out?"""
    return settings.max_candidates is not None and settings.max_candidates < genes - 1


class ScreenMethod(ABC):
    """All that differs between the methods: their parts, defaults, cost and description."""

    core: Method
    #: As in "with the paper's method".
    title: str
    #: The template of its paragraph for a manuscript.
    paragraph: str
    min_detection: float
    cost: Cost
    blankets_per_task: int
    targets_per_task: int
    #: The size at which a blanket has no room for more; None if it has no limit.
    full_blanket: int | None
    #: How many predictors the null check's tests have, in turn.
    null_model_sizes: tuple[int, ...]
    #: Whether cells with no depth are left out, or else a depth column with gaps is passed over.
    needs_depth: bool
    #: Whether the edges are adjusted for the batch, the design and the covariates.
    adjusts_for_design: bool
    #: Whether `expression` is the log-normalised scale, so that one fit gives the effects and the shifts.
    effects_are_log_normalised: bool
    #: Whether an edge's knockdown tests are those of the effects stage, or else plain Mann-Whitney tests.
    edge_tests_are_adjusted: bool
    #: Whether its verdicts are given shared programs.
    allows_for_programs: bool
    #: Whether its results lead with the target of the highest blanket agreement, or else with the best-supported edge.
    features_a_target: bool
    #: What to try when the null check fails.
    null_check_advice: str

    def least_detection(self, settings: Settings) -> float:
        """The share of controls in which a gene must be detected: the user's choice, or else the method's."""
        return self.min_detection if settings.min_detection is None else settings.min_detection

    def looks_for_programs(self, settings: Settings) -> bool:
        return self.allows_for_programs and settings.programs != 0

    def fit_options(self, settings: Settings, seed: int) -> FitOptions:
        """How the screen fits and tests one target."""
        regressor = as_regressor(settings.regressor, None)
        return FitOptions(as_noise_model(settings.model), regressor, settings.splits, seed, search=True)

    def all_decisions(self, experiment: Experiment) -> list[Decision]:
        """The decisions about the input, then the method's own."""
        return experiment.decisions + self.decisions()

    @abstractmethod
    def adjusts_for_depth(self, experiment: Experiment) -> bool: ...

    @abstractmethod
    def size_factors(self, experiment: Experiment, by_totals: Array, log_depth: Array, controls: int) -> Array:
        """What each cell is divided by on the log-normalised scale."""

    @abstractmethod
    def per_cell_inputs(self, plan: Plan) -> list[Array]:
        """The arrays of the plan that the estimate depends on, for the cache's keys."""

    @abstractmethod
    def key_parts(self, controls: Controls) -> list[object]:
        """What else its results depend on, for the cache's keys."""

    @abstractmethod
    def blanket(self, controls: Controls, settings: Settings, seed: int, target: int) -> Blanket:
        """The genes selected for the target."""

    @abstractmethod
    def blanket_bytes(self, genes: int, controls: int, settings: Settings) -> float:
        """What a worker holds while it finds blankets, for that many screened genes and controls."""

    @abstractmethod
    def null_genes(self, controls: Controls) -> list[int]:
        """The genes that the null check draws from."""

    @abstractmethod
    def expression(self, cells: Cells, raw: Array) -> Array:
        """The controls' values, cells by genes, on the scale of blankets and effects."""

    @abstractmethod
    def sample(self, cells: Cells, raw: Array, genes: Sequence[int], seed: int, programs: Programs | None) -> Sample:
        """The controls' values as the tests take them. The last of the genes is the target."""

    @abstractmethod
    def comparison(self, cells: Cells, gene: int, knockdown: slice) -> Comparison:
        """What an edge's box plots show, and its plain test ranks."""

    @abstractmethod
    def scale_name(self, is_counts: bool, depth_adjusted: bool) -> str:
        """What `expression` is called on a plot's axes."""

    @abstractmethod
    def decisions(self) -> list[Decision]:
        """What it adds to the decisions about the input."""

    @abstractmethod
    def share_in_reach(self, experiment: Experiment, sample: Array, rows: Array) -> float | None:
        """Of the genes, those that can get a verdict, from the values of the input's `rows`. None for no such limit."""

    @abstractmethod
    def cautions(self, experiment: Experiment, plan: Plan, settings: Settings) -> list[str]:
        """Where this input or these settings weaken the method."""
