"""Distinct targets stay distinct, and a measured gene is found in whatever a library calls its guides."""

import re

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from field_screens import CELLS, GENES, IS_CONTROL, TARGETS, cells, counts, guides, read, targets_of
from wellspec import InputError

FAMILIES = [
    "enh_{}",
    "NKX2-{}",
    "KRTAP5-{}",
    "Trametinib_{}0",
    "GSK-12{}",
    "MYC-AS{}",
    "GATA1_{}",
    "2,{}-DNP",
    "(+)-JQ{}",
]


def names_of(experiment):
    return experiment.readings[0].targets


@pytest.mark.parametrize("seed", range(12))
def test_distinct_targets_never_merge(seed):
    generator = np.random.default_rng(seed)
    families = generator.choice(FAMILIES, 3, replace=False)
    names = [family.format(number) for family in families for number in generator.choice(9, 3, replace=False) + 1]
    names += ["HLA-F", "HLA-G", *GENES[:3]]
    truth = np.where(IS_CONTROL, "", generator.choice(np.array(names, object), CELLS))
    column = generator.choice(["perturbation", "target_gene", "grna_target", "anything"])
    experiment = read(cells(**{column: np.where(IS_CONTROL, "non-targeting", truth)}))
    np.testing.assert_array_equal(names_of(experiment), truth)


@pytest.mark.parametrize("ending", ["_{}", "_g{}", "-sg{}"])
def test_guides_are_grouped_as_the_measured_genes_guides_are_and_no_further(ending):
    truth = np.array([{"JUN": "NKX2-1", "ELK1": "NKX2-5", "IRF1": "TP53"}.get(name, name) for name in TARGETS], object)
    experiment = read(cells(guide=[name + ending.format(cell % 3 + 1) for cell, name in enumerate(truth)]))
    np.testing.assert_array_equal(names_of(experiment)[~IS_CONTROL], truth[~IS_CONTROL])
    assert any("as TP53" in decision.evidence for decision in experiment.decisions if decision.topic == "grouped")


def test_guides_in_doubt_stay_apart_until_a_table_settles_it(tmp_path):
    labels = np.where(IS_CONTROL, "NT", [f"enh_{cell % 6 + 1}" for cell in range(CELLS)])
    assert len(set(names_of(read(cells(guide=labels)))[~IS_CONTROL])) == 6
    table = tmp_path / "targets.csv"
    table.write_text("target,guide\n" + "".join(f"{'MYC' if n < 3 else 'site_1'},enh_{n}\n" for n in range(1, 6)))
    experiment = read(cells(guide=labels), guide_targets=table)
    assert set(names_of(experiment)[~IS_CONTROL]) == {"MYC", "site_1", "enh_6"}
    assert "lacks 'enh_6'" in experiment.warnings[0]
    table.write_text("guide,target\nenh_1,MYC\nenh_1,JUN\n")
    with pytest.raises(InputError, match="both 'MYC' and 'JUN'"):
        read(cells(guide=labels), guide_targets=table)


@pytest.mark.parametrize("around", ["H1.{}.top5-{{n}}", "{}_{{n}}_mix.v2", "TF2-{}-{{n}}-focused"])
def test_unknown_words_around_a_gene_are_dropped_only_if_the_gene_moves(around):
    labels = guides(around.format("{gene}"), around.format("NTC"))
    np.testing.assert_array_equal(targets_of(read(cells(sgRNA=labels))), TARGETS)
    unmoved = read(cells(counts(fold=1), sgRNA=labels), control=[around.format("NTC").format(n=n) for n in (1, 2, 3)])
    assert not unmoved.readings[0].knockdown_cells


@pytest.mark.parametrize(
    "columns", [("gene_A", "gene_B"), ("target_gene", "target_gene_2"), ("sgRNA1", "sgRNA2"), ("gene", "target")]
)
def test_a_column_for_each_guide_gives_singles_and_pairs(columns):
    is_second = np.arange(CELLS) % 2 == 1
    first, second = np.where(is_second, "NT", TARGETS), np.where(is_second, TARGETS, "NT")
    first[-30:], second[-30:] = "MYC", "JUN"
    adata = cells(**dict(zip(columns, (first, second), strict=True)))
    options = {}
    if columns == ("gene", "target"):
        with pytest.raises(InputError, match="two guides") as refusal:
            read(adata)
        options["perturbation_key"] = re.search(r"--perturbation-key '(.*?)'", str(refusal.value))[1]
    reading = read(adata, **options).readings[0]
    np.testing.assert_array_equal(targets_of(read(adata, **options))[:-30], TARGETS[:-30])
    assert {part.target for part in reading.meanings[reading.labels[-1]].parts} == {"MYC", "JUN"}


@pytest.mark.parametrize("control", [None, "DMSO_TF", "[('DMSO_TF', 0.0, 'uM')]"])
def test_drugs_keep_their_commas_and_their_vehicle_is_the_control(control):
    labels = guides("[('X{gene}ib', {n}.0, 'uM')]", "[('DMSO_TF', 0.0, 'uM')]")
    experiment = read(cells(drugname_drugconc=labels), control=control)
    np.testing.assert_array_equal(names_of(experiment), np.where(IS_CONTROL, "", labels))


