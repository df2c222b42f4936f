"""The advice about which values, cells, genes and columns to screen."""

import numpy as np
import pandas as pd
import pytest

from advice_cases import Case, Way, each_way, follow
from field_screens import (
    CELLS,
    DEPTH,
    GENES,
    GUIDE_UMIS,
    IS_CONTROL,
    TARGETS,
    cells,
    counts,
    levels,
    targets_of,
    warnings_of,
)
from tool_outputs import values_of
from wellspec._input.labels import CONTROL

COUNTS = counts()
LOGS = np.log1p(COUNTS / DEPTH[:, None] * 1e4).astype(np.float32)
ROWS = np.arange(CELLS)


def screen(values=COUNTS, layers=None, **columns):
    adata = cells(values, **{"gene": TARGETS} | columns)
    adata.layers = layers or {}
    return {"in.h5ad": adata}


def case(files, flags, says, *ways, check=None, needs_values=False):
    return Case(files, f"in.h5ad {flags}", says, list(ways), check or reads(COUNTS), needs_values)


def passing(flags, check=None):
    return Way(f"in.h5ad {flags}", check=check)


def reads(values, is_counts=True):
    def check(experiment):
        np.testing.assert_array_equal(values_of(experiment), values)
        np.testing.assert_array_equal(targets_of(experiment), TARGETS)
        assert experiment.is_counts == is_counts

    return check


def takes(part, name):
    """The experiment's depth or batch is the column of that name, or None."""

    def check(experiment):
        assert getattr(getattr(experiment, part), "name", None) == name

    return check


def adjusts_for(*names):
    def check(experiment):
        assert list(experiment.covariates) == list(names)

    return check


def has_one_kind(name):
    def check(experiment):
        assert experiment.source.obs[name][experiment.roles >= CONTROL].nunique() == 1

    return check


def with_changes(rows, columns, value):
    values = COUNTS.copy()
    values[rows, columns] = value
    return values


NEGATIVE = with_changes(5, 0, -1)

