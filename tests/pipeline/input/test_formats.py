import gzip
import pickle
import subprocess
import sys

import anndata
import h5py
import mudata
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import io, sparse

from faults import Faults
from helpers import DATA, needs_data, tables
from wellspec import InputError
from wellspec._cli import main
from wellspec._config.settings import Settings
from wellspec._input.interpret import interpret
from wellspec._input.labels import CONTROL, MULTIPLE, NO_CALL

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::UserWarning", "ignore::PendingDeprecationWarning"
)


def values_of(experiment):
    values = experiment.values
    length = values.shape[values.axis]
    return np.concatenate(list(values.pieces([(0, length // 3), (length // 3, length)])), values.axis)


def with_guides(adata):
    guides = pd.get_dummies(adata.obs["perturbation"]).add_suffix("_1") * 40 + 1
    types = ["Gene Expression"] * adata.n_vars + ["CRISPR Guide Capture"] * guides.shape[1]
    return sparse.csc_matrix(np.hstack([adata.X, guides]).T.astype(int)), [*adata.var_names, *guides], types


def h5ad(convert):
    def write(adata, path):
        adata.X = convert(adata.X)
        adata.write_h5ad(path / "in.h5ad", compression="gzip")
        return path / "in.h5ad", {}

    return write


def in_zarr(adata, path):
    adata.X = sparse.csr_matrix(adata.X)
    adata.write_zarr(path / "in.zarr")
    return path / "in.zarr", {}


def in_a_layer(adata, path):
    adata.layers["counts"], adata.X = adata.X, np.log1p(adata.X)
    return adata, {}


def h5mu(adata, path):
    guides = anndata.AnnData(
        pd.get_dummies(adata.obs.pop("perturbation")).astype(float).rename(columns="{}_g1".format) * 9
    )
    mudata.MuData({"rna": adata, "gdo": guides}).write(path / "in.h5mu")
    return path / "in.h5mu", {}


def npz(order):
    def write(adata, path):
        names = {"var_names": list(adata.var_names), "interventions": list(adata.obs["perturbation"])}
        np.savez_compressed(path / "in.npz", expression_matrix=np.array(adata.X, order=order), **names)
        return path / "in.npz", {}

    return write


def cell_ranger_folder(adata, path):
    matrix, names, types = with_guides(adata)
    with gzip.open(path / "matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, matrix)
    pd.DataFrame([names, names, types]).T.to_csv(path / "features.tsv.gz", sep="\t", header=False, index=False)
    (path / "barcodes.tsv").write_text("\n".join(adata.obs_names))
    return path, {}


def cell_ranger_h5(adata, path):
    matrix, names, types = with_guides(adata)
    text = {"barcodes": adata.obs_names, "features/id": names, "features/name": names, "features/feature_type": types}
    with h5py.File(path / "in.h5", "w") as file:
        for name in "data", "indices", "indptr", "shape":
            file[f"matrix/{name}"] = getattr(matrix, name)
        for name, strings in text.items():
            file[f"matrix/{name}"] = np.array(list(strings), "S")
    return path / "in.h5", {}


def table(adata, path):
    adata.to_df().assign(perturbation=adata.obs["perturbation"]).to_csv(path / "in.csv.gz")
    return path / "in.csv.gz", {}


def spreadsheet(adata, path):
    text = adata.to_df().T.to_csv(sep=";", decimal=",", float_format="%.1f", lineterminator="\r\n")
    (path / "in.txt").write_text("Zählungen;;\r\n\r\n" + text + ";;;\r\n", encoding="utf-16", newline="")
    calls = {"cell_barcode": adata.obs_names + "-1", "num_features": 2, "num_umis": "31|7"}
    calls["feature_call"] = [f"{label}_1|{label}_2" for label in adata.obs["perturbation"]]
    pd.DataFrame(calls)[::-1].to_csv(path / "protospacer_calls_per_cell.csv", index=False)
    return path / "in.txt", {"labels": path / "protospacer_calls_per_cell.csv"}


FORMS = {
    "csr": h5ad(sparse.csr_matrix),
    "csc": h5ad(lambda x: sparse.csc_matrix(x.astype(np.int64))),
    "uint16": h5ad(lambda x: x.astype(np.uint16)),
    "npz": npz("C"),
    "npz by columns": npz("F"),
} | {f.__name__: f for f in (in_zarr, in_a_layer, h5mu, cell_ranger_folder, cell_ranger_h5, table, spreadsheet)}


#: One target is enough, since every value still goes into the blankets and the effects.
SAME_FOR_ALL_FORMS = {"batch_key": "none", "guide_key": "none", "depth_key": "none", "targets": "G1"}


@pytest.fixture(scope="module")
def expected(small_file, screen, tmp_path_factory):
    out = tmp_path_factory.mktemp("expected")
    result = screen(small_file, out, **SAME_FOR_ALL_FORMS)
    assert len(result.edges)
    assert result.effects.shape == (8, 8)
    return tables(out), result.effects.to_df()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_same_data_gives_the_same_bytes(form, small, screen, expected, tmp_path, monkeypatch):
    monkeypatch.setattr("wellspec._stages.read._PIECE_VALUES", 2500)
    monkeypatch.setattr("wellspec._stages.read.band_width", lambda cells, density: 3)
    data, options = FORMS[form](small, tmp_path)
    result = screen(data, tmp_path / "out", **SAME_FOR_ALL_FORMS, **options)
    expected_tables, expected_effects = expected
    assert tables(tmp_path / "out") == expected_tables
    assert result.effects.to_df().equals(expected_effects)


READ_EACH = """
import pickle, sys
import numpy as np
from wellspec._config.settings import Settings
from wellspec._input.interpret import interpret
from wellspec._storage import retry
retry.PAUSES_SECONDS = [0] * 100
inputs, counts = pickle.load(sys.stdin.buffer)
for data, options in inputs:
    values = interpret(data, Settings(**options)).values
    print(np.array_equal(next(values.pieces([(0, values.line_count)])), counts))
"""


def test_every_kind_of_file_is_read_through_passing_errors_and_without_locks(small, tmp_path):
    faults = Faults(tmp_path / "shared", tmp_path)
    inputs = []
    for form in "csr", "npz", "in_zarr", "h5mu", "cell_ranger_folder", "cell_ranger_h5", "table", "spreadsheet":
        folder = faults.folder / form
        folder.mkdir()
        data, options = FORMS[form](small.copy(), folder)
        inputs.append((data, {name: str(value) for name, value in options.items()}))
    environment = faults.environment(rate=0.3, flock_errno=524)
    command = [sys.executable, "-c", READ_EACH]
    output = subprocess.check_output(command, input=pickle.dumps((inputs, small.X)), env=environment)
    assert output.split() == [b"True"] * len(inputs)
    assert len({fault.path.relative_to(faults.folder).parts[:1] for fault in faults.injected()}) >= len(inputs)


def test_a_pickle_is_refused_unopened(small, refusal, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "in.npz", expression_matrix=small.X, var_names=np.array([Trap()] * 8))
    assert "pickled" in refusal("inspect", tmp_path / "in.npz")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("s{0};1;2", "--genes-in rows or --genes-in columns"),
        ("cell{0};1,234;2", "--decimal"),
        ("cell{0};1,5;2.5", "both decimal points and decimal commas"),
    ],
)
def test_an_ambiguous_table_names_both_readings(row, message, refusal, tmp_path):
    (tmp_path / "in.csv").write_text("\n".join([";A;B", *map(row.format, range(30))]))
    assert message in refusal("inspect", tmp_path / "in.csv", "--observational")


def test_a_stray_word_among_the_numbers_names_its_line(refusal, tmp_path):
    (tmp_path / "in.csv").write_text("\n".join([",A,B", *map("cell{},1,2".format, range(30)), "cell30,1,high"]))
    assert "'high' on line 32" in refusal("inspect", tmp_path / "in.csv", "--observational")


def test_values_that_turn_out_not_to_be_counts_stop_the_run(screen):
    values = np.ones((5000, 400), np.float32)
    values[1300] = 0.5
    with pytest.raises(InputError, match="counts or normalised"):
        screen(anndata.AnnData(values), observational=True)


def test_an_input_beyond_the_limits_is_refused_at_once(refusal, tmp_path):
    anndata.AnnData(sparse.csr_matrix((30, 100_001))).write_h5ad(tmp_path / "in.h5ad")
    assert "beyond the limits" in refusal("run", tmp_path / "in.h5ad", "--out", tmp_path / "out")


def test_inspect_gives_evidence_flags_and_cost(small_file, capsys):
    assert main(["inspect", str(small_file)]) == 0
    lines = dict(line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    assert lines["controls"].strip() == "600 cells (labelled 'non-targeting') [--control]"
    assert {"scale", "depth", "batch", "time", "memory"} <= set(lines)


@needs_data
def test_the_published_tap_seq_tables_give_the_h5ad():
    adata = anndata.read_h5ad(DATA / "schraivogel_tapseq.h5ad")
    experiment = interpret(
        DATA / "formats/tapseq_counts.csv.gz", Settings(labels=DATA / "formats/tapseq_guide_calls.csv.gz")
    )
    np.testing.assert_array_equal(values_of(experiment), adata.X)
    assert experiment.genes.names == list(adata.var_names)
    labels = pd.Series(experiment.roles).map({CONTROL: "non-targeting", MULTIPLE: "multiple", NO_CALL: "unassigned"})
    labels, published = (
        labels.fillna(pd.Series(experiment.readings[0].targets)).to_numpy(),
        adata.obs["perturbation"].to_numpy(),
    )
    assert list(published[labels != published]) == ["multiple"] * 398
    assert (pd.factorize(experiment.batch)[0] == pd.factorize(adata.obs["batch"])[0]).all()


@needs_data
@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("adata_v0.5.0.h5ad", anndata.read_h5ad),
        ("adata_v0.7.0.h5ad", anndata.read_h5ad),
        ("adamson_2016_upr_360x1000.h5ad", anndata.read_h5ad),
        ("filtered_feature_bc_matrix.h5", scanpy.read_10x_h5),
        ("10x_crispr_simulated/gem_group_1", scanpy.read_10x_mtx),
    ],
)
def test_samples_read_as_their_own_libraries_read_them_and_run(name, reader, screen):
    path = DATA / "formats" / name
    expected, experiment = reader(path).to_df(), interpret(path, Settings(observational=True))
    np.testing.assert_array_equal(values_of(experiment), expected)
    assert experiment.genes.names == list(expected.columns)
    result = screen(path, observational=True, genes=(expected != 0).mean().nlargest(8).index)
    assert result.summary["counts"]["screened_genes"] == 8


@needs_data
def test_samples_without_labels_or_with_two_readings_say_so(refusal):
    for name in "adata_v0.5.0.h5ad", "adata_v0.7.0.h5ad", "filtered_feature_bc_matrix.h5", "tapseq_counts.csv.gz":
        assert "No column holds perturbation labels" in refusal("inspect", DATA / "formats" / name)
    assert "'mod1', 'mod2'" in refusal("inspect", DATA / "formats/mdata_v0.3.10.h5mu")


def test_a_table_with_units_and_its_names_last_reads_right(tmp_path, refusal):
    rows = ["Gène;B;barcode", "-;-;", *(f"{at};1.234,5;cell{at}" for at in range(30))]
    (tmp_path / "in.csv").write_bytes("\n".join(rows).encode("cp1252"))
    experiment = interpret(tmp_path / "in.csv", Settings(observational=True))
    assert (experiment.genes.names, experiment.source.obs.index[7]) == (["Gène", "B"], "cell7")
    assert values_of(experiment).tolist() == [[at, 1234.5] for at in range(30)]
    (tmp_path / "in.csv").write_bytes("\n".join(rows).encode() + b"\xe9")
    assert "mixes UTF-8" in refusal("inspect", tmp_path / "in.csv")
