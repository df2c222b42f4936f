"""The calibrated method at ordinary counts and with shared programs, on the realistic simulation.

python -m benchmarks.programs [verdicts] [other-shapes] [programs-only] [true-models] [thinning] [reach]
"""

import sys
import time
from functools import partial
from itertools import chain

import anndata
import numpy as np
import pandas as pd
from scipy import stats

import wellspec
import wellspec_core as core
from benchmarks.common import DATA, each, local_client, share, show
from benchmarks.common import SEED as COMMON_SEED
from wellspec._simulation.biology import SHAPES
from wellspec._simulation.realistic import RealisticScreen, Sizes
from wellspec._simulation.simulator import true_relation
from wellspec_core.studies import ADDITIVE_TRUTH, additive_study

GENES, FEWER_GENES, CONTROLS = 120, 100, 10_000
#: Results on the common seed led to changes in the method, so these rows are measured on another.
SEED = COMMON_SEED + 2
#: The method was not developed on these: a Hill curve, a ceiling, a soft step, and a U.
OTHER_SHAPES = (
    lambda state: 1 / (1 + np.exp(-1.5 * (state - 0.7))),
    lambda state: -np.logaddexp(0, -1.5 * state),
    lambda state: np.arctan(3 * state + 1),
    lambda state: 0.5 * state + 0.4 * np.abs(state) ** 1.5,
)


def simulated(counts, genes=GENES, true_edges=None, shapes=SHAPES):
    true_edges = genes // 2 if true_edges is None else true_edges
    return RealisticScreen(
        Sizes(genes, CONTROLS, 0, SEED, count_range=counts, true_edges=true_edges), shapes
    ).in_memory()


def screened(client, adata, **options):
    return wellspec.screen(adata, client=client, **{"null_check": False, "splits": 1} | options)


def scored(adata, edges):
    true_edges = adata.varp["true_edges"].nnz
    relation = true_relation(edges, adata)
    calls = relation[edges["verdict"] == "well_specified"]
    return {
        "true edges called": share(np.arange(true_edges) < (calls == "true").sum()),
        "calls that are true": share(calls == "true"),
        "reversed": int((calls == "reversed").sum()),
        "top of the ranking": share(relation[edges["rank"] <= true_edges] == "true"),
    }


def verdicts(client, genes=GENES, shapes=SHAPES):
    rows = []
    for counts in (3, 30), (50, 300):
        adata = simulated(counts, genes, shapes=shapes)
        result = screened(client, adata)
        rows.append({"counts": counts, "programs": len(result.summary["programs"])} | scored(adata, result.edges))
    show(f"Verdicts with programs, on {'the usual' if shapes is SHAPES else 'other'} shapes of effect", rows)


def programs_only(client):
    rows = []
    for counts in (3, 30), (50, 300):
        result = screened(client, simulated(counts, true_edges=0), null_check=True)
        expected = result.summary["null_check"]["without_edges"]["expected_calls"]
        called = result.edges["verdict"] == "well_specified"
        rows.append({"counts": counts, "edges called": share(called), "calls that the null check expects": expected})
    show("Programs and no true edge", rows)


def additive_counts(median, setup):
    """The additive study as Poisson counts of varying depth: X1 to X5, then Y."""
    x, y = additive_study(CONTROLS, setup, SEED)
    generator = core.random_stream(SEED, "counts", median, setup)
    depth = generator.lognormal(0, 0.3, CONTROLS)
    counts = generator.poisson(median * depth[:, None] * np.exp(0.5 * stats.zscore(np.column_stack([x, y]))))
    return counts, {"method": "calibrated", "counts": True, "covariates": core.Covariates.of(depth=depth), "splits": 1}


def true_model_p_values(median, setup):
    counts, options = additive_counts(median, setup)
    expression = core.Expression(list("abcy"), options["covariates"], is_counts=True, totals=None, seed=setup)
    fit_options = core.FitOptions(core.as_noise_model("additive"), regressor=None, splits=1, seed=setup)
    counts = counts.astype(float)
    subsets = [observed for observed, truth in ADDITIVE_TRUTH.items() if truth.all()]
    samples = [core.Sample(counts[:, observed], counts[:, -1], expression) for observed in subsets]
    return [core.METHODS["calibrated"].global_p(sample, fit_options) for sample in samples]


def wrong_model_passes(median, setup):
    counts, options = additive_counts(median, setup)
    wrong = {observed: truth for observed, truth in ADDITIVE_TRUTH.items() if not truth.all()}
    return [
        (truth, core.assess(counts[:, seen], counts[:, -1], **options).well_specified) for seen, truth in wrong.items()
    ]