VALUES = {
    "no such layer": case(screen(LOGS, {"umi": COUNTS}), "--layer counts", "has 'X', ('.*')", passing("--layer {0}")),
    "two layers of counts": case(
        screen(LOGS, {"spliced": COUNTS, "unspliced": COUNTS // 2}),
        "",
        "could be ('X'), ('.*'), .*; choose with (--layer)",
        passing("{2} {0}", reads(LOGS, is_counts=False)),
        passing("{2} {1}"),
    ),
    "counts in a layer with a space": case(
        screen(LOGS, {"raw counts": COUNTS}), "--layer X", "pass (--layer .*) to screen those", passing("--layer X {0}")
    ),
    "counts beside values called normalised": case(
        screen(LOGS, {"counts": COUNTS}),
        "--scale normalized",
        "pass (--layer .*) to screen those",
        passing("--scale normalized {0}"),
    ),
    "negative counts": case(
        screen(NEGATIVE),
        "--scale counts",
        r"not counts; pass (.*)\.",
        passing("--scale counts {0}", reads(NEGATIVE, is_counts=False)),
        needs_values=True,
    ),
    "normalised values": case(
        screen(LOGS), "", "if these were counts, screen the counts", Way(files=screen()), needs_values=True
    ),
}

DEPTHS = {
    "guide UMIs for a depth": case(
        screen(umis=GUIDE_UMIS), "--depth-key umis", "leave out --depth-key", passing("", takes("depth", None))
    ),
    "guide UMIs beside a true total": case(
        screen(umis=GUIDE_UMIS, whole=DEPTH),
        "--depth-key umis",
        r"try (--depth-key .*)\.",
        passing("{0}", takes("depth", "whole")),
    ),
    "controls with no depth": case(
        screen(total=np.where(IS_CONTROL, np.nan, DEPTH), whole=DEPTH),
        "--depth-key total",
        "mend it, or pass another (--depth-key) or (none)",
        Way(files=screen(total=DEPTH), check=takes("depth", "total")),
        passing("{0} whole", takes("depth", "whole")),
        passing("{0} {1}", takes("depth", None)),
        needs_values=True,
    ),
    "the sum of a panel": case(
        screen(),
        "",
        "pass whole-cell totals with (--depth-key)",
        Way("in.h5ad {0} whole", screen(whole=DEPTH), takes("depth", "whole")),
        needs_values=True,
    ),
    "the sum of a panel in the paper's method": case(
        screen(whole=DEPTH),
        "--method paper",
        "(--method calibrated) can use whole-cell totals",
        passing("{0}", takes("depth", "whole")),
        needs_values=True,
    ),
}

LINES = levels("K562", "Crohn's $line")
MOSTLY_BLANK = levels("", "", "drug")
SITES = levels("north", "south")
NUMBERED = levels(*range(12)).astype(int)
WELLS = np.where(IS_CONTROL, levels("w1", "w2", "w3"), TARGETS)


def split_by(shifts, **columns):
    return screen(counts(shifted_by=[shifts]), whole=DEPTH, **columns)


def has_samples(experiment):
    assert experiment.samples.column.name == "dish"


COLUMNS = {
    "a misspelt column": case(
        screen(chip=SITES),
        "--batch-key chipp",
        "did you mean ('.*?')",
        passing("--batch-key {0}", takes("batch", "chip")),
    ),
    "a batch for each cell": case(
        screen(batch=ROWS, chip=SITES),
        "",
        "pass another (--batch-key), or (none)",
        passing("{0} chip", takes("batch", "chip")),
        passing("{0} {1}", takes("batch", None)),
    ),
    "a covariate with gaps": case(
        screen(age=np.where(ROWS == 3, np.nan, ROWS)),
        "--covariates age",
        "fill it in or leave it out",
        Way(files=screen(age=ROWS), check=adjusts_for("age")),
        passing("", adjusts_for()),
        needs_values=True,
    ),
    "a covariate of names": case(
        screen(tag=[f"t{row}" for row in ROWS]),
        "--covariates tag",
        "levels; leave it out",
        passing("", adjusts_for()),
        needs_values=True,
    ),
    "a subset with no value": case(
        screen(site=SITES),
        "--subset site",
        "write it as COLUMN=VALUE",
        passing("--subset site=north", has_one_kind("site")),
    ),
    "a misspelt value": case(
        screen(site=SITES),
        "--subset site=nort",
        "did you mean ('.*?')",
        passing("--subset site={0}", has_one_kind("site")),
    ),
    "a narrow subset": case(
        screen(site=np.where(ROWS < 5, "east", "west").astype(object)),
        "--subset site=east",
        "widen it",
        passing("--subset site=east --subset site=west"),
    ),
    "several cell lines": case(
        screen(cell_line=LINES),
        "",
        r"as with (--subset .*)\.",
        passing("{0}", has_one_kind("cell_line")),
        needs_values=True,
    ),
    "a treatment that is mostly blank": case(
        screen(treatment=MOSTLY_BLANK),
        "",
        r"as with (--subset .*)\.",
        passing("{0}", has_one_kind("treatment")),
        needs_values=True,
    ),
    "a column that splits the controls": case(
        split_by(SITES, site=SITES, age=ROWS),
        "--covariates age",
        r"design, pass (--covariates \S+), or screen one kind at a time, as with (--subset \S+);",
        passing("--covariates age {0}", adjusts_for("age", "site")),
        passing("--covariates age {1}", has_one_kind("site")),
        needs_values=True,
    ),
    "the same in the paper's method": case(
        split_by(SITES, site=SITES),
        "--method paper",
        r"design, screen one kind at a time, as with (--subset \S+);",
        passing("--method paper {0}", has_one_kind("site")),
        needs_values=True,
    ),
    "the same with blanks": case(
        split_by(MOSTLY_BLANK, site=MOSTLY_BLANK),
        "",
        r"fill in its blanks and pass (--covariates \S+),",
        Way("in.h5ad {0}", split_by(MOSTLY_BLANK, site=MOSTLY_BLANK + "x"), adjusts_for("site")),
        needs_values=True,
    ),
    "the same with numbers for names": case(
        split_by(NUMBERED, site=NUMBERED),
        "",
        r"put a letter before its numbers if they are only names and pass (--covariates \S+),",
        Way("in.h5ad {0}", split_by(NUMBERED, site=[f"s{number}" for number in NUMBERED]), adjusts_for("site")),
        needs_values=True,
    ),
    "wells": case(
        split_by(WELLS, dish=WELLS),
        "--perturbation-key gene",
        r"pass (--sample-key .*)\.",
        passing("--perturbation-key gene {0}", has_samples),
        needs_values=True,
    ),
    "the labels of other cells": case(
        screen(gene=np.random.default_rng(0).permutation(TARGETS), right=TARGETS),
        "--perturbation-key gene",
        "check the column of labels",
        passing("--perturbation-key right"),
        needs_values=True,
    ),
}

# GATA1 and KLF1 are detected in 2% of the cells.
RARE = with_changes(ROWS % 50 > 0, slice(2), 0)
TWICE = screen()
TWICE["in.h5ad"].var["symbol"] = ["A", "A", *GENES[2:]]


def strong_table(path):
    columns = "Number of DEGs (anderson-darling)", "percent knockdown", "number of cells (filtered)"
    table = pd.DataFrame([[99, -0.9, 99]], pd.Index(["1_MYC_P1"], name="genetic perturbation"), columns)
    table.to_excel(path, sheet_name="day 8")


def too_few_genes(values, flags, remedy, followed):
    says = rf"Fewer than two genes .*\); {remedy}\.$"
    return case(screen(values), flags, says, passing(followed), check=reads(values), needs_values=True)


GENE_CHOICES = {
    "a misspelt gene": case(screen(), "--targets GATA", "did you mean ('.*?')", passing("--targets {0}")),
    "a name of two genes": case(
        TWICE, "--targets A", "could be ('.*'), ('.*'); use one", passing("--targets {0}"), passing("--targets {1}")
    ),
    "one gene": too_few_genes(COUNTS, "--genes MYC", "widen --genes", "--genes MYC,JUN"),
    "two rare genes": too_few_genes(
        RARE, "--genes GATA1,KLF1", r"pass (--min-detection \S+)", "--genes GATA1,KLF1 {0}"
    ),
    "few knockdown cells": too_few_genes(
        COUNTS, "--knockdown-cells-above 100", r"pass (--knockdown-cells-above \d+)", "{0}"
    ),
    "no knockdown cells": too_few_genes(
        COUNTS, "--knockdown-cells-above 0 --subset gene=NT", "leave out --knockdown-cells-above", ""
    ),
    "two obstacles": too_few_genes(
        RARE,
        "--genes GATA1,KLF1 --knockdown-cells-above 100",
        r"pass (--knockdown-cells-above \d+) and pass (--min-detection \S+)",
        "--genes GATA1,KLF1 {0} {1}",
    ),
    "missing values": case(
        screen(with_changes(0, slice(1, None), np.nan)),
        "",
        r"\); give an input in which at least two genes vary in the controls and have no missing values",
        Way(files=screen()),
        needs_values=True,
    ),
    "no such sheet": case(
        screen() | {"strong.xlsx": strong_table},
        "--strong-perturbations strong.xlsx",
        r"it has ('.*'), so name one with (\S+)\.",
        passing("--strong-perturbations strong.xlsx {1} {0}"),
        needs_values=True,
    ),
}


@each_way(VALUES | DEPTHS | COLUMNS | GENE_CHOICES)
def test_advice_on_an_option_works(case, way):
    follow(case, way)


def test_a_fraction_beyond_the_sample_is_settled_by_either_scale(monkeypatch):
    values = with_changes(200, -1, 0.5)
    monkeypatch.setattr("wellspec._input.source.SAMPLE_VALUES", 800)
    says = "pass (--scale counts) or (--scale normalized)"
    ways = passing("{0}", reads(values)), passing("{1}", reads(values, is_counts=False))
    for way in ways:
        follow(case(screen(values), "", says, needs_values=True), way)


@pytest.mark.parametrize("column", ["donor", "site"])
def test_no_subset_is_advised_that_would_leave_too_few_controls(column):
    groups = np.array([f"g{row % 50}" for row in ROWS], object)
    adata = cells(counts(shifted_by=[groups]), gene=TARGETS, whole=DEPTH, **{column: groups})
    (warning,) = [warning for warning in warnings_of(adata) if repr(column) in warning]
    assert "--subset" not in warning
