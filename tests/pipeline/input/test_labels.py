import anndata
import numpy as np
import pandas as pd
import pytest

from wellspec import InputError
from wellspec._config.settings import Settings
from wellspec._input.gene_names import GeneLookup
from wellspec._input.interpret import interpret
from wellspec._input.labels import CONTROL, MULTIPLE, NO_CALL, UNMEASURED, LabelReader

GENES = ["GATA1", "NKX2", "NKX2-1", "HLA-A", "CTRL", "NT5E", "MYC", "DSG2", "NEGR1", "SCRIB"]
LOOKUP = GeneLookup(pd.DataFrame({"gene_ids": [f"ENSG{at:011}" for at in range(len(GENES))]}, GENES), GENES)
MEANINGS = {
    CONTROL: "non-targeting;Non_Targeting_00012;no-target;NT;NTC;ntc_3;NTg5;sgNT-2;control;Control 2;ctrl;ctrl_1;"
    "negative control;neg_ctrl_1;NegCtrl0_NegCtrl0;scramble;Scrambled-4;safe-harbor;safe_harbor_12;ctrl+ctrl;NT_1|NT_2;"
    "NegCtrl10_NegCtrl0__NegCtrl10_NegCtrl0;negative_control_guide1;NegCtrl_sg1;neg_ctrl_a;Non-Targeting Control;"
    "NonTargetingControlGuideForHuman_0001;10755_non-targeting_non-targeting_non-targeting",
    "GATA1": "GATA1; gata1 ;GATA1_1;GATA1-2;GATA1_g3;GATA1g1;sgGATA1;sgGATA1_2;GATA1_sg1;GATA1-sgRNA2;GATA1-A;"
    "GATA1_pDS255;GATA1+ctrl;ctrl+GATA1;GATA1_NegCtrl0;GATA1_1|GATA1_2;GATA1_+_48645022.23-P1P2;ENSG00000000000;"
    "ENSG00000000000.4;ENSG00000000000_grna1;3301_GATA1_P1P2_ENSG00000000000;GATA1_GATA1;"
    "GATA1_NegCtrl0__GATA1_NegCtrl0;GATA1-NegCtrl0;GATA1&non-targeting;sgGATA1_sgNonTargeting;GATA1g1_NonTargetg2",
    "NKX2-1": "NKX2-1;NKX2-1_2;nkx2-1;NKX2-1-2",
    "HLA-A": "HLA-A;HLA-A_g1",
    "CTRL": "CTRL",
    "NT5E": "NT5E;NT5E_1",
    "DSG2": "DSG2;DSG2_1;dsg2",
    "NEGR1": "NEGR1_2;NEGR1_NegCtrl0",
    UNMEASURED: "TP53;TP53_1|TP53_2;GATA1-AS1;GATA1_enhancer;positive control;HLA-B;TP53_NegCtrl0;TP53_GATA1;"
    "NegCtrl0_TP53__NegCtrl0_TP53;TP53_non-targeting;TP53_NegCtrl0_1",
    MULTIPLE: "GATA1+MYC;GATA1_1|MYC_1;GATA1_MYC;GATA1+TP53;GATA1_1|NT_1;multiple;GATA1,MYC",
    NO_CALL: ";None;unassigned;*;nan",
}


@pytest.mark.parametrize(("expected", "label"), [(k, label) for k, v in MEANINGS.items() for label in v.split(";")])
def test_what_a_label_means(expected, label):
    role = LabelReader([label], LOOKUP, None).meaning(label).role
    assert (GENES[role] if role >= 0 else role) == expected


@pytest.mark.parametrize(("prefix", "role"), [("CROPseq_dCas9_", 0), ("enhancer_", UNMEASURED), ("TP53_", UNMEASURED)])
def test_only_a_librarys_prefix_is_dropped(prefix, role):
    assert LabelReader([f"{prefix}GATA1", f"{prefix}MYC"], LOOKUP, None).meaning(f"{prefix}GATA1").role == role


