"""An edge's score: its own tests, and its place in the network of blankets."""

from dataclasses import dataclass

from wellspec_core._calibrated.evidence import UNKNOWN_DIRECTION
from wellspec_core._thresholds import THIRD_GENE_DISCOUNT


@dataclass(frozen=True)
class EdgeSetting:
    """What the blankets say of an edge. A gene's followers select it, and are not closer to it through a third gene."""

    stability: float
    third_gene_ratio: float  # as in ThirdGenes
    predictor_followers: int
    target_followers: int
    rival_followers: int | None  # the most of any gene that both select


def edge_score(support: float, direction: float, setting: EdgeSetting) -> float:
    """From 0 to 1. `support` and `direction` are the edge's in its `Assessment`.

    Where the tests leave the direction open, the network still has a say. A regulator can have dozens of targets, and a
    target has few regulators. So the pair's source is the predictor, the target or a gene that both select, with
    chances in proportion to their followers.
    """
    score = support * (1 + setting.stability) / 2
    score *= min(max(1 - setting.third_gene_ratio, 0) + THIRD_GENE_DISCOUNT, 1)
    if abs(direction - UNKNOWN_DIRECTION) > 0:  # False for an edge that was not tested, whose direction is NaN.
        return score

    candidates = [setting.predictor_followers, setting.target_followers]
    if setting.rival_followers is not None:
        candidates.append(setting.rival_followers)
    weights = [followers + 1 for followers in candidates]
    return score / UNKNOWN_DIRECTION * weights[0] / sum(weights)
