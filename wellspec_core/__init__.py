"""The statistics of wellspec, on NumPy arrays."""

from ._aggregation import aggregate_p_values
from ._assess import Selection, assess, in_sample_foci, single_split_foci
from ._boosting import BoostedTrees
from ._codec import codec
from ._counterfactuals import Counterfactual, EffectCurve, FittedTarget, fit_target
from ._foci import FociResult, foci, markov_blankets
from ._hsic import HsicResult, hsic_test
from ._knockdown import mann_whitney, relative_bias
from ._proportion import proportion_test
from ._splines import AdditiveSplines
from ._verdicts import Assessment

__all__ = [
    "AdditiveSplines",
    "Assessment",
    "BoostedTrees",
    "Counterfactual",
    "EffectCurve",
    "FittedTarget",
    "FociResult",
    "HsicResult",
    "Selection",
    "aggregate_p_values",
    "assess",
    "codec",
    "fit_target",
    "foci",
    "hsic_test",
    "in_sample_foci",
    "mann_whitney",
    "markov_blankets",
    "proportion_test",
    "relative_bias",
    "single_split_foci",
]
