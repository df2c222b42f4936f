"""The statistics of wellspec, on NumPy arrays."""

from wellspec_core._assess import (
    LEAST_ROWS,
    METHODS,
    Method,
    Selection,
    as_regressor,
    assess,
    in_sample_foci,
    single_split_foci,
)
from wellspec_core._calibrated.evidence import calibrated_global_p
from wellspec_core._calibrated.stepwise import StepwiseCandidates
from wellspec_core._checks import Array
from wellspec_core._counterfactuals import Counterfactual, EffectCurve, FittedTarget, fit_target
from wellspec_core._dependence.codec import codec
from wellspec_core._dependence.foci import Candidates, FociResult, foci, markov_blankets
from wellspec_core._dependence.hsic import HsicResult, hsic_test
from wellspec_core._dependence.shortlist import Shortlister
from wellspec_core._interventions.knockdown_tests import mann_whitney, relative_bias
from wellspec_core._noise_models import NOISE_MODELS
from wellspec_core._paper.aggregation import aggregate_p_values
from wellspec_core._paper.multisplit import SplitEvidence, single_split_p
from wellspec_core._paper.proportion import proportion_test
from wellspec_core._random import derive_seed, random_stream
from wellspec_core._regression.boosting import BoostedTrees
from wellspec_core._regression.design import Adjustment, Covariates
from wellspec_core._regression.effects import Regression
from wellspec_core._regression.splines import AdditiveSplines
from wellspec_core._verdicts import VERDICTS, Assessment

__all__ = [
    "LEAST_ROWS",
    "METHODS",
    "NOISE_MODELS",
    "VERDICTS",
    "AdditiveSplines",
    "Adjustment",
    "Array",
    "Assessment",
    "BoostedTrees",
    "Candidates",
    "Counterfactual",
    "Covariates",
    "EffectCurve",
    "FittedTarget",
    "FociResult",
    "HsicResult",
    "Method",
    "Regression",
    "Selection",
    "Shortlister",
    "SplitEvidence",
    "StepwiseCandidates",
    "aggregate_p_values",
    "as_regressor",
    "assess",
    "calibrated_global_p",
    "codec",
    "derive_seed",
    "fit_target",
    "foci",
    "hsic_test",
    "in_sample_foci",
    "mann_whitney",
    "markov_blankets",
    "proportion_test",
    "random_stream",
    "relative_bias",
    "single_split_foci",
    "single_split_p",
]
