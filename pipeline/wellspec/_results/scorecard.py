"""The scorecard: does a list of edges predict this screen's perturbations?"""

from dataclasses import asdict
from itertools import count, takewhile
from typing import Any, TypedDict, cast

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec_core import (
    DOWN,
    KNOCKDOWN_LEVEL,
    LEAST_PERTURBED_CELLS,
    UP,
    VERDICTS,
    Array,
    Background,
    Pairs,
    Share,
    false_omission_rate,
)

_LONGEST_TOP = 10_000
_HEADLINE_EDGES = 20  # or a tenth of the edges that can be tested, if that is more


class ShareSummary(TypedDict):
    """The fields of `Share`."""

    count: int
    of: int
    share: float
    interval: list[float] | None
    background: float
    excess_interval: list[float] | None


class Score(TypedDict):
    """`tested` of the edges have a perturbed predictor. Correlation is scored on as many of its top pairs."""

    edges: int
    tested: int
    perturbations: int
    effect: ShareSummary | None
    predicted_sign: ShareSummary | None
    correlation_effect: ShareSummary | None
    correlation_sign: ShareSummary | None
    mean_wasserstein: float | None
    false_omission_rate: float | None


class Scorecard(TypedDict):
    sentence: str
    level: float
    headline: Score
    all: Score
    by_verdict: dict[str, Score]
    top: list[Score]


def _summary(share: Share | None) -> ShareSummary | None:
    return None if share is None else cast(ShareSummary, asdict(share))


def in_order_of_merit(edges: pd.DataFrame) -> pd.DataFrame:
    """A screen's edges by rank, or where the method gives none, by verdict and then by the size of the effect."""
    merit = pd.DataFrame({"rank": edges["rank"], "verdict": edges["verdict"], "size": edges["effect"].abs()})
    return edges.loc[merit.sort_values(["rank", "verdict", "size"], ascending=[True, False, False]).index]


