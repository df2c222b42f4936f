"""The paper's kernels against the plain baseline on one thread, with pyFOCI and hyppo where they are installed.

python -m benchmarks.kernels [shortlist]
"""

import sys
import time
from importlib import import_module, metadata, util
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import wellspec
import wellspec_core as core
from benchmarks import baseline
from wellspec_core._dependence.foci import Candidates
from wellspec_core._dependence.shortlist import Shortlister
from wellspec_core.studies import additive_study

CELLS, GENES = 10_691, 40
TAP_SEQ = Path(__file__).parents[2] / "shared/data/schraivogel_tapseq.h5ad"


def seconds(function, *arguments, repeats=1, **options):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function(*arguments, **options)
        times.append(time.perf_counter() - began)
    return min(times)


def row(work, ours, plain, other=""):
    print(f"| {work} | {ours:.3g} s | {plain:.3g} s | {plain / ours:.0f}x | {other} |", flush=True)


def correlated_genes(genes, zeros):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(CELLS, genes)) + 0.4 * generator.normal(size=(CELLS, 5)) @ generator.normal(
        size=(5, genes)
    )
    return np.maximum(x - np.quantile(x, zeros, axis=0), 0) if zeros else x


def log_normalised_controls(adata):
    counts = np.asarray(adata.X[adata.obs["perturbation"] == "non-targeting"], float)
    totals = counts.sum(axis=1, keepdims=True)
    values = np.log1p(counts / totals * np.median(totals))
    return values[:, np.ptp(values, axis=0) > 0]


def pyfoci(y, x):
    selector = import_module("pyFOCI").FOCISelector()
    return f"pyFOCI {metadata.version('pyFOCI')} {seconds(selector.fit, x, y):.3g} s"


def blankets(work, x, targets, with_other=False):
    """Both run on the same first few targets. Ours includes a target's share of the work that all have in common."""
    began = time.perf_counter()
    candidates = Candidates(np.ascontiguousarray(x.T), 0)
    shared = (time.perf_counter() - began) / x.shape[1]
    ours = shared + np.mean([seconds(candidates.blanket, target) for target in range(targets)])
    paths = [[gene - (gene > j) for gene in candidates.blanket(j).selected] for j in range(targets)]
    plain = np.mean([seconds(baseline.foci, x[:, j], np.delete(x, j, axis=1), paths[j]) for j in range(targets)])
    other = pyfoci(x[:, 0], x[:, 1:]) if with_other and util.find_spec("pyFOCI") else ""
    row(f"`markov_blankets`, {work}, per target", ours, plain, other)


def shortlist():
    columns = np.ascontiguousarray(
        log_normalised_controls(wellspec.simulate(genes=200, controls=5000, cells_per_knockdown=0)).T
    )
    shortlister, everyone = Shortlister(columns), Candidates(columns, 0)

    def mutual(selected):
        return {(a, b) for a, own in enumerate(selected) for b in own if a in selected[b]}

    exact = [set(everyone.blanket(target).selected) for target in range(200)]
    for size in 20, 50:
        lists = [shortlister.best(target, size) for target in range(200)]
        short = [
            set(own[Candidates(columns[own], 0).blanket(int(np.searchsorted(own, t))).selected])
            for t, own in enumerate(lists)
        ]
        before, after = mutual(exact), mutual(short)
        members = sum(len(a & b) for a, b in zip(exact, short, strict=True))
        print(
            f"--max-candidates {size} of 199 keeps {len(before & after)} of {len(before)} mutual edges, "
            f"adds {len(after - before)}, and keeps {members} of {sum(map(len, exact))} blanket members",
            flush=True,
        )


def main():
    x, y = additive_study(CELLS, 0)
    x, generator = x[:, :3], np.random.default_rng(0)
    core.assess(x[:500], y[:500], splits=1)
    core.markov_blankets(correlated_genes(10, 0)[:500])
    print("| Work | wellspec | Baseline | Ratio | Others |\n|---|---|---|---|---|")
    blankets(f"{GENES} correlated continuous genes", correlated_genes(GENES, 0), 1, with_other=True)
    blankets("the same with 50% zeros", correlated_genes(GENES, 0.5), 1)
    if TAP_SEQ.exists():
        blankets("TAP-seq's 7,750 controls", log_normalised_controls(import_module("anndata").read_h5ad(TAP_SEQ)), 1)
    half, residuals, other = x[:5345], generator.normal(size=5345), ""
    if util.find_spec("hyppo"):
        test = import_module("hyppo.independence").Hsic().test
        test(half[:100], residuals[:100])
        other = f"hyppo {seconds(test, half, residuals):.3g} s"
    plain = seconds(baseline.hsic_p_value, half, residuals, generator, repeats=3)
    row("`hsic_test`, 5,345 cells, 3 predictors", seconds(core.hsic_test, half, residuals, repeats=3), plain, other)
    row("`assess`, 3 predictors, 25 splits", seconds(core.assess, x, y), seconds(baseline.assess, x, y))


if __name__ == "__main__":
    with threadpool_limits(1):
        shortlist() if "shortlist" in sys.argv else main()