@pytest.mark.parametrize(
    "expected",
    [
        {"Tcrlibrary_GATA1_2": "GATA1", "Essential_library_MYC_1": "MYC", "Tcrlibrary_TP53_1": "TP53", "MYC_2": "MYC"},
        {"POOL2.NKX2-1.g3": "NKX2-1", "tf_sgGATA1_2": "GATA1", "tf_NTC_1": CONTROL, "MYC_lib2_1": "MYC"},
        {"GATA1_only_pMJ145": "GATA1", "MYC_PERK_pMJ150": MULTIPLE, "ATF6_PERK_IRE1_pMJ158": MULTIPLE},
        {"TP53_NegCtrl0": "TP53", "CBL_NegCtrl0": "CBL", "TP53_CBL": MULTIPLE, "TP53_GATA1": MULTIPLE},
        {"lib1_GATA1_1": "GATA1", "lib1_GATA1_MYC": MULTIPLE, "lib1_TP53_MYC": "TP53_MYC", "lib2_MYC": "MYC"},
        {name: name for name in ("GATA1_mutant", "distal_GATA1", "MYC_e2", "chr8_MYC", "sgTP53_sgCBL_MYC")},
    ],
)
def test_a_columns_labels_explain_each_other(expected):
    reader = LabelReader(expected, LOOKUP, None)
    meanings = {label: reader.meaning(label) for label in expected}
    assert {label: meaning.target or meaning.role for label, meaning in meanings.items()} == expected
    assert all((meaning.role >= 0) == (meaning.target in GENES) for meaning in meanings.values())


def test_a_mouse_double_is_not_a_prefixed_single():
    lookup = GeneLookup(pd.DataFrame(index=["Gata1", "Myc"]), ["Gata1", "Myc"])
    labels = ["Trp53_Gata1", "Cbl_Myc", "Tcrlibrary_Myc_1"]
    assert [LabelReader(labels, lookup, None).meaning(label).role for label in labels] == [UNMEASURED, UNMEASURED, 1]


def test_named_controls_replace_the_recognised_ones():
    reader = LabelReader([], LOOKUP, ["62(mod)_pBA581", "CTRL"])
    assert [reader.meaning(label).role for label in ("62(mod)_pBA581", "CTRL", "NT")] == [CONTROL, CONTROL, UNMEASURED]


def cells(**columns):
    obs = pd.DataFrame({name: np.repeat(labels, 30) for name, labels in columns.items()}, map(str, range(90)))
    return anndata.AnnData(np.ones((90, 3)), obs, pd.DataFrame(index=["A", "B", "C"]))


def test_the_label_column_is_found_whatever_its_name():
    for name in "Perturbation", "TARGET GENE", "my column":
        experiment = interpret(cells(**{"treatment": ["control", "drug", "drug"], name: ["A", "NTC", "B"]}), Settings())
        assert experiment.readings[0].column == name


def test_two_columns_that_disagree_are_both_named():
    with pytest.raises(InputError, match="'perturbation' and 'target_gene'"):
        interpret(cells(perturbation=["A", "NTC", "B"], target_gene=["B", "NTC", "A"]), Settings())


def test_counts_are_found_in_a_layer_and_a_choice_is_never_guessed():
    adata = cells(perturbation=["A", "NTC", "B"])
    adata.layers["counts"], adata.X = adata.X.copy(), adata.X / 3
    experiment = interpret(adata, Settings())
    assert (experiment.layer, experiment.is_counts) == ("counts", True)
    experiment = interpret(adata, Settings(scale="normalized"))
    assert (experiment.layer, experiment.is_counts) == ("X", False)
    adata.layers["spliced"] = adata.layers["unspliced"] = adata.layers.pop("counts")
    with pytest.raises(InputError, match="'X', 'spliced', 'unspliced'"):
        interpret(adata, Settings())
