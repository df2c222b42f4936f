"""network.csv, and the summary of the network that the perturbed cells show."""

from typing import TypedDict

import numpy as np
import pandas as pd

from wellspec._results.columns import NetworkRow
from wellspec._results.findings import Findings
from wellspec._results.tables.frames import as_table
from wellspec._stages.regulators import Account, Explained
from wellspec_core.unstable import (
    DIRECT,
    INDIRECT,
    LEAST_RESPONSE_GENES,
    MODULE,
    RELATIONS,
    SHARED_RESPONSE,
    UNRESOLVED,
    Group,
    family_threshold,
)

_DIRECT_LEVEL = 0.3  # how many of a perturbation's genes pass by chance; few of those are significant effects too
_HALF_SCORE_Z = 6
_EXAMPLES, _TOP_GENES = 5, 10

_MARKED = "one guide gives it, or the gene lies near the target: further guides, or perturbing the RNA, would decide"
_FAILED = "the perturbation was not seen to move its own gene: a guide that does would decide"
_CROWDED = "too many perturbations move this gene more: perturbing them in pairs would decide"
_IMPRECISE = "too weak to tell from a path through other genes, or from none: more cells would decide"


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


def _modules_of_rows(explained: Explained) -> dict[int, str]:
    return {
        int(row): _module_name(number)
        for number, module in enumerate(explained.overview.modules)
        for row in module.members
    }


def module_names(findings: Findings) -> dict[int, str]:
    """By perturbation."""
    return {} if findings.knockdown_network is None else _modules_of_rows(findings.knockdown_network.whole)


class _Relations:
    """Gives each effect its relation, what it goes through, and why it is unresolved."""

    def __init__(self, explained: Explained, names: list[str]) -> None:
        self._seen, self._names = explained.overview, names
        self._module_of = _modules_of_rows(explained)
        self._direct_z = family_threshold(len(explained.environment_p), _DIRECT_LEVEL)
        self._genes_moved = np.bincount(self._seen.moved.rows, minlength=len(names))

    def of(self, effect: int, account: Account) -> tuple[str, str, str]:
        seen = self._seen
        row = int(seen.moved.rows[effect])
        if seen.moved.is_marked[effect]:
            return UNRESOLVED, "", _MARKED
        module = self._module_of.get(row)
        # A member of its own module is no explanation, since the data cannot order them.
        is_within_module = module is not None and any(
            self._module_of.get(other) == module for other in account.via_perturbations
        )
        if account.via_responses:
            return SHARED_RESPONSE, "|".join(map(_response_name, account.via_responses)), ""
        if account.via_perturbations and not is_within_module:
            return INDIRECT, "|".join(self._names[other] for other in account.via_perturbations), ""
        if module is not None and (is_within_module or seen.is_of_module[effect]):
            return MODULE, module, ""
        if not account.is_regulator or account.direct_z < self._direct_z:
            return UNRESOLVED, "", _IMPRECISE if account.was_weighed else _CROWDED
        # A knockout can keep its RNA, but then it shows by a whole response.
        if seen.has_failed[row] and self._genes_moved[row] < LEAST_RESPONSE_GENES:
            return UNRESOLVED, "", _FAILED
        return DIRECT, "", ""


def _table(findings: Findings, explained: Explained) -> pd.DataFrame:
    names, genes, moved = (
        findings.compared.perturbations.names,
        findings.experiment.genes.names,
        explained.overview.moved,
    )
    relations = _Relations(explained, names)
    rows = []
    for effect, account in enumerate(explained.accounts):
        relation, via, reason = relations.of(effect, account)
        squared_z = max(np.nan_to_num(account.direct_z), 0) ** 2
        rows.append(
            NetworkRow(
                predictor=names[moved.rows[effect]],
                target=genes[moved.genes[effect]],
                relation=relation,
                via=via,
                log2fc=float(moved.log2fc[effect]),
                se=float(moved.se[effect]),
                q=float(moved.q[effect]),
                direct_log2fc=account.direct_log2fc,
                score=((relation == DIRECT) + squared_z / (squared_z + _HALF_SCORE_Z**2)) / 2,
                reason=reason,
            )
        )
    return as_table(NetworkRow, rows)


def knockdown_network_table(findings: Findings, edges: pd.DataFrame) -> pd.DataFrame:
    """In the order of rank."""
    if findings.knockdown_network is None:
        return as_table(NetworkRow, [])
    table = _table(findings, findings.knockdown_network.whole)
    table = table.sort_values("score", ascending=False, kind="stable", ignore_index=True)
    table["rank"] = pd.array(np.arange(1, len(table) + 1), "Int64")
    verdicts = dict(zip(zip(edges["predictor"], edges["target"], strict=True), edges["verdict"], strict=True))
    pairs = zip(table["predictor"], table["target"], strict=True)
    table["verdict"] = pd.Series([verdicts.get(pair, "") for pair in pairs], table.index, dtype=object)
    return table


def _repeats(first: pd.DataFrame, second: pd.DataFrame) -> dict[str, Repeats]:
    relations = [table.set_index(["predictor", "target"])["relation"].to_dict() for table in (first, second)]
    repeats = {relation: Repeats(calls=0, repeated=0, significant=0) for relation in RELATIONS}
    for own, other in relations, relations[::-1]:
        for pair, relation in own.items():
            repeats[relation]["calls"] += 1
            repeats[relation]["repeated"] += other.get(pair) == relation
            repeats[relation]["significant"] += pair in other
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
        relations={relation: int((table["relation"] == relation).sum()) for relation in RELATIONS},
        examples=examples,
        modules=[_group_summary(findings, whole, _module_name(n), group) for n, group in enumerate(seen.modules)],
        shared_responses=[
            _group_summary(findings, whole, _response_name(n), group) for n, group in enumerate(seen.responses)
        ],
        halves=_repeats(*(_table(findings, half) for half in network.halves)),
    )
