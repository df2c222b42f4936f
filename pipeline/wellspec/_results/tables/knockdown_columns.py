"""An edge's knockdown verdict, as columns."""

from dataclasses import replace

from wellspec._results.columns import EdgeRow
from wellspec._results.findings import Findings
from wellspec_core.unstable import DOWN, LEAST_PERTURBED_CELLS, UNDECIDED, KnockdownReason, judge_edge

_REASONS = {
    KnockdownReason.FEW_CELLS: f"too few cells: the perturbation has fewer than {LEAST_PERTURBED_CELLS}",
    KnockdownReason.NOT_MEASURABLE: "the target's change cannot be measured in these cells",
    KnockdownReason.WRONG_WAY: "the perturbation moved its own gene the wrong way",
    KnockdownReason.NO_PREDICTION: "the controls predict no clear change",
    KnockdownReason.FAILED: "the perturbation may have failed: it did not clearly move its own gene",
    KnockdownReason.CURVE_TURNS: "the effect turns round at the edge of the controls' range, so it predicts no more",
    KnockdownReason.IMPRECISE: "too little power: the change is neither clear nor clearly short of the prediction",
    KnockdownReason.NO_EFFECT: "no effect: the change is clearly short of the prediction",
    KnockdownReason.OPPOSITE_EFFECT: "opposite effect: the target moved against the prediction",
    KnockdownReason.ONE_GUIDE: "only one guide moves the target, and its working siblings do not",
    KnockdownReason.NEARBY: "the target lies near the perturbed gene, so the guide itself may reach it",
}


def with_knockdown_verdict(row: EdgeRow, findings: Findings, predictor: int, target: int) -> EdgeRow:
    """The row, with what the perturbations of its two genes say."""
    effects = findings.effects
    if effects is None:
        return row
    if findings.method.edge_tests_are_adjusted and target in effects.row_of_gene:
        perturbation = effects.row_of_gene[target]
        reverse = effects.along_edges[target, predictor]
        row = replace(row, reverse_p=reverse.p_value, n_reverse=int(effects.cells[perturbation]))
    if predictor not in effects.row_of_gene:
        return row
    perturbation = effects.row_of_gene[predictor]
    cells = int(effects.cells[perturbation])
    observed = effects.along_edges[predictor, target]
    if findings.method.edge_tests_are_adjusted:
        row = replace(row, forward_p=observed.p_value, n_forward=cells)
    tails = findings.predictions.records[target][predictor]
    tail = tails.low if effects.direction == DOWN else tails.high
    judgement = judge_edge(tail, observed, effects.on_target.change(perturbation), cells, effects.direction)
    column = effects.screened[target]
    for reason, marked in (
        (KnockdownReason.ONE_GUIDE, effects.guides.one_guide),
        (KnockdownReason.NEARBY, effects.nearby),
    ):
        if column in marked.get(perturbation, ()):
            judgement = replace(judgement, verdict=UNDECIDED, reason=reason)
    return replace(
        row,
        knockdown_verdict=judgement.verdict,
        knockdown_reason="" if judgement.reason is None else _REASONS[judgement.reason],
        knockdown_reason_code="" if judgement.reason is None else judgement.reason.name.lower(),
        predicted_log2fc=judgement.predicted_log2fc,
        observed_log2fc=observed.log2fc,
        observed_log2fc_se=observed.se,
    )
