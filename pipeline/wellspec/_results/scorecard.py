"""The scorecard: does a list of edges predict this screen's perturbations?"""

from collections.abc import Iterable
from dataclasses import asdict, replace
from itertools import count, takewhile
from typing import Any, TypedDict, cast

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._results.moves import own_pairs
from wellspec_core.unstable import (
    DOWN,
    KNOCKDOWN_LEVEL,
    LEAST_PERTURBED_CELLS,
    UP,
    VERDICTS,
    Array,
    Background,
    PairOutcomes,
    Pairs,
    Share,
    causalbench_omission_rate,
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
    false_omission_rate: float | None  # with paths of up to three edges
    causalbench_omission_rate: float | None  # with paths of any length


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


class _MostCorrelated:
    """The `most` pairs with the largest correlations of either sign, the largest first."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.places = np.empty((0, 2), np.intp)
        self.correlations = np.empty(0, np.float32)

    def consider(self, rows: slice, correlations: Array, testable: Array) -> None:
        """Of equal pairs, the one considered first comes first."""
        is_full = len(self.correlations) == self._most
        to_beat = np.abs(self.correlations).min(initial=np.inf) if is_full else 0
        is_candidate = testable & (np.abs(correlations) > to_beat)
        places = np.vstack([self.places, np.argwhere(is_candidate) + np.array([rows.start, 0])])
        values = np.append(self.correlations, correlations[is_candidate])
        largest = np.argsort(-np.abs(values), kind="stable")[: self._most]
        self.places = places[largest]
        self.correlations = values[largest]


def _testable(block: Any) -> Array:
    """The pairs with a gene other than the perturbation's own, enough perturbed cells and an estimate."""
    testable = ~np.isnan(block.layers["p"]) & ~np.isnan(block.X)
    testable[block.obs["n_cells"].to_numpy() < LEAST_PERTURBED_CELLS] = False
    testable[own_pairs(block)] = False
    return testable


def _pairs(perturbations: pd.Index, genes: pd.Index, edges: pd.DataFrame) -> Pairs:
    """With no signs. A predictor that was not perturbed, or a target that was not screened, has the place -1."""
    rows = perturbations.get_indexer(edges["predictor"])
    columns = genes.get_indexer(edges["target"])
    return Pairs(rows, columns, np.full(len(edges), np.nan))


def _is_measured(pairs: Pairs) -> Array:
    return (pairs.rows >= 0) & (pairs.columns >= 0)


class Scorer:
    """Scores `edges` against `effects`, which it reads once, as its `blocks`.

    The edges are in order, the best first, in a table of `predictor`, `target` and optionally `predicted_log2fc` and
    `verdict`. The background is estimated without the pairs in `excluded`.
    """

    def __init__(
        self, effects: Any, edges: pd.DataFrame, excluded: pd.DataFrame, blocks: Iterable[tuple[slice, Any]]
    ) -> None:
        # Older folders hold no other genes than the screened ones.
        is_screened = effects.var.get("screened", np.ones(effects.shape[1], bool))
        screened = slice(None) if is_screened.all() else np.flatnonzero(is_screened)
        self._names = effects.obs_names, effects.var_names[screened]
        self._edges = edges
        pairs = _pairs(*self._names, edges)
        is_measured = _is_measured(pairs)
        self._outcomes = PairOutcomes((len(self._names[0]), len(self._names[1])))
        self._distances = np.full(len(edges), np.nan)
        correlations = np.full(len(edges), np.nan)
        most_correlated = _MostCorrelated(int(is_measured.sum()))
        for rows, block in blocks:
            testable = _testable(block)[:, screened]
            p_values, in_controls, distances = (
                np.asarray(block.layers[name])[:, screened] for name in ("p", "control_correlation", "wasserstein")
            )
            self._outcomes.record(rows, np.asarray(block.X)[:, screened], p_values, testable)
            most_correlated.consider(rows, in_controls, testable)
            is_here = is_measured & (pairs.rows >= rows.start) & (pairs.rows < rows.stop)
            places = pairs.rows[is_here] - rows.start, pairs.columns[is_here]
            self._distances[is_here] = distances[places]
            correlations[is_here] = in_controls[places]

        direction = UP if effects.uns["direction"] == "up" else DOWN
        predicted = direction * correlations
        if "predicted_log2fc" in edges:
            predicted = edges["predicted_log2fc"].to_numpy(float)
        self._pairs = replace(pairs, signs=np.sign(predicted))
        self._is_testable = is_measured & self._outcomes.testable[pairs.rows, pairs.columns]
        rival_rows, rival_columns = most_correlated.places.T
        self._rivals = Pairs(rival_rows, rival_columns, direction * np.sign(most_correlated.correlations))
        with_edge = _pairs(*self._names, excluded)
        self._background = Background(self._outcomes, with_edge[_is_measured(with_edge)])

    def background_rates(self) -> pd.Series:
        """NaN for the edges that cannot be tested."""
        rates = np.where(self._is_testable, self._background.rate(self._pairs), np.nan)
        return pd.Series(rates, self._edges.index)

    def _graph(self, edges: pd.DataFrame) -> tuple[sparse.csr_matrix, Array, Array]:
        """Its adjacency, and its nodes for the perturbations and for the genes."""
        named = [*self._names, edges["predictor"], edges["target"]]
        nodes = pd.Index(pd.unique(np.concatenate(named)))
        sources, genes, predictors, targets = (nodes.get_indexer(names) for names in named)
        adjacency = sparse.csr_matrix((np.ones(len(edges)), (predictors, targets)), shape=(len(nodes), len(nodes)))
        return adjacency, sources, genes

    def _score(self, places: Array) -> Score:
        """Of the edges at those places in the order."""
        edges = self._edges.iloc[places]
        tested = places[self._is_testable[places]]
        pairs = self._pairs[tested]
        rivals = self._rivals[: len(pairs)]
        graph = self._graph(edges)
        return Score(
            edges=len(edges),
            tested=len(pairs),
            perturbations=len(np.unique(pairs.rows)),
            effect=_summary(self._background.with_effect(pairs)),
            predicted_sign=_summary(self._background.with_predicted_sign(pairs)),
            correlation_effect=_summary(self._background.with_effect(rivals)),
            correlation_sign=_summary(self._background.with_predicted_sign(rivals)),
            mean_wasserstein=float(self._distances[tested].mean()) if len(pairs) else None,
            false_omission_rate=false_omission_rate(*graph, self._outcomes),
            causalbench_omission_rate=causalbench_omission_rate(*graph, self._outcomes),
        )

    def scorecard(self) -> Scorecard:
        edges = self._edges
        places = np.flatnonzero(self._is_testable)
        tested = len(places)

        def top(size: int) -> Score:
            return self._score(np.arange(places[size - 1] + 1))

        everything = self._score(np.arange(len(edges)))
        headline_size = max(_HEADLINE_EDGES, tested // 10)
        headline = top(headline_size) if headline_size < tested else everything
        sizes = (digit * 10**power for power in count(1) for digit in (1, 2, 5))
        by_verdict = {}
        if "verdict" in edges:
            for verdict in VERDICTS:
                by_verdict[verdict] = self._score(np.flatnonzero(edges["verdict"] == verdict))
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


def _rate_text(rate: float | None) -> str:
    return "-" if rate is None else f"{rate:.1%}"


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
                "omission, 3 edges": _rate_text(score["false_omission_rate"]),
                "omission, any path": _rate_text(score.get("causalbench_omission_rate")),  # Older folders lack it.
            }
        )
    return pd.DataFrame(rows)
