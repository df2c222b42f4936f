"""Every column of the result tables, declared once with its type and meaning."""

from dataclasses import dataclass, field, fields
from typing import Any

VERDICT_MEANING = (
    "Well-specified means that the control cells did not falsify a causal reading of the fitted effect. It is not a "
    "proof, and it does not mean that there is an effect, so read it with the effect size. The models are fitted to "
    "the control cells, and the perturbed cells check them."
)

DIRECT_MEANING = (
    "Direct means that no other gene that this screen perturbed and measured accounts for the effect. It does not mean "
    "binding."
)

_PANDAS_TYPES: dict[object, str] = {str: "object", int | None: "Int64", float | None: "float64", bool | None: "boolean"}


def _column(meaning: str) -> Any:
    """A column that is empty unless a value is given."""
    return field(default=None, metadata={"meaning": meaning})


@dataclass(frozen=True, kw_only=True)
class TargetRow:
    """One gene of the input."""

    gene: str = _column("The gene, named as in the input.")
    status: str = _column("assessed, no_predictors, skipped or failed.")
    reason: str = _column("Why the gene was not assessed.")
    n_predictors: int | None = _column(
        "How many genes it selects that also select it; calibrated, or whose own blanket had no room for it."
    )
    blanket_agreement: float | None = _column(
        "Intersection over union of the genes it selects and those that select it."
    )
    global_p: float | None = _column(
        "The global test of the model with all the predictors that could be tested. Small means misspecified."
    )
    nonpositive_variance: float | None = _column(
        "Location-scale model: the share of fitted variances that were not positive."
    )
    environment_p: float | None = _column(
        "The test that its direct regulators and the shared responses account for its change under every other "
        "perturbation. Small means that something is missing."
    )


@dataclass(frozen=True, kw_only=True)
class EdgeRow:
    """One predictor of an assessed target."""

    target: str = _column("The gene that is regressed.")
    predictor: str = _column("The gene that it is regressed on.")
    verdict: str = _column("well_specified, not_well_specified or inconclusive.")
    reason: str = _column("Calibrated: why the verdict is not well_specified.")
    effect: float | None = _column(
        "The fitted change in the target, in its standard deviations, as the predictor moves from its 10th to its "
        "90th percentile, averaged over the controls. Empty where those percentiles are equal."
    )
    adjusted_for: str = _column("The other predictors in the model behind the effect and verdict, joined by |.")
    score: float | None = _column("Calibrated: from 0 to 1, the evidence that the edge is real and points this way.")
    rank: int | None = _column("Calibrated: the edge's place by score in this run, from 1.")
    stability: float | None = _column(
        "Calibrated: the share of 20 half samples in which the two genes select each other; if only the target "
        "selects the predictor, in which it does so."
    )
    global_p: float | None = _column("The global test of the model that gave this verdict.")
    selected_count: int | None = _column("In how many half samples the residual was found to depend on the predictor.")
    n_fits: int | None = _column("The number of half samples: twice --splits.")
    proportion_p: float | None = _column(
        "Paper: the proportion test, run if the model is rejected and the count is below the mean."
    )
    predictor_p: float | None = _column(
        "Calibrated: the test that the residual is independent of it, given the others."
    )
    predictor_q: float | None = _column("predictor_p after Benjamini-Hochberg over the run's edges.")
    direction_p: float | None = _column(
        "Calibrated: the test of the reversed model on the scale that suits it best, times subsets_tried."
    )
    subsets_tried: int | None = _column("Calibrated: how many subsets of the predictors the search tested.")
    forward_p: float | None = _column(
        "The target, predictor knocked down against controls. Paper: Mann-Whitney. Calibrated: as in effects.h5ad."
    )
    reverse_p: float | None = _column("The same test of the predictor, target knocked down against controls.")
    forward_q: float | None = _column("forward_p after Benjamini-Hochberg over the run's edges.")
    reverse_q: float | None = _column("reverse_p after Benjamini-Hochberg over the run's edges.")
    relative_bias: float | None = _column(
        "The model's mean error under the predictor's knockdown, over the target's mean in controls."
    )
    predicted_shift: float | None = _column(
        "The target's mean change under that knockdown that the model predicts, log-normalised."
    )
    observed_shift: float | None = _column("The change that was observed, on the same scale.")
    outside_support: float | None = _column("The share of those knockdown cells for which the model extrapolates.")
    n_controls: int | None = _column("Control cells.")
    n_forward: int | None = _column("Cells with the predictor knocked down, behind forward_p.")
    n_reverse: int | None = _column("Cells with the target knocked down, behind reverse_p.")
    knockdown_verdict: str = _column("confirmed, contradicted or undecided; empty if the predictor was not perturbed.")
    knockdown_reason: str = _column("Why the edge is not confirmed.")
    predicted_log2fc: float | None = _column(
        "The least change in the target that the controls predict under the predictor's perturbation, with no other "
        "gene held fixed."
    )
    observed_log2fc: float | None = _column("The target's change under it, adjusted for depth, batch and covariates.")
    observed_log2fc_se: float | None = _column("The standard error of that change.")
    background_rate: float | None = _column("How often such a pair shows an effect with no edge between them.")
    program_share: float | None = _column(
        "Calibrated: the share of the pair's association that shared programs explain."
    )
    reason_code: str = _column("The kind of reason, as a fixed word to filter by, such as programs_explain.")
    knockdown_reason_code: str = _column("The same for knockdown_reason, such as imprecise.")


