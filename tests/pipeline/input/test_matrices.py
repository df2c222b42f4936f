import anndata
import h5py
import numpy as np
import pytest
from scipy import sparse

from wellspec import InputError
from wellspec._config.settings import Settings
from wellspec._input.formats.delimited_text import TextTable
from wellspec._input.formats.table_numbers import find_decimal_mark
from wellspec._input.interpret import interpret

OBSERVATIONAL = Settings(observational=True)
COUNTS = np.arange(90, dtype=np.float32).reshape(30, 3)


def write_folder(folder, value):
    (folder / "features.tsv").write_text("A\nB\n")
    (folder / "barcodes.tsv").write_text("\n".join(f"cell{cell}" for cell in range(30)))
    (folder / "matrix.mtx").write_text(f"%%MatrixMarket matrix coordinate integer general\n2 30 1\n2 1 {value}\n")


def first_cells(path, cells):
    return next(interpret(path, OBSERVATIONAL).values.pieces([(0, cells)]))


@pytest.fixture
def sparse_file(tmp_path):
    anndata.AnnData(sparse.csr_matrix(COUNTS)).write_h5ad(tmp_path / "in.h5ad")
    return tmp_path / "in.h5ad"


@pytest.mark.parametrize("value", ["2.5", "1e+05"])
def test_a_matrix_market_value_is_read_whole_whatever_the_banner_says(value, tmp_path):
    write_folder(tmp_path, value)
    assert first_cells(tmp_path, 1).tolist() == [[0, float(value)]]


def test_a_matrix_market_value_with_a_comma_is_refused(tmp_path):
    write_folder(tmp_path, "2,7")
    with pytest.raises(InputError, match="cannot be read"):
        interpret(tmp_path, OBSERVATIONAL)


@pytest.mark.parametrize("index", [-1, 3])
def test_a_sparse_index_outside_the_matrix_is_refused(index, sparse_file):
    with h5py.File(sparse_file, "r+") as file:
        file["X/indices"][5] = index
    with pytest.raises(InputError, match="cannot be read"):
        interpret(sparse_file, OBSERVATIONAL)


@pytest.mark.parametrize("dtype", ["float16", ">f4"])
def test_sparse_values_of_a_type_that_scipy_lacks_are_read(dtype, sparse_file):
    with h5py.File(sparse_file, "r+") as file:
        values = file["X/data"][:]
        del file["X/data"]
        file["X/data"] = values.astype(dtype)
    np.testing.assert_array_equal(first_cells(sparse_file, 30), COUNTS)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_a_repeated_gene_never_takes_the_name_of_another():
    adata = anndata.AnnData(np.ones((30, 4)))
    adata.var_names = ["A", "A", "A-1", "A"]
    assert interpret(adata, OBSERVATIONAL).genes.names == ["A", "A-2", "A-1", "A-3"]


@pytest.mark.parametrize(
    ("banner", "entry", "message"),
    [
        ("coordinate integer symmetric", "2 1 5", "stored as 'symmetric'"),
        ("coordinate pattern general", "2 1", "stored as 'pattern'"),
        ("coordinate integer general", "0 1 5", "row 0, column 1"),
        ("coordinate integer general", "1 31 5", "row 1, column 31"),
        ("coordinate integer general", "4294967297 1 5", "row 4294967297"),
        ("coordinate integer general", "1 1 1 500", "not a row, a column and a value"),
        ("coordinate integer general", "1 1 5\n2 1", "cannot be read"),
    ],
)
def test_a_matrix_market_file_that_would_be_misread_is_refused(banner, entry, message, tmp_path):
    write_folder(tmp_path, 1)
    (tmp_path / "matrix.mtx").write_text(f"%%MatrixMarket matrix {banner}\n2 30 {len(entry.splitlines())}\n{entry}\n")
    with pytest.raises(InputError, match=message):
        interpret(tmp_path, OBSERVATIONAL)


def test_a_matrix_market_file_with_cells_in_rows_is_turned(tmp_path):
    write_folder(tmp_path, 1)
    (tmp_path / "matrix.mtx").write_text("%%MatrixMarket matrix coordinate integer general\n30 2 1\n1 2 7\n")
    assert first_cells(tmp_path, 2).tolist() == [[0, 7], [0, 0]]


@pytest.mark.parametrize("numbers", [["1.234", "1,234"], ["1,234", "1.234"]])
def test_the_decimal_mark_does_not_depend_on_the_order_of_the_numbers(numbers, tmp_path):
    with pytest.raises(InputError, match="--decimal"):
        find_decimal_mark(numbers, TextTable(tmp_path / "in.csv", "utf-8", ","))


def test_a_matrix_market_comment_may_be_in_any_encoding(tmp_path):
    write_folder(tmp_path, 1)
    (tmp_path / "matrix.mtx").write_bytes(b"% Z\xe4hlungen\n\n2 30 1\n2 1 7\n")
    assert first_cells(tmp_path, 1).tolist() == [[0, 7]]
