"""network.csv, and the summary of the network that the perturbed cells show."""

from collections.abc import Callable
from functools import cache
from typing import TypedDict

import numpy as np
import pandas as pd

from wellspec._results.columns import NetworkRow, columns_of
from wellspec._results.findings import Findings
from wellspec._results.tables.frames import as_table, with_columns
from wellspec._stages.regulators import Accounts, Explained
from wellspec._stages.relations import Doubt, module_numbers
from wellspec_core.unstable import (
    DIRECT,
    INDIRECT,
    MODULE,
    RELATIONS,
    SHARED_RESPONSE,
    Array,
    Group,
)

_HALF_SCORE_Z = 6
_EXAMPLES, _TOP_GENES = 5, 10

_DOUBTS = {
    Doubt.NONE: "",
    Doubt.MARKED: (
        "one guide gives it, or the gene lies near the target: further guides, or perturbing the RNA, would decide"
    ),
    Doubt.FAILED: "the perturbation was not seen to move its own gene: a guide that does would decide",
    Doubt.CROWDED: "too many perturbations move this gene more: perturbing them in pairs would decide",
    Doubt.IMPRECISE: "too weak to tell from a path through other genes, or from none: more cells would decide",
}


class DirectEdge(TypedDict):
    predictor: str
    target: str
    log2fc: float
    verdict: str


class GroupSummary(TypedDict):
    """A module or a shared response. The strongest come first in both lists."""

    name: str
    gene_set: str | None
    perturbations: list[str]
    genes: dict[str, float]


class Repeats(TypedDict):
    """Of the calls of one kind in either half, how many the other half makes too, and how many it finds at all."""

    calls: int
    repeated: int
    significant: int


class NetworkSummary(TypedDict):
    relations: dict[str, int]
    examples: list[DirectEdge]
    modules: list[GroupSummary]
    shared_responses: list[GroupSummary]
    halves: dict[str, Repeats]  # by relation


def _module_name(number: int) -> str:
    return f"module_{number + 1}"


def _response_name(number: int) -> str:
    return f"response_{number + 1}"


def module_names(findings: Findings) -> dict[int, str]:
    """By perturbation."""
    if findings.knockdown_network is None:
        return {}
    numbers = module_numbers(findings.knockdown_network.whole.overview)
    return {row: _module_name(number) for row, number in numbers.items()}


def _via_texts(accounts: Accounts, perturbations: list[str]) -> Array:
    naming: dict[str, Callable[[int], str]] = {
        INDIRECT: perturbations.__getitem__,
        MODULE: _module_name,
        SHARED_RESPONSE: _response_name,
    }

    @cache
    def text(relation: int, *numbers: int) -> str:
        return "|".join(map(naming[RELATIONS[relation]], numbers))

    texts = np.full(len(accounts.effects), "", object)
    starts, via = [0, *np.cumsum(accounts.via_counts, dtype=int).tolist()], accounts.via.tolist()
    relations = accounts.relations.tolist()
    for place in np.flatnonzero(accounts.via_counts).tolist():
        texts[place] = text(relations[place], *via[starts[place] : starts[place + 1]])
    return texts


def _control_verdicts(edges: pd.DataFrame, predictors: Array, targets: Array) -> Array:
    verdicts = np.full(len(predictors), "", object)
    listed = dict(zip(zip(edges["predictor"], edges["target"], strict=True), edges["verdict"], strict=True))
    for place in np.flatnonzero(pd.Index(predictors, dtype=object).isin(edges["predictor"])).tolist():
        verdicts[place] = listed.get((predictors[place], targets[place]), "")
    return verdicts