@dataclass(frozen=True, kw_only=True)
class PerturbationRow:
    """One single perturbation."""

    perturbation: str = _column("The perturbation, named by its gene.")
    measured: bool | None = _column("Whether that gene is in the input.")
    n_cells: int | None = _column("Its cells that could be compared with controls of their batch.")
    on_target_log2fc: float | None = _column("The change in its own gene's RNA, which is not a knockout's dose.")
    on_target_p: float | None = _column("The test of that change.")
    worked: bool | None = _column(
        "Whether its own gene moved the screen's way at p <= 0.01. A knockout can work and leave its RNA as it is."
    )
    genes_moved: int | None = _column("How many other genes it moves at q <= 0.05.")
    depth_log2fc: float | None = _column("The change in the cells' total RNA, against the controls of their batch.")
    n_guides: int | None = _column("How many guides it has; empty if no column names them.")
    responding_share: float | None = _column(
        "The share of its cells that respond; empty if the response is too weak to tell, and Mixscape's is not known."
    )
    module: str = _column("The group of perturbations that act like it, if there is one.")
    cautions: str = _column(
        "Codes joined by |. no_controls: some of its cells are in a batch with no controls, and were left out. "
        "common_shift: most genes shifted alike, so changes are measured against them and not against the total. "
        "guides_disagree: one guide has effects that its siblings lack. own_sample: its cells are one sample, which "
        "has no controls. many_escape: under two thirds of its cells respond."
    )


@dataclass(frozen=True, kw_only=True)
class NetworkRow:
    """One effect at q <= 0.05, on another gene than the perturbed one."""

    predictor: str = _column("The perturbation.")
    target: str = _column("The gene that it moves.")
    relation: str = _column("direct, indirect, module, shared_response or unresolved.")
    via: str = _column("The genes that account for it, joined by |; or its module or shared response.")
    log2fc: float | None = _column("The whole change, as in effects.h5ad.")
    se: float | None = _column("Its standard error.")
    q: float | None = _column("Its q-value.")
    direct_log2fc: float | None = _column(
        "The part of the change that the target's other regulators do not account for."
    )
    score: float | None = _column(
        "From 0 to 1, the evidence that the effect is direct; above 0.5 only if it is called so."
    )
    rank: int | None = _column("Its place by score in this run, from 1.")
    verdict: str = _column("The controls' verdict, if the pair is in edges.csv.")
    reason: str = _column("Why it is unresolved, and what would decide it.")


@dataclass(frozen=True, kw_only=True)
class GuideRow:
    """One guide."""

    guide: str = _column("The guide, named as in the input.")
    perturbation: str = _column("The perturbation that it belongs to; non-targeting for a control guide.")
    n_cells: int | None = _column("Its cells that could be compared with controls of their batch.")
    on_target_log2fc: float | None = _column("The change in its own gene's RNA.")
    on_target_p: float | None = _column("The test of that change.")
    strength: float | None = _column("Its response over that of its siblings; empty if they have none.")
    status: str = _column("agrees, weak, discordant or untested; for a control guide quiet, active or untested.")


@dataclass(frozen=True, kw_only=True)
class BlanketRow:
    """One gene selected for a target."""

    target: str = _column("The gene whose blanket this is.")
    gene: str = _column("A gene selected for it.")
    rank: int | None = _column("The order of selection, from 1.")
    score: float | None = _column(
        "After that step: FOCI's dependence (paper) or the share of variance explained (calibrated)."
    )
    mutual: bool | None = _column("Whether the gene selects the target too.")


@dataclass(frozen=True, kw_only=True)
class Table1Row:
    """One row of the paper's Table 1."""

    target: str = _column("A target with several predictors, at least one of which has reverse_p above 0.01.")
    predictor: str = _column("Each of its predictors.")
    mann_whitney_p: float | None = _column("The edge's reverse_p.")
    splits: int | None = _column("The edge's selected_count.")
    proportion_p: float | None = _column("As in edges.csv.")
    relative_bias: float | None = _column("As in edges.csv.")


@dataclass(frozen=True)
class Column:
    """`dtype` is a pandas type."""

    name: str
    dtype: str
    meaning: str

    @property
    def is_text(self) -> bool:
        return self.dtype == "object"


def columns_of(row_type: Any) -> list[Column]:
    """The columns that a row's type declares, in order."""
    return [Column(each.name, _PANDAS_TYPES[each.type], each.metadata["meaning"]) for each in fields(row_type)]


TABLES = {
    "targets": columns_of(TargetRow),
    "edges": columns_of(EdgeRow),
    "blankets": columns_of(BlanketRow),
    "perturbations": columns_of(PerturbationRow),
    "guides": columns_of(GuideRow),
    "network": columns_of(NetworkRow),
    "table1": columns_of(Table1Row),
}
