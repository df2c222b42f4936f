"""The statistics of wellspec, on NumPy arrays."""

from wellspec_core._arguments import LEAST_ROWS
from wellspec_core._assess import METHODS
from wellspec_core._method import Method
from wellspec_core._paper.single_fit import Selection
from wellspec_core._arguments import as_regressor
from wellspec_core._assess import assess
from wellspec_core._paper.single_fit import in_sample_foci
from wellspec_core._paper.single_fit import single_split_foci
from wellspec_core._checks import Array
from wellspec_core._counterfactuals import Counterfactual
from wellspec_core._counterfactuals import EffectCurve
from wellspec_core._counterfactuals import FittedTarget
from wellspec_core._counterfactuals import fit_target
from wellspec_core._dependence.codec import codec
from wellspec_core._dependence.foci import FociResult
from wellspec_core._dependence.foci import foci
from wellspec_core._dependence.foci import markov_blankets
from wellspec_core._dependence.hsic import HsicResult
from wellspec_core._dependence.hsic import hsic_test
from wellspec_core._dependence.shortlist import Shortlister
from wellspec_core._interventions.knockdown_tests import mann_whitney
from wellspec_core._interventions.knockdown_tests import relative_bias
from wellspec_core._paper.aggregation import aggregate_p_values
from wellspec_core._paper.multisplit import SplitEvidence
from wellspec_core._paper.proportion import proportion_test
from wellspec_core._random import derive_seed
from wellspec_core._random import random_stream
from wellspec_core._regression.boosting import BoostedTrees
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.effects import Regression
from wellspec_core._regression.splines import AdditiveSplines
from wellspec_core._verdicts import VERDICTS
from wellspec_core._verdicts import Assessment
from wellspec_core._arguments import as_noise_model
from wellspec_core._method import Blanket
from wellspec_core._method import BlanketSearch
from wellspec_core._method import Expression
from wellspec_core._method import FitOptions
from wellspec_core._method import Sample
from wellspec_core._method import target_seed
from wellspec_core._regression.regressor import Regressor
from wellspec_core._reasons import Reason
from wellspec_core._reasons import ReasonCode
from wellspec_core._reasons import LEAST_MEDIAN_COUNT
from wellspec_core._verdicts import Evidence
from wellspec_core._verdicts import WELL_SPECIFIED
from wellspec_core._verdicts import NOT_WELL_SPECIFIED
from wellspec_core._verdicts import INCONCLUSIVE
from wellspec_core._calibrated.expression import adjusted_expression
from wellspec_core._calibrated.expression import tie_draws
from wellspec_core._calibrated.expression import untied

__all__ = [
    "LEAST_ROWS",
    "METHODS",
    "Method",
    "Selection",
    "as_regressor",
    "assess",
    "in_sample_foci",
    "single_split_foci",
    "Array",
    "Counterfactual",
    "EffectCurve",
    "FittedTarget",
    "fit_target",
    "codec",
    "FociResult",
    "foci",
    "markov_blankets",
    "HsicResult",
    "hsic_test",
    "Shortlister",
    "mann_whitney",
    "relative_bias",
    "aggregate_p_values",
    "SplitEvidence",
    "proportion_test",
    "derive_seed",
    "random_stream",
    "BoostedTrees",
    "Covariates",
    "Regression",
    "AdditiveSplines",
    "VERDICTS",
    "Assessment",
    "as_noise_model",
    "Blanket",
    "BlanketSearch",
    "Expression",
    "FitOptions",
    "Sample",
    "target_seed",
    "Regressor",
    "Reason",
    "ReasonCode",
    "LEAST_MEDIAN_COUNT",
    "Evidence",
    "WELL_SPECIFIED",
    "NOT_WELL_SPECIFIED",
    "INCONCLUSIVE",
    "adjusted_expression",
    "tie_draws",
    "untied",
]