def knockdown_network_table(findings: Findings, edges: pd.DataFrame) -> pd.DataFrame:
    """In the order of rank."""
    if findings.knockdown_network is None:
        return as_table(NetworkRow, [])
    whole = findings.knockdown_network.whole
    accounts, moved = whole.accounts, whole.overview.moved
    squared_z = np.maximum(np.nan_to_num(accounts.direct_z), 0) ** 2
    is_direct = accounts.relations == RELATIONS.index(DIRECT)
    scores = (is_direct + squared_z / (squared_z + _HALF_SCORE_Z**2)) / 2
    order = np.lexsort((accounts.effects, -scores))
    effects = accounts.effects[order]

    names = findings.compared.perturbations.names
    predictors = np.array(names, object)[moved.rows[effects]]
    targets = np.array(findings.experiment.genes.names, object)[moved.genes[effects]]
    values = {
        "predictor": predictors,
        "target": targets,
        "relation": np.array(RELATIONS, object)[accounts.relations[order]],
        "via": _via_texts(accounts, names)[order],
        "log2fc": moved.log2fc[effects],
        "se": moved.se[effects],
        "q": moved.q[effects],
        "direct_log2fc": accounts.direct_log2fc[order],
        "score": scores[order],
        "rank": np.arange(1, len(order) + 1),
        "verdict": _control_verdicts(edges, predictors, targets),
        "reason": np.array([_DOUBTS[doubt] for doubt in Doubt], object)[accounts.doubts[order]],
    }
    return with_columns(pd.DataFrame(values, copy=False), columns_of(NetworkRow))


def _repeats(halves: list[Explained], genes: int) -> dict[str, Repeats]:
    relations, pairs = [], []
    for half in halves:
        moved, effects = half.overview.moved, half.accounts.effects
        relations.append(half.accounts.relations)
        pairs.append(moved.rows[effects].astype(np.int64) * genes + moved.genes[effects])
    _, in_first, in_second = np.intersect1d(pairs[0], pairs[1], assume_unique=True, return_indices=True)
    first, second = relations[0][in_first], relations[1][in_second]
    repeats = {}
    for code, relation in enumerate(RELATIONS):
        repeats[relation] = Repeats(
            calls=sum(int((of_half == code).sum()) for of_half in relations),
            repeated=2 * int(((first == code) & (second == code)).sum()),
            significant=int((first == code).sum() + (second == code).sum()),
        )
    return repeats


def _group_summary(findings: Findings, explained: Explained, name: str, group: Group) -> GroupSummary:
    all_names, all_genes = findings.compared.perturbations.names, findings.experiment.genes.names
    members = [all_names[row] for row in group.members[np.argsort(-group.doses, kind="stable")]]
    places = np.argsort(-np.abs(group.z), kind="stable")[: np.count_nonzero(group.changes)]
    genes = {all_genes[explained.overview.group_genes[place]]: float(group.changes[place]) for place in places}
    sets = findings.experiment.gene_sets
    gene_set = sets.best_for(members, all_names) or sets.best_for(
        genes, [all_genes[gene] for gene in explained.environment_p]
    )
    return GroupSummary(
        name=name, gene_set=gene_set, perturbations=members, genes=dict(list(genes.items())[:_TOP_GENES])
    )


def network_summary(findings: Findings, table: pd.DataFrame) -> NetworkSummary | None:
    """None if there are no perturbations."""
    network = findings.knockdown_network
    if network is None:
        return None
    whole, seen = network.whole, network.whole.overview
    examples = []
    for edge in table[table["relation"] == DIRECT].head(_EXAMPLES).itertuples():
        examples.append(
            DirectEdge(predictor=edge.predictor, target=edge.target, log2fc=edge.log2fc, verdict=edge.verdict)
        )
    return NetworkSummary(
        relations={relation: int((whole.accounts.relations == code).sum()) for code, relation in enumerate(RELATIONS)},
        examples=examples,
        modules=[_group_summary(findings, whole, _module_name(n), group) for n, group in enumerate(seen.modules)],
        shared_responses=[
            _group_summary(findings, whole, _response_name(n), group) for n, group in enumerate(seen.responses)
        ],
        halves=_repeats(network.halves, len(findings.experiment.genes.names)),
    )
