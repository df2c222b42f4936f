"""Small screens with a known truth, for the tests that dress them in the layouts of public files."""

import anndata
import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._config.workflows import Request
from wellspec._input.interpret import interpret
from wellspec._screen import inspect_request

GENES = ["GATA1", "KLF1", "MYC", "NPM1", "STAT1", "IRF1", "JUN", "ELK1"]
TRUE_EDGES = {("GATA1", "KLF1"), ("KLF1", "GATA1"), ("MYC", "NPM1"), ("NPM1", "MYC")}
CONTROLS, CELLS = 600, 840
#: Each cell's target, with the controls first.
TARGETS = np.array(["NT"] * CONTROLS + [gene for gene in GENES for _ in range(30)], object)
IS_CONTROL = TARGETS == "NT"
_DRAWS = np.random.default_rng(0)
DEPTH = np.rint(2e4 * np.exp(_DRAWS.normal(0, 0.35, CELLS)))
GUIDE_UMIS = np.rint(50 * np.exp(_DRAWS.normal(0, 0.8, CELLS)))


def levels(*names, seed=1):
    """One of the names for each cell, at random."""
    return np.random.default_rng(seed).choice(np.array(names, object), CELLS)


def guides(targeting, *controls):
    """Labels from patterns such as 'lib_{gene}_{n}'."""
    labels = []
    for cell, target in enumerate(TARGETS):
        pattern = controls[cell % len(controls)] if target == "NT" else targeting
        labels.append(pattern.format(gene=target, n=cell // 2 % 3 + 1))
    return np.array(labels, object)


def counts(fold=0.2, shifted_by=()):
    """GATA1 drives KLF1 and MYC drives NPM1. Each level of a column in `shifted_by` shifts every gene."""
    generator = np.random.default_rng(2)
    log_rates = generator.normal(0, 0.3, (CELLS, len(GENES)))
    log_rates += np.log(fold) * (TARGETS[:, None] == np.array(GENES))
    log_rates[:, [1, 3]] += 0.8 * log_rates[:, [0, 2]]
    for column in shifted_by:
        codes, distinct = pd.factorize(column)
        log_rates += generator.normal(0, 0.4, (len(distinct), len(GENES)))[codes]
    return generator.poisson(DEPTH[:, None] / 200 * np.exp(log_rates)).astype(np.float32)


def whole_transcriptome():
    """Counts of 2,000 genes, most of them rare."""
    generator = np.random.default_rng(3)
    rates = np.exp(generator.normal(-2, 2, 2000))
    return generator.poisson(DEPTH[:, None] / 2e4 * rates).astype(np.float32)


def cells(values=None, **columns):
    values = counts() if values is None else values
    names = [*GENES, *(f"G{at}" for at in range(len(GENES), values.shape[1]))]
    obs = pd.DataFrame(columns, pd.Index([f"cell{at}" for at in range(CELLS)], dtype=object))
    return anndata.AnnData(values, obs, pd.DataFrame(index=pd.Index(names, dtype=object)))


def read(adata, **options):
    return interpret(adata, Settings(**options))


def warnings_of(adata, **options):
    """What `inspect` warns of. Unless programs are asked for, eight genes are not too few."""
    return inspect_request(Request(adata, Settings(**{"programs": 0} | options))).warnings


def targets_of(experiment):
    """Each cell's measured target, 'NT' for a control, or else ''."""
    names = dict(enumerate(experiment.genes.names)) | {-1: "NT"}
    return np.array([names.get(role, "") for role in experiment.roles], object)


def edges_of(result):
    return set(zip(result.edges["predictor"], result.edges["target"], strict=True))