def true_models(client):
    rows = []
    for median, wrong_setups in (5, 2), (10, 2), (30, 3), (50, 5), (200, 5), (1000, 5):
        p_values = np.ravel(each(client, partial(true_model_p_values, median), range(20)))
        runs = each(client, partial(wrong_model_passes, median), range(wrong_setups))
        truth, passes = map(np.array, zip(*chain(*runs), strict=True))
        row = {
            "counts": median,
            "true models rejected": share(p_values <= 0.05),
            "not converged": int(np.isnan(p_values).sum()),
        }
        row |= {"TPR": share(passes[truth]), "FPR": share(passes[~truth])}
        rows.append(row)
    show("The additive study as counts, three predictors", rows)


def thinned(adata, share_kept):
    """The depth is thinned too. Where it is the row sum, the screen works that out again."""
    generator = core.random_stream(SEED, "thinning", str(share_kept))
    counts = adata.to_df().to_numpy().astype(int)
    thin = anndata.AnnData(generator.binomial(counts, share_kept).astype(np.float32), adata.obs.copy(), adata.var)
    if "UMI_count" in thin.obs:
        thin.obs["UMI_count"] = adata.obs["UMI_count"] * share_kept
    return thin


def thinning(client):
    data = {"simulated, 50 to 300 counts": (simulated((50, 300), FEWER_GENES, true_edges=30), [0.1, 0.03])}
    if DATA.exists():
        data["TAP-seq"] = anndata.read_h5ad(DATA / "schraivogel_tapseq.h5ad"), [0.3]
    rows = []
    for name, (adata, shares_kept) in data.items():
        deep = screened(client, adata).edges.set_index(["predictor", "target"])["verdict"]
        decided = deep[deep != "inconclusive"]
        for share_kept in shares_kept:
            thin = screened(client, thinned(adata, share_kept)).edges.set_index(["predictor", "target"])["verdict"]
            thin = thin.reindex(decided.index, fill_value="inconclusive")
            rows.append(
                {
                    "data": name,
                    "counts kept": share_kept,
                    "decided when deep": len(decided),
                    "the same": int((thin == decided).sum()),
                    "inconclusive": int((thin == "inconclusive").sum()),
                    "became well-specified": int(((thin != decided) & (thin == "well_specified")).sum()),
                    "became not well-specified": int(((thin != decided) & (thin == "not_well_specified")).sum()),
                }
            )
    show("Verdicts after thinning the counts", rows)


def pair_verdicts(counts, trial):
    """Of one true edge with no programs, in both directions."""
    generator = core.random_stream(SEED, "pair", str(counts), trial)
    cause = generator.standard_normal(CONTROLS)
    noises = generator.standard_normal(CONTROLS), generator.uniform(size=CONTROLS), generator.laplace(size=CONTROLS)
    effect = 0.8 * stats.zscore(SHAPES[trial % 3](cause)) + 0.7 * stats.zscore(noises[trial // 3 % 3])
    x, y = (
        generator.poisson(mean * np.exp(0.45 * stats.zscore(v) - 0.1))
        for mean, v in zip(counts, (cause, effect), strict=True)
    )
    began = time.process_time()
    options = {"method": "calibrated", "counts": True, "search": True}
    forward, reverse = (core.assess(a, b, **options).verdicts[0] for a, b in ((x, y), (y, x)))
    return forward, reverse, (time.process_time() - began) / 2


def reach(client):
    rows = []
    for counts in (1, 1), (2, 2), (3, 3), (10, 10), (2, 100), (100, 2), (35, 35), (55, 55), (100, 100):
        true, reverse, seconds = map(
            np.array, zip(*each(client, partial(pair_verdicts, counts), range(18)), strict=True)
        )
        calls = {"called": (true == "well_specified").sum(), "rejected": (true == "not_well_specified").sum()}
        rows.append(
            {"counts of cause and effect": counts}
            | calls
            | {"reversed": (reverse == "well_specified").sum(), "s an edge": np.median(seconds)}
        )
    show("Of 18 true edges between two genes", pd.DataFrame(rows))


SECTIONS = {
    "verdicts": verdicts,
    "other-shapes": partial(verdicts, genes=FEWER_GENES, shapes=OTHER_SHAPES),
    "programs-only": programs_only,
    "true-models": true_models,
    "thinning": thinning,
    "reach": reach,
}

if __name__ == "__main__":
    with local_client() as shared:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section](shared)
