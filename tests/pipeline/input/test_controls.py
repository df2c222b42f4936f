import numpy as np
import pytest

from field_screens import (
    CELLS,
    DEPTH,
    IS_CONTROL,
    TARGETS,
    cells,
    counts,
    guides,
    levels,
    read,
    targets_of,
    warnings_of,
)
from wellspec import InputError
from wellspec._input.labels import MULTIPLE

FIRST_200 = np.arange(CELLS) < 200
ARMS = levels("Control", "IFNg", "Co-culture")


@pytest.mark.parametrize(
    "labels",
    [
        guides("{gene}_{n}", "NO_SITE_{n}", "ONE_NON-GENE_SITE_{n}"),
        guides("{gene}_only_pMJ145", "3x_neg_ctrl_pMJ144-{n}"),
        guides("{gene}_1 || {gene}_2", "NTC_1 || NTC_2"),
        np.where(TARGETS == "NPM1", "Essential_library_NPM1_1", guides("Tcrlibrary_{gene}_{n}", "CTRL0001{n}")),
        np.where(TARGETS == "MYC", "MYC_1", guides("lib{n}-sg{gene}-{n}", "lib{n}-NTC-1")),
    ],
    ids=["Frangieh", "Adamson", "CELLxGENE", "Datlinger", "some prefixed"],
)
def test_a_librarys_spelling_gives_the_true_targets(labels):
    adata = cells(sgRNA=labels, ncounts=DEPTH)
    np.testing.assert_array_equal(targets_of(read(adata)), TARGETS)
    assert warnings_of(adata) == []


@pytest.mark.parametrize("column", ["sgRNA", "anything"])
@pytest.mark.parametrize("targeting", ["{gene}_{n}", "X{gene}_{n}"], ids=["measured", "not measured"])
def test_an_arm_called_control_is_not_the_controls(column, targeting):
    adata = cells(condition=ARMS, **{column: guides(targeting, "NO_SITE_{n}")})
    if targeting.startswith("X"):
        with pytest.raises(InputError, match=f"'condition' and '{column}' disagree on the controls"):
            read(adata)
    else:
        assert read(adata).readings[0].column == column
    assert "disagree on the controls" in read(adata, perturbation_key="condition").warnings[0]
    np.testing.assert_array_equal(read(adata, perturbation_key=column).readings[0].is_control, IS_CONTROL)


def test_a_few_disputed_controls_are_a_warning_and_many_an_error():
    labels = guides("{gene}_{n}", "NT_{n}")
    labels[:3] = "MYC_1"
    (warning,) = read(cells(gene=TARGETS, guide=labels)).warnings
    assert "3 cells are controls in one" in warning
    labels[:30] = "MYC_1"
    with pytest.raises(InputError, match="'gene' and 'guide' disagree"):
        read(cells(gene=TARGETS, guide=labels))


@pytest.mark.parametrize(
    "other",
    [
        {"guide": guides("{gene}_pDS255", "62(mod)_pBA581")},
        {"target": np.where(IS_CONTROL, None, TARGETS)},
        {"top_marker": levels("MYC", "JUN")},
        {"condition": ARMS},
        {"second_guide": np.where(TARGETS == "MYC", "MYC_2", "NT_1")},
    ],
    ids=["an unknown control", "empty in controls", "genes that are no targets", "arms", "one of a pair"],
)
def test_other_columns_that_do_not_disagree_change_nothing(other):
    experiment = read(cells(perturbation=TARGETS, **other))
    np.testing.assert_array_equal(targets_of(experiment), TARGETS)
    assert experiment.warnings == []


def test_controls_spelt_like_a_gene_are_found_by_their_guides():
    adata = cells(np.hstack([counts(), np.zeros((CELLS, 1))]), gene=guides("{gene}", "CTRL"))
    adata.var_names = [*adata.var_names[:-1], "CTRL"]
    adata.obs["grna"] = guides("Tcrlibrary_{gene}_{n}", "CTRL0001{n}")
    np.testing.assert_array_equal(targets_of(read(adata)), TARGETS)


@pytest.mark.parametrize(
    "other", [{"sgRNA": np.where(FIRST_200, "nan", guides("{gene}_1", "NO_SITE_1"))}, {"MOI": 1 - FIRST_200}]
)
def test_a_cell_with_no_guide_is_not_a_control(other):
    adata = cells(perturbation=guides("{gene}", "control"), **other)
    experiment = read(adata)
    np.testing.assert_array_equal(experiment.readings[0].is_control, IS_CONTROL & ~FIRST_200)
    assert "200 of the 600 cells" in experiment.warnings[0]
    np.testing.assert_array_equal(read(adata, control="control").readings[0].is_control, IS_CONTROL)


def test_a_demultiplexers_negative_is_no_call():
    beside_controls = cells(calls=np.where(FIRST_200, "Negative", guides("{gene}-g{n}", "NT-g{n}")))
    np.testing.assert_array_equal(read(beside_controls).readings[0].is_control, IS_CONTROL & ~FIRST_200)

    alone = guides("{gene}", "Negative")
    np.testing.assert_array_equal(targets_of(read(cells(gene=alone))), TARGETS)
    with pytest.raises(InputError, match="No cell has a recognised control label"):
        read(cells(MULTI_ID=alone))
    np.testing.assert_array_equal(targets_of(read(cells(MULTI_ID=alone), control="Negative")), TARGETS)


def test_labels_that_match_no_gene_are_warned_of():
    (warning,) = warnings_of(cells(gene=guides("X{gene}", "NT"), ncounts=DEPTH))
    assert "No label in 'gene' matches a measured gene" in warning


def test_lists_of_guides_that_cannot_be_taken_apart_are_read_once_the_advice_is_followed(tmp_path):
    sites = [f"chr1.{site}_top_two" for site in range(60)]
    generator = np.random.default_rng(0)
    lists = ["_".join(["MYC_TSS", *generator.choice(sites, 4, replace=False)]) for _ in range(CELLS)]
    adata = cells(perturbation=np.where(np.arange(CELLS) < 30, "control", lists))
    unread = read(adata)
    assert "--guide-targets" in unread.warnings[0]
    assert (unread.roles[30:] == MULTIPLE).all()
    with pytest.raises(InputError, match="--guide-targets"):
        read(cells(perturbation=lists))

    (tmp_path / "guides.csv").write_text("MYC_TSS,MYC\n" + "".join(f"{site},{site}\n" for site in sites))
    experiment = read(adata, guide_targets=tmp_path / "guides.csv")
    assert experiment.against_rest
    assert len(experiment.readings[0].meanings[lists[40]].parts) == 5
