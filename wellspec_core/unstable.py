"""The parts of the core that the screen's pipeline is built from.

This module is unstable: any release may change or remove what is here. Scientists' code should import from
`wellspec_core` itself, where every name that was once released keeps working.
"""

from wellspec_core._arguments import LEAST_ROWS, as_noise_model, as_regressor
from wellspec_core._assess import METHODS
from wellspec_core._calibrated.association import third_genes
from wellspec_core._calibrated.expression import adjusted_expression, log_scale
from wellspec_core._calibrated.null_data import without_edges
from wellspec_core._calibrated.ranking import EdgeSetting, edge_score
from wellspec_core._calibrated.stepwise import StepwiseSearch
from wellspec_core._calibrated.stepwise_kernels import MOST_PREDICTORS
from wellspec_core._checks import Array
from wellspec_core._dependence.foci import Candidates
from wellspec_core._dependence.shortlist import Shortlister
from wellspec_core._interventions.common_shift import LEAST_BULK_GENES, LEAST_SHIFT, Bulk, chance_spread
from wellspec_core._interventions.companions import Companions
from wellspec_core._interventions.discoveries import (
    MOVED_LEVEL,
    SMALLEST_P,
    p_values_of,
    q_values_apart_from_own_genes,
    q_values_of,
)
from wellspec_core._interventions.effect_kernels import controls_first
from wellspec_core._interventions.effects import (
    KNOCKDOWN_LEVEL,
    LEAST_PERTURBED_CELLS,
    CellGroups,
    GeneEffects,
    GroupChanges,
    GroupTests,
    PerturbationTests,
    memberships,
    two_sided_p,
)
from wellspec_core._interventions.escape import FOLDS, Responders, choose_responders, fit_mixture, without_luck
from wellspec_core._interventions.guides import DISCORDANT, UNTESTED, WEAK, compare_guides, family_threshold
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
from wellspec_core._interventions.neighbours import Places, nearby_genes
from wellspec_core._interventions.prediction import Tail, Tails, predict_tails
from wellspec_core._interventions.replicates import NO_UNIT, OF_CONTROLS, Replicates, widened
from wellspec_core._interventions.scorecard import (
    Background,
    PairOutcomes,
    Pairs,
    Share,
    causalbench_omission_rate,
    false_omission_rate,
)
from wellspec_core._interventions.value_scale import ValueScale
from wellspec_core._method import Blanket, Expression, FitOptions, Method, Sample, target_seed
from wellspec_core._network.modules import LEAST_RESPONSE_GENES, EffectProfiles, Group, belongs_to_module, find_groups
from wellspec_core._network.regulators import (
    DIRECT,
    INDIRECT,
    MODULE,
    RELATIONS,
    SHARED_RESPONSE,
    UNRESOLVED,
    RegulatorCandidates,
    find_regulators,
)
from wellspec_core._paper.multisplit import SplitEvidence
from wellspec_core._random import derive_seed, random_stream
from wellspec_core._reasons import Reason, ReasonCode
from wellspec_core._regression.boosting import MissingOpenMP, load_xgboost
from wellspec_core._regression.effects import Regression
from wellspec_core._regression.profiles import bends_of, standard_scores
from wellspec_core._regression.programs import GENES_FOR_PROGRAMS, Programs, program_weights, score_reliabilities
from wellspec_core._thresholds import LEAST_CELLS, LEAST_MEDIAN_COUNT, MOST_DEPTH_SHARE
from wellspec_core._verdicts import INCONCLUSIVE, NOT_WELL_SPECIFIED, VERDICTS, WELL_SPECIFIED, Evidence

__all__ = [
    "CONFIRMED",
    "CONTRADICTED",
    "DIRECT",
    "DISCORDANT",
    "DOWN",
    "FOLDS",
    "GENES_FOR_PROGRAMS",
    "INCONCLUSIVE",
    "INDIRECT",
    "KNOCKDOWN_LEVEL",
    "KNOCKDOWN_VERDICTS",
    "LEAST_BULK_GENES",
    "LEAST_CELLS",
    "LEAST_MEDIAN_COUNT",
    "LEAST_PERTURBED_CELLS",
    "LEAST_RESPONSE_GENES",
    "LEAST_ROWS",
    "LEAST_SHIFT",
    "METHODS",
    "MODULE",
    "MOST_DEPTH_SHARE",
    "MOST_PREDICTORS",
    "MOVED_LEVEL",
    "NOT_WELL_SPECIFIED",
    "NO_UNIT",
    "OF_CONTROLS",
    "RELATIONS",
    "SHARED_RESPONSE",
    "SMALLEST_P",
    "UNDECIDED",
    "UNRESOLVED",
    "UNTESTED",
    "UP",
    "VERDICTS",
    "WEAK",
    "WELL_SPECIFIED",
    "Array",
    "Background",
    "Blanket",
    "Bulk",
    "Candidates",
    "CellGroups",
    "Change",
    "Companions",
    "EdgeSetting",
    "EffectProfiles",
    "Evidence",
    "Expression",
    "FitOptions",
    "GeneEffects",
    "Group",
    "GroupChanges",
    "GroupTests",
    "Judgement",
    "KnockdownReason",
    "Method",
    "MissingOpenMP",
    "PairOutcomes",
    "Pairs",
    "PerturbationTests",
    "Places",
    "Programs",
    "Reason",
    "ReasonCode",
    "Regression",
    "RegulatorCandidates",
    "Replicates",
    "Responders",
    "Sample",
    "Share",
    "Shortlister",
    "SplitEvidence",
    "StepwiseSearch",
    "Tail",
    "Tails",
    "ValueScale",
    "adjusted_expression",
    "as_noise_model",
    "as_regressor",
    "belongs_to_module",
    "bends_of",
    "causalbench_omission_rate",
    "chance_spread",
    "choose_responders",
    "compare_guides",
    "controls_first",
    "derive_seed",
    "edge_score",
    "false_omission_rate",
    "family_threshold",
    "find_groups",
    "find_regulators",
    "fit_mixture",
    "judge_edge",
    "load_xgboost",
    "log_scale",
    "memberships",
    "nearby_genes",
    "p_values_of",
    "predict_tails",
    "program_weights",
    "q_values_apart_from_own_genes",
    "q_values_of",
    "random_stream",
    "score_reliabilities",
    "screen_direction",
    "standard_scores",
    "target_seed",
    "third_genes",
    "two_sided_p",
    "widened",
    "without_edges",
    "without_luck",
]
