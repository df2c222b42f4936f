"""The statistics of wellspec, on NumPy arrays.

docs/api.md lists the names that a scientist would call. The others here were released for the pipeline's sake and keep
working, but get no company: the pipeline takes its parts from `wellspec_core.unstable`.
"""

from wellspec_core._arguments import LEAST_ROWS, as_noise_model, as_regressor
from wellspec_core._assess import METHODS, assess
from wellspec_core._calibrated.counts.reach import cells_needed, reliability_of
from wellspec_core._calibrated.expression import adjusted_expression, log_scale
from wellspec_core._calibrated.null_data import without_edges
from wellspec_core._calibrated.stepwise import StepwiseSearch
from wellspec_core._checks import Array
from wellspec_core._counterfactuals import Counterfactual, EffectCurve, FittedTarget, fit_target
from wellspec_core._dependence.codec import codec
from wellspec_core._dependence.foci import Candidates, FociResult, foci, markov_blankets
from wellspec_core._dependence.hsic import HsicResult, hsic_test
from wellspec_core._dependence.shortlist import Shortlister
from wellspec_core._interventions.effects import (
    KNOCKDOWN_LEVEL,
    LEAST_PERTURBED_CELLS,
    CellGroups,
    GeneEffects,
    PerturbationTests,
    two_sided_p,
)
from wellspec_core._interventions.judgement import (
    CONFIRMED,
    CONTRADICTED,
    DOWN,
    KNOCKDOWN_VERDICTS,
    UNDECIDED,
    UP,
    Change,
    Judgement,
    KnockdownReason,
    judge_edge,
    screen_direction,
)
from wellspec_core._interventions.knockdown_tests import mann_whitney, relative_bias
from wellspec_core._interventions.prediction import Tail, Tails, predict_tails
from wellspec_core._interventions.scorecard import Background, PairOutcomes, Pairs, Share, false_omission_rate
from wellspec_core._interventions.value_scale import ValueScale
from wellspec_core._method import Blanket, Expression, FitOptions, Method, Sample, target_seed
from wellspec_core._paper.aggregation import aggregate_p_values
from wellspec_core._paper.multisplit import SplitEvidence
from wellspec_core._paper.proportion import proportion_test
from wellspec_core._paper.single_fit import Selection, in_sample_foci, single_split_foci
from wellspec_core._random import derive_seed, random_stream
from wellspec_core._reasons import Reason, ReasonCode
from wellspec_core._regression.boosting import BoostedTrees
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.effects import Regression
from wellspec_core._regression.profiles import bends_of, standard_scores
from wellspec_core._regression.programs import GENES_FOR_PROGRAMS, Programs, program_weights, score_reliabilities
from wellspec_core._regression.regressor import Regressor
from wellspec_core._regression.splines import AdditiveSplines
from wellspec_core._thresholds import LEAST_CELLS, LEAST_MEDIAN_COUNT
from wellspec_core._verdicts import INCONCLUSIVE, NOT_WELL_SPECIFIED, VERDICTS, WELL_SPECIFIED, Assessment, Evidence

__all__ = [
    "CONFIRMED",
    "CONTRADICTED",
    "DOWN",
    "GENES_FOR_PROGRAMS",
    "INCONCLUSIVE",
    "KNOCKDOWN_LEVEL",
    "KNOCKDOWN_VERDICTS",
    "LEAST_CELLS",
    "LEAST_MEDIAN_COUNT",
    "LEAST_PERTURBED_CELLS",
    "LEAST_ROWS",
    "METHODS",
    "NOT_WELL_SPECIFIED",
    "UNDECIDED",
    "UP",
    "VERDICTS",
    "WELL_SPECIFIED",
    "AdditiveSplines",
    "Array",
    "Assessment",
    "Background",
    "Blanket",
    "BoostedTrees",
    "Candidates",
    "CellGroups",
    "Change",
    "Counterfactual",
    "Covariates",
    "EffectCurve",
    "Evidence",
    "Expression",
    "FitOptions",
    "FittedTarget",
    "FociResult",
    "GeneEffects",
    "HsicResult",
    "Judgement",
    "KnockdownReason",
    "Method",
    "PairOutcomes",
    "Pairs",
    "PerturbationTests",
    "Programs",
    "Reason",
    "ReasonCode",
    "Regression",
    "Regressor",
    "Sample",
    "Selection",
    "Share",
    "Shortlister",
    "SplitEvidence",
    "StepwiseSearch",
    "Tail",
    "Tails",
    "ValueScale",
    "adjusted_expression",
    "aggregate_p_values",
    "as_noise_model",
    "as_regressor",
    "assess",
    "bends_of",
    "cells_needed",
    "codec",
    "derive_seed",
    "false_omission_rate",
    "fit_target",
    "foci",
    "hsic_test",
    "in_sample_foci",
    "judge_edge",
    "log_scale",
    "mann_whitney",
    "markov_blankets",
    "predict_tails",
    "program_weights",
    "proportion_test",
    "random_stream",
    "relative_bias",
    "reliability_of",
    "score_reliabilities",
    "screen_direction",
    "single_split_foci",
    "standard_scores",
    "target_seed",
    "two_sided_p",
    "without_edges",
]
