"""Build the result tables from the stages' records."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd
from scipy.stats import false_discovery_control

from wellspec._results.columns import BlanketRow, EdgeRow, Table1Row, TargetRow
from wellspec._results.findings import Findings
from wellspec._results.tables.frames import as_table
from wellspec._results.tables.knockdown_columns import with_knockdown_verdict
from wellspec_core.unstable import KNOCKDOWN_LEVEL, edge_score

STATUSES = ("assessed", "no_predictors", "skipped", "failed")


def _target_row(findings: Findings, gene: int) -> TargetRow:
    name = findings.names[gene]
    if gene in findings.failures:
        failure = findings.failures[gene]
        return TargetRow(gene=name, status="failed", reason=f"{failure.stage}: {failure.message}")
    if gene not in findings.verdicts.targets:
        return TargetRow(gene=name, status="skipped", reason="not among --targets")
    network = findings.network
    row = TargetRow(gene=name, n_predictors=len(network.predictors(gene)), blanket_agreement=network.agreement(gene))
    if not row.n_predictors:
        return replace(row, status="no_predictors", reason="none of the genes in its blanket has it in theirs")
    assessment = findings.verdicts.assessments[gene]
    return replace(
        row, status="assessed", global_p=assessment.p_value, nonpositive_variance=assessment.nonpositive_variance
    )


def targets_table(findings: Findings) -> pd.DataFrame:
    """One row for every gene of the input."""
    participants = findings.prepared.participants
    least_detection = findings.method.least_detection(findings.settings)
    rows = {int(column): _target_row(findings, gene) for gene, column in enumerate(participants.genes)}
    for column, skip in participants.skipped.items():
        reason = skip.sentence(findings.settings, least_detection)
        rows[column] = TargetRow(gene=findings.experiment.genes.names[column], status="skipped", reason=reason)
    if findings.knockdown_network is not None:
        for column, p_value in findings.knockdown_network.whole.environment_p.items():
            rows[column] = replace(rows[column], environment_p=p_value)
    return as_table(TargetRow, (rows[column] for column in sorted(rows)))


def _edge_rows(findings: Findings, target: int) -> Iterator[EdgeRow]:
    assessment = findings.verdicts.assessments[target]
    predictors = findings.network.predictors(target)
    for position, predictor in enumerate(predictors):
        check = findings.checks.records[target][position]
        setting = findings.network.setting(predictor, target)
        score = None
        if assessment.support is not None:
            score = edge_score(assessment.support[position], assessment.direction[position], setting)
        model = [predictors[member] for member in assessment.evidence.model_of(position)]
        reason = assessment.reason_codes[position]
        row = EdgeRow(
            target=findings.names[target],
            predictor=findings.names[predictor],
            verdict=str(assessment.verdicts[position]),
            reason=assessment.reasons[position],
            reason_code="" if reason is None else reason.code.value,
            effect=check.effect,
            adjusted_for="|".join(findings.names[gene] for gene in model if gene != predictor),
            score=score,
            stability=setting.stability,
            global_p=assessment.model_p[position],
            selected_count=assessment.counts[position],
            n_fits=assessment.n_fits,
            proportion_p=assessment.proportion_p[position],
            predictor_p=assessment.predictor_p[position],
            direction_p=assessment.direction_p[position],
            subsets_tried=None if assessment.subsets_tried is None else assessment.subsets_tried[position],
            program_share=None if assessment.program_share is None else assessment.program_share[position],
            forward_p=check.forward.p_value,
            reverse_p=check.reverse.p_value,
            relative_bias=check.shift.relative_bias,
            predicted_shift=check.shift.predicted,
            observed_shift=check.shift.observed,
            outside_support=check.shift.outside_support,
            n_controls=findings.prepared.participants.counts.controls,
            n_forward=check.forward.cells,
            n_reverse=check.reverse.cells,
        )
        yield with_knockdown_verdict(row, findings, predictor, target)


def edges_table(findings: Findings) -> pd.DataFrame:
    """One row per predictor of an assessed target."""
    rows = [row for target in findings.assessed for row in _edge_rows(findings, target)]
    edges = as_table(EdgeRow, rows)
    for test in "predictor", "forward", "reverse":
        p_values = edges[f"{test}_p"].dropna()
        if len(p_values):
            edges.loc[p_values.index, f"{test}_q"] = false_discovery_control(p_values.to_numpy())
    edges["rank"] = edges["score"].rank(method="first", ascending=False).astype("Int64")
    return edges


def network_table(findings: Findings) -> pd.DataFrame:
    """Every edge's predictor and target, whatever `--targets` says."""
    names = findings.names
    pairs = [(names[gene], name) for target, name in enumerate(names) for gene in findings.network.predictors(target)]
    return pd.DataFrame(pairs, columns=["predictor", "target"], dtype=object)


def blankets_table(findings: Findings) -> pd.DataFrame:
    """One row per gene selected for a target."""
    blankets, names = findings.network.blankets, findings.names
    rows = []
    for target, blanket in sorted(blankets.items()):
        for step, gene in enumerate(blanket.selected):
            mutual = target in blankets[gene].selected if gene in blankets else None
            score = blanket.scores[step]
            rows.append(BlanketRow(target=names[target], gene=names[gene], rank=step + 1, score=score, mutual=mutual))
    return as_table(BlanketRow, rows)


def table_1(edges: pd.DataFrame) -> pd.DataFrame:
    """The paper's Table 1."""
    reverse_p = edges.groupby("target")["reverse_p"]
    has_several_predictors = reverse_p.transform("size") > 1
    has_unmoved_predictor = reverse_p.transform("max") > KNOCKDOWN_LEVEL
    rows = [
        Table1Row(
            target=edge.target,
            predictor=edge.predictor,
            mann_whitney_p=edge.reverse_p,
            splits=edge.selected_count,
            proportion_p=edge.proportion_p,
            relative_bias=edge.relative_bias,
        )
        for edge in edges[has_several_predictors & has_unmoved_predictor].itertuples()
    ]
    return as_table(Table1Row, rows)
