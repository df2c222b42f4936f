"""The regressions that make up each simulation study, and the record that each leaves."""

from collections.abc import Callable
from dataclasses import dataclass

from wellspec._config.settings import Settings
from wellspec_core import BoostedTrees, assess, single_split_foci
from wellspec_core.studies import (
    ADDITIVE_TRUTH,
    LOCATION_SCALE_TRUTH,
    additive_study,
    average_misposition,
    location_scale_study,
)
from wellspec_core.unstable import Array, SplitEvidence, derive_seed

_TREE_DEPTH = 2  # in both studies, whatever the number of predictors


@dataclass(frozen=True)
class Case:
    """One regression of a repetition. Those with a `gam` are the paper's second look at the well-specified sets."""

    observed: tuple[int, ...]
    truth: Array
    gam: bool = False


@dataclass(frozen=True)
class Study:
    """`name` is also the noise model. Its items count through the cases of one repetition after another."""

    name: str
    simulate: Callable[..., tuple[Array, ...]]
    cases: list[Case]
    full_repetitions: int
    quick_repetitions: dict[int, int]  # by sample size

    def items(self, repetition: int) -> range:
        """The repetition's items, one for each case."""
        return range(repetition * len(self.cases), (repetition + 1) * len(self.cases))

    def case_seed(self, seed: int, n: int, item: int) -> int:
        """The seed of an item's splits."""
        return derive_seed(seed, self.name, n, item)


@dataclass(frozen=True)
class StudyRun:
    """What one regression leaves in the cache."""

    n: int
    repetition: int
    observed: str  # one digit for each predictor: "135" is X1, X3 and X5
    gam: bool
    truth: list[bool]
    evidence: SplitEvidence
    misposition: float | None = None  # only where the true residuals are known


def _additive_cases() -> list[Case]:
    boosted = [Case(observed, truth) for observed, truth in ADDITIVE_TRUTH.items()]
    with_gam = [Case(case.observed, case.truth, gam=True) for case in boosted if case.truth.all()]
    return boosted + with_gam


ADDITIVE = Study(
    name="additive",
    simulate=additive_study,
    cases=_additive_cases(),
    full_repetitions=100,
    quick_repetitions={100: 10, 1000: 10, 10_000: 3},
)
LOCATION_SCALE = Study(
    name="location-scale",
    simulate=location_scale_study,
    cases=[Case((0, 1), LOCATION_SCALE_TRUTH)],
    full_repetitions=200,
    quick_repetitions={100: 20, 1000: 20, 10_000: 20},
)
STUDIES = {study.name: study for study in (ADDITIVE, LOCATION_SCALE)}


def _regressor(case: Case, settings: Settings) -> object:
    if case.gam:
        return "splines"
    if settings.regressor in (None, "xgboost"):
        return BoostedTrees(depth=_TREE_DEPTH)
    return settings.regressor


def run_case(name: str, n: int, settings: Settings, item: int) -> StudyRun:
    """Simulate an item's data and assess its regression."""
    study = STUDIES[name]
    repetition, place = divmod(item, len(study.cases))
    case = study.cases[place]
    seed = study.case_seed(settings.seed, n, item)
    regressor = _regressor(case, settings)

    x, y, *true_residuals = study.simulate(n, repetition, settings.seed)
    assessment = assess(x[:, case.observed], y, model=name, splits=settings.splits, regressor=regressor, seed=seed)
    assert isinstance(assessment.evidence, SplitEvidence)  # The studies use the paper's method.
    misposition = None
    if true_residuals:
        single_split = single_split_foci(x, y, model=name, regressor=regressor, seed=seed)
        misposition = average_misposition(true_residuals[0][single_split.rows], single_split.residuals)
    return StudyRun(
        n=n,
        repetition=repetition,
        observed="".join(str(predictor + 1) for predictor in case.observed),
        gam=case.gam,
        truth=case.truth.tolist(),
        evidence=assessment.evidence,
        misposition=misposition,
    )
