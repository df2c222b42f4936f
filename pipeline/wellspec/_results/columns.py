"""Every column of the result tables, with its type and meaning."""

from typing import NamedTuple


class Column(NamedTuple):
    """`dtype` is a pandas type; "object" columns hold text."""

    name: str
    dtype: str
    meaning: str


VERDICT_MEANING = (
    "Well-specified means that the control cells did not falsify a causal reading of the fitted effect. It is not a "
    "proof, and it does not mean that there is an effect, so read it with the effect size. Knockdown cells never "
    "enter the estimate; they only check it."
)

TARGETS = (
    Column("gene", "object", "The gene, named as in the input."),
    Column("status", "object", "assessed, no_predictors, skipped or failed."),
    Column("reason", "object", "Why the gene was not assessed."),
    Column("n_predictors", "Int64", "How many genes it selects that also select it."),
    Column("blanket_agreement", "float64", "Intersection over union of the genes it selects and those that select it."),
    Column("global_p", "float64", "The global test of the model with all its predictors. Small means misspecified."),
    Column(
        "nonpositive_variance", "float64", "Location-scale model: the share of fitted variances that were not positive."
    ),
)

EDGES = (
    Column("target", "object", "The gene that is regressed."),
    Column("predictor", "object", "The gene that it is regressed on."),
    Column("verdict", "object", "well_specified, not_well_specified or inconclusive."),
    Column("reason", "object", "Calibrated: why the verdict is not well_specified."),
    Column(
        "effect",
        "float64",
        "The fitted change in the target, in its standard deviations, as the predictor moves from its 10th to its "
        "90th percentile, averaged over the controls. Empty where those percentiles are equal.",
    ),
    Column("adjusted_for", "object", "The other predictors in the model behind the effect and verdict, joined by |."),
    Column(
        "score", "float64", "Calibrated: for follow-up, |effect| times stability times the evidence for this direction."
    ),
    Column("rank", "Int64", "Calibrated: the edge's place by score in this run, from 1. It ignores the verdict."),
    Column(
        "stability", "float64", "Calibrated: the share of 20 half samples in which the two genes select each other."
    ),
    Column("global_p", "float64", "The global test of the model that gave this verdict."),
    Column("selected_count", "Int64", "In how many half samples the residual was found to depend on the predictor."),
    Column("n_fits", "Int64", "The number of half samples: twice --splits."),
    Column(
        "proportion_p",
        "float64",
        "Paper: the proportion test, run if the model is rejected and the count is below the mean.",
    ),
    Column("predictor_p", "float64", "Calibrated: the test that the residual is independent of it, given the others."),
    Column("predictor_q", "float64", "predictor_p after Benjamini-Hochberg over the run's edges."),
    Column("direction_p", "float64", "Calibrated: the same test with the edge reversed, times subsets_tried."),
    Column("subsets_tried", "Int64", "Calibrated: how many subsets of the predictors the search tested."),
    Column("forward_p", "float64", "Mann-Whitney test of the target, predictor knocked down against controls."),
    Column("reverse_p", "float64", "Mann-Whitney test of the predictor, target knocked down against controls."),
    Column("forward_q", "float64", "forward_p after Benjamini-Hochberg over the run's edges."),
    Column("reverse_q", "float64", "reverse_p after Benjamini-Hochberg over the run's edges."),
    Column(
        "relative_bias",
        "float64",
        "The model's mean error under the predictor's knockdown, over the target's mean in controls.",
    ),
    Column(
        "predicted_shift",
        "float64",
        "The target's mean change under that knockdown that the model predicts, log-normalised.",
    ),
    Column("observed_shift", "float64", "The change that was observed, on the same scale."),
    Column("outside_support", "float64", "The share of those knockdown cells for which the model extrapolates."),
    Column("n_controls", "Int64", "Control cells."),
    Column("n_forward", "Int64", "Cells with the predictor knocked down, behind forward_p."),
    Column("n_reverse", "Int64", "Cells with the target knocked down, behind reverse_p."),
)

BLANKETS = (
    Column("target", "object", "The gene whose blanket this is."),
    Column("gene", "object", "A gene selected for it."),
    Column("rank", "Int64", "The order of selection, from 1."),
    Column(
        "score",
        "float64",
        "After that step: FOCI's dependence (paper) or the share of variance explained (calibrated).",
    ),
    Column("mutual", "boolean", "Whether the gene selects the target too."),
)

TABLE_1 = (
    Column("target", "object", "A target with several predictors, at least one of which has reverse_p above 0.01."),
    Column("predictor", "object", "Each of its predictors."),
    Column("mann_whitney_p", "float64", "The edge's reverse_p."),
    Column("splits", "Int64", "The edge's selected_count."),
    Column("proportion_p", "float64", "As in edges.csv."),
    Column("relative_bias", "float64", "As in edges.csv."),
)

TABLES = {"targets": TARGETS, "edges": EDGES, "blankets": BLANKETS, "table1": TABLE_1}