class Scorer:
    """Scores edges, given as tables of `predictor`, `target` and optionally `predicted_log2fc`, against `effects`.

    The background is estimated without the pairs in `excluded`.
    """

    def __init__(self, effects: Any, excluded: pd.DataFrame) -> None:
        self._effects = effects
        self._direction = UP if effects.uns["direction"] == "up" else DOWN
        self._correlations = effects.layers["control_correlation"]
        self._testable = ~np.isnan(effects.layers["p"]) & ~np.isnan(effects.X)
        self._testable[effects.obs["n_cells"].to_numpy() < LEAST_PERTURBED_CELLS] = False
        own_genes = effects.var_names.get_indexer(effects.obs_names)
        self._testable[np.flatnonzero(own_genes >= 0), own_genes[own_genes >= 0]] = False
        has_edge = np.zeros_like(self._testable)
        pairs = self._pairs(excluded)[self.is_testable(excluded)]
        has_edge[pairs.rows, pairs.columns] = True
        self._background = Background(effects.X, effects.layers["p"], self._testable, has_edge)

    def _pairs(self, edges: pd.DataFrame) -> Pairs:
        rows = self._effects.obs_names.get_indexer(edges["predictor"])
        columns = self._effects.var_names.get_indexer(edges["target"])
        if "predicted_log2fc" in edges:
            return Pairs(rows, columns, np.sign(edges["predicted_log2fc"].to_numpy(float)))
        return self._signed_by_correlation(rows, columns)

    def _signed_by_correlation(self, rows: Array, columns: Array) -> Pairs:
        return Pairs(rows, columns, self._direction * np.sign(self._correlations[rows, columns]))

    def is_testable(self, edges: pd.DataFrame) -> Array:
        """Which edges have a screened target, and enough cells in which their predictor is perturbed."""
        pairs = self._pairs(edges)
        return (pairs.rows >= 0) & (pairs.columns >= 0) & self._testable[pairs.rows, pairs.columns]

    def background_rates(self, edges: pd.DataFrame) -> Array:
        """NaN for the edges that cannot be tested."""
        return np.where(self.is_testable(edges), self._background.rate(self._pairs(edges)), np.nan)

    def _most_correlated(self, most: int) -> Pairs:
        is_known = self._testable & ~np.isnan(self._correlations)
        strength = np.abs(self._correlations, out=np.zeros(is_known.shape, np.float32), where=is_known).ravel()
        most = min(most, int(np.count_nonzero(strength)))
        weakest = np.partition(strength, -most)[-most] if most else np.inf
        strongest = np.flatnonzero(strength >= weakest)
        strongest = strongest[np.argsort(-strength[strongest], kind="stable")]
        return self._signed_by_correlation(*np.unravel_index(strongest, self._testable.shape))

    def _false_omission_rate(self, edges: pd.DataFrame) -> float | None:
        effects = self._effects
        named = [effects.obs_names, effects.var_names, edges["predictor"], edges["target"]]
        nodes = pd.Index(pd.unique(np.concatenate(named)))
        sources, genes, predictors, targets = (nodes.get_indexer(names) for names in named)
        adjacency = sparse.csr_matrix((np.ones(len(edges)), (predictors, targets)), shape=(len(nodes), len(nodes)))
        return false_omission_rate(adjacency, sources, genes, effects.layers["p"], self._testable)

    def _score(self, edges: pd.DataFrame, by_correlation: Pairs) -> Score:
        pairs = self._pairs(edges)[self.is_testable(edges)]
        rivals = by_correlation[: len(pairs)]
        distances = self._effects.layers["wasserstein"][pairs.rows, pairs.columns]
        return Score(
            edges=len(edges),
            tested=len(pairs),
            perturbations=len(np.unique(pairs.rows)),
            effect=_summary(self._background.with_effect(pairs)),
            predicted_sign=_summary(self._background.with_predicted_sign(pairs)),
            correlation_effect=_summary(self._background.with_effect(rivals)),
            correlation_sign=_summary(self._background.with_predicted_sign(rivals)),
            mean_wasserstein=float(distances.mean(dtype=np.float64)) if len(pairs) else None,
            false_omission_rate=self._false_omission_rate(edges),
        )

    def scorecard(self, edges: pd.DataFrame) -> Scorecard:
        """Of edges that are in order, the best first."""
        places = np.flatnonzero(self.is_testable(edges))
        tested = len(places)
        by_correlation = self._most_correlated(tested)

        def top(size: int) -> Score:
            return self._score(edges.iloc[: places[size - 1] + 1], by_correlation)

        everything = self._score(edges, by_correlation)
        headline_size = max(_HEADLINE_EDGES, tested // 10)
        headline = top(headline_size) if headline_size < tested else everything
        sizes = (digit * 10**power for power in count(1) for digit in (1, 2, 5))
        by_verdict = {}
        if "verdict" in edges:
            for verdict in VERDICTS:
                by_verdict[verdict] = self._score(edges[edges["verdict"] == verdict], by_correlation)
        return Scorecard(
            sentence=_sentence(headline, is_all=headline is everything),
            level=KNOCKDOWN_LEVEL,
            headline=headline,
            all=everything,
            by_verdict=by_verdict,
            top=[top(size) for size in takewhile(lambda size: size < min(tested, _LONGEST_TOP + 1), sizes)],
        )


def _sentence(score: Score, is_all: bool) -> str:
    effect, rival = score["effect"], score["correlation_effect"]
    if effect is None:
        return "No edge has a perturbation of its predictor, so there is nothing to score."
    if effect["excess_interval"] is None:
        judgement = "One perturbation is too few to tell whether the edges beat chance"
    elif effect["excess_interval"][0] > 0:
        judgement = "The edges predict the perturbations better than chance"
    elif effect["excess_interval"][1] < 0:
        judgement = "The edges predict the perturbations worse than chance"
    else:
        judgement = "The edges are not shown to predict the perturbations better than chance"
    which = "" if is_all else "top "
    beside = "" if rival is None else f" and {rival['share']:.0%} of the most correlated pairs"
    return (
        f"{judgement}: {effect['share']:.0%} of the {which}{effect['of']:,} that can be tested show an effect, against "
        f"{effect['background']:.0%} of matched pairs with no edge{beside}."
    )


def _share_text(share: ShareSummary | None) -> str:
    if share is None:
        return "-"
    if share["interval"] is None:
        return f"{share['share']:.0%}"
    low, high = share["interval"]
    return f"{share['share']:.0%} ({100 * low:.0f}-{100 * high:.0f})"


def scorecard_table(scorecard: Scorecard) -> pd.DataFrame:
    """The scorecard as text to be shown, with a row for each group of edges that could be tested."""
    groups = [(f"top {score['tested']:,}", score) for score in scorecard["top"]]
    groups += [("all", scorecard["all"]), *scorecard["by_verdict"].items()]
    rows = []
    for name, score in groups:
        effect, sign = score["effect"], score["predicted_sign"]
        rival, rival_sign = score["correlation_effect"], score["correlation_sign"]
        if effect is None:
            continue
        omitted = score["false_omission_rate"]
        rows.append(
            {
                "edges": name,
                "tested": f"{score['tested']:,}",
                "effect": _share_text(effect),
                "matched": f"{effect['background']:.0%}",
                "correlation": f"{rival['share']:.0%}" if rival else "-",
                "right sign": _share_text(sign),
                "matched sign": f"{sign['background']:.0%}" if sign else "-",
                "correlation sign": f"{rival_sign['share']:.0%}" if rival_sign else "-",
                "Wasserstein": f"{score['mean_wasserstein']:.3f}",
                "omission": "-" if omitted is None else f"{omitted:.1%}",
            }
        )
    return pd.DataFrame(rows)