@pytest.mark.parametrize("date", ["7-Sep", "Sep-07", "2021-09-07", "9/7/2021"])
def test_a_date_is_its_gene_again(date):
    adata = cells(target_gene=np.where(TARGETS == "ELK1", date, TARGETS))
    adata.var_names = [*GENES[:-1], "SEPTIN7"]
    experiment = read(adata)
    assert set(targets_of(experiment)[-30:]) == {"SEPTIN7"}
    assert "dates" in experiment.warnings[0]


def test_ids_beside_old_symbols_name_the_genes():
    adata = cells(target_gene=np.where(TARGETS == "JUN", "AP1", TARGETS), target_gene_id=guides("ENSG{gene}", "NT"))
    adata.var["gene_ids"] = [f"ENSG{gene}" for gene in GENES]
    np.testing.assert_array_equal(targets_of(read(adata)), TARGETS)


def test_labels_that_match_no_gene_are_mended_as_the_warning_says(tmp_path):
    adata = cells(gene=TARGETS)
    adata.var_names = [f"ENSG{number:011}" for number in range(len(GENES))]
    assert "--guide-targets" in read(adata).warnings[0]
    pd.DataFrame({"guide": GENES, "target": adata.var_names}).to_csv(tmp_path / "ids.csv", index=False)
    assert read(adata, guide_targets=tmp_path / "ids.csv").readings[0].knockdown_cells == 240


def test_too_few_controls_are_mended_as_the_error_says():
    adata = cells(gene=np.where(np.arange(CELLS) < 595, "TP53", TARGETS))
    with pytest.raises(InputError, match="--control-group rest"):
        read(adata)
    assert read(adata, control_group="rest").readings[0].is_control.sum() == 600


def test_bd_rhapsodys_table_has_only_its_genes(tmp_path):
    comments = "####################\n## Pipeline Version 1.9\n## Date: 2021-01-01\n####################\n"
    table = pd.DataFrame(counts().astype(int), pd.Index(np.arange(CELLS) * 7 + 11, name="Cell_Index"))
    table.columns = [f"{gene}|NM_00{number}.3|Reference_end" for number, gene in enumerate(GENES)]
    table.insert(0, "CD71|TFRC|AHS0197|pAbO", 500)
    (tmp_path / "cells.csv").write_text(comments + table.to_csv())
    (tmp_path / "tags.csv").write_text(comments + pd.DataFrame({"Sample_Name": TARGETS}, table.index).to_csv())
    experiment = read(tmp_path / "cells.csv", labels=tmp_path / "tags.csv")
    np.testing.assert_array_equal(experiment.sample.values, counts())
    np.testing.assert_array_equal(targets_of(experiment), TARGETS)


@pytest.mark.parametrize("form", ["csv", "transposed", "h5ad"])
def test_kb_pythons_folder_takes_a_matrix_of_guide_counts(form, tmp_path):
    folder = tmp_path / "out/counts_filtered"
    folder.mkdir(parents=True)
    barcodes = [f"cell{cell}" for cell in range(CELLS)]
    io.mmwrite(folder / "cells_x_genes.mtx", sparse.coo_matrix(counts()))
    for name, lines in ("barcodes", barcodes), ("genes", [f"ENSG{gene}" for gene in GENES]), ("genes.names", GENES):
        (folder / f"cells_x_genes.{name}.txt").write_text("\n".join(lines))
    umis = pd.get_dummies(pd.Series(guides("{gene}_{n}", "NT_{n}"), barcodes)) * 20 + 1
    labels = tmp_path / ("kite.h5ad" if form == "h5ad" else "kite.csv")
    if form == "h5ad":
        anndata.AnnData(umis.astype(np.float32)).write_h5ad(labels)
    else:
        (umis if form == "csv" else umis.T).to_csv(labels)
    experiment = read(tmp_path / "out", labels=labels)
    np.testing.assert_array_equal(experiment.sample.values, counts())
    np.testing.assert_array_equal(targets_of(experiment), TARGETS)


POSITIONS = {
    "genes.gtf": '#!a comment\nchrX\tx\tgene\t100\t900\t.\t-\t.\tgene_id "E1"; gene_name "KLF1";\n'
    'chrX\tx\texon\t1\t2\t.\t-\t.\tgene_name "KLF1";\nchrX\tx\tgene\t1200\t5000\t.\t+\t.\tgene_name "TP53";\n',
    "genes.bed": "track name=x\nX\t100\t900\tKLF1\t0\t-\nX\t1200\t5000\tTP53\t0\t+\n",
    "genes.csv": "Gene;Chromosome;Start;End;Strand\nKLF1;X;100;900;-1\nTP53;chrX;1.200;5.000;1\n",
}


@pytest.mark.parametrize("name", POSITIONS)
def test_positions_are_read_from_each_kind_of_file(name, tmp_path):
    (tmp_path / name).write_text(POSITIONS[name])
    positions = read(cells(gene=TARGETS), gene_positions=tmp_path / name).positions
    places = positions.places[np.array([positions.of_target("KLF1", 1), positions.of_target("TP53", -1)])]
    assert places.starts.tolist() == [[900, 900], [1200, 1200]]
    assert places.chromosomes[0] == places.chromosomes[1]
    assert positions.of_target("MYC", 2) is None
