"""What a method is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from wellspec_core._checks import Array
from wellspec_core._noise_models import NoiseModel
from wellspec_core._random import derive_seed
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.programs import Programs
from wellspec_core._regression.regressor import Regressor
from wellspec_core._verdicts import Evidence


@dataclass(frozen=True)
class Expression:
    """Says that a sample's values are gene expression, and what is known of its cells.

    `names` has the predictors' names and then the target's; with `seed` they fix how ties are spread out.
    `totals` is each cell's depth, if that is a sum which includes these genes.
    """

    names: Sequence[str]
    covariates: Covariates
    is_counts: bool
    totals: Array | None
    seed: int
    programs: Programs | None = None


@dataclass(frozen=True)
class Sample:
    """One target and its predictors, with a row per cell. Without `expression` the values are taken as they are."""

    x: Array
    y: Array
    expression: Expression | None = None


@dataclass(frozen=True)
class FitOptions:
    """How to fit and test. `search` looks for the largest subset of the predictors that passes."""

    model: NoiseModel
    regressor: Regressor | None  # None is the method's own
    splits: int
    seed: int
    search: bool = False


@dataclass(frozen=True)
class Blanket:
    """The columns selected for a target, in order, with the score after each.

    `subsamples` says, for each of them, in which half samples it was selected again; None if the method draws none.
    `third_gene_ratios` is above 1 where it and the target both go more closely with another of them.
    """

    selected: list[int]
    scores: list[float]
    subsamples: list[list[bool]] | None = None
    third_gene_ratios: list[float] | None = None


class Method(ABC):
    """The statistics of a method."""

    name: str
    evidence_type: type
    effect_regressor: Regressor
    #: The arguments of `assess` that mean nothing to this method.
    foreign_arguments: tuple[str, ...]

    @abstractmethod
    def gather(self, sample: Sample, options: FitOptions) -> Evidence:
        """The evidence on every predictor."""

    @abstractmethod
    def global_p(self, sample: Sample, options: FitOptions) -> float:
        """One global test of the model with every predictor, and nothing else."""


def target_seed(seed: int, name: str) -> int:
    """The seed of a target's splits and fits, which follows its name and not its position.

    Returns
    -------
    The `seed` of that target's `FitOptions`.

    Examples
    --------
    >>> wellspec_core.target_seed(0, "STAT1") == wellspec_core.target_seed(0, "JAK2")
    False
    """
    return derive_seed(seed, "target", name)
