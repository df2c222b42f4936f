"""How often the knockdown verdicts are right, and the scorecards of the real screens.

python -m benchmarks.knockdowns [simulated] [real]
"""

import sys

import numpy as np
import pandas as pd

import wellspec
from benchmarks.common import DATA, SEED, local_client, share, show
from wellspec._results.scorecard import scorecard_table

REAL = {
    "Papalexi": "papalexi_2021",
    "TAP-seq": "schraivogel_tapseq",
    "RPE1": "replogle_rpe1_10genes",
    "Sachs": "sachs_2005",
}
#: The level for a contradiction was settled on SEED, so it is measured on another.
FRESH_SEED = SEED + 1
SIZES = {"realistic": True, "genes": 160, "controls": 10_000, "cells_per_knockdown": 150, "true_edges": 80}


def with_truth(edges, adata):
    pair = tuple(adata.var_names.get_indexer(edges[end]) for end in ("predictor", "target"))
    return edges.assign(
        direct=adata.varp["true_edges"].toarray()[pair] != 0,
        moves=adata.varp["true_moves"].toarray()[pair],
        worked=adata.var["knockdown_worked"].to_numpy()[pair[0]],
    )


def coverage(result, adata):
    """Whether each 95% interval covers the truth: of all pairs, and of those that truly move."""
    effects = result.effects
    places = np.ix_(*(adata.var_names.get_indexer(names) for names in (effects.obs_names, effects.var_names)))
    truth = adata.varp["true_log2fc"].toarray()[places]
    covers = np.abs(effects.X - truth) <= 1.96 * effects.layers["se"]
    return {"all pairs": share(covers.ravel()), "pairs that move": share(covers[truth != 0])}


def simulated(client):
    adata = wellspec.simulate(**SIZES, count_range=(3, 30), seed=FRESH_SEED)
    result = wellspec.screen(adata, client=client, null_check=False)
    edges = with_truth(result.edges, adata)
    verdict = edges["knockdown_verdict"]
    true_and_worked = verdict[edges["direct"] & edges["worked"]]
    rows = {
        "confirmed edges whose knockdown truly moves the target": edges["moves"][verdict == "confirmed"],
        "listed true edges that are confirmed, where the knockdown worked": true_and_worked == "confirmed",
        "the same, contradicted": true_and_worked == "contradicted",
        "edges with no effect that are contradicted": verdict[~edges["moves"]] == "contradicted",
        "the same, where the knockdown worked": verdict[~edges["moves"] & edges["worked"]] == "contradicted",
        "edges of failed knockdowns that are contradicted": verdict[~edges["worked"]] == "contradicted",
    }
    show("Knockdown verdicts, 3 to 30 counts", [{"measure": name, "share": share(v)} for name, v in rows.items()])
    print(edges.loc[~edges["moves"], "knockdown_reason"].value_counts().to_string())
    print(result.summary["sham_check"])

    shallow = wellspec.simulate(**SIZES | {"genes": 81}, count_range=(0.3, 0.3), seed=FRESH_SEED)
    shallow_result = wellspec.screen(shallow, client=client, null_check=False)
    rows = [{"counts": "3 to 30"} | coverage(result, adata), {"counts": "0.3"} | coverage(shallow_result, shallow)]
    show("95% intervals of the log2 fold change that cover the truth", rows)

    generator = np.random.default_rng(SEED)
    excesses, intervals = [], []
    for _ in range(100):
        pairs = pd.DataFrame(generator.choice(adata.var_names, (200, 2)), columns=["predictor", "target"])
        effect = wellspec.evaluate(result, pairs)["all"]["effect"]
        excesses.append(effect["share"] - effect["background"])
        intervals.append(effect["excess_interval"])
    low, high = np.transpose(intervals)
    show(
        "Lists of 200 random edges", [{"mean excess": np.mean(excesses), "as chance": share((low <= 0) & (high >= 0))}]
    )


def real(client):
    for name, file in REAL.items():
        summary = wellspec.screen(DATA / f"{file}.h5ad", client=client, null_check=False).summary
        print(f"\n{name}: {summary['verdicts']} {summary['knockdown_verdicts']}\n{summary['sham_check']}")
        show(summary["scorecard"]["sentence"], scorecard_table(summary["scorecard"]))


if __name__ == "__main__":
    with local_client() as shared:
        sections = sys.argv[1:] or ["simulated", "real"]
        if "simulated" in sections:
            simulated(shared)
        if "real" in sections and DATA.exists():
            real(shared)
