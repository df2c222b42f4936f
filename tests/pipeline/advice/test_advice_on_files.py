"""The advice about an input's files, and about the files that options name."""

import codecs
import gzip
import shutil
from functools import partial

import anndata
import h5py
import numpy as np
import pandas as pd
from scipy import io, sparse

from advice_cases import Case, Way, each_way, follow
from tool_outputs import (
    GENE_IDS,
    GENES,
    GUIDES,
    TYPES,
    as_anndata,
    assert_holds,
    make_cells,
    values_of,
    write_h5,
    write_mtx,
)

CELLS, OTHERS = make_cells(0), make_cells(1)
LABELS = np.array(GUIDES, object)[CELLS.guide]
holds_cells = partial(assert_holds, cells=CELLS)
holds_both = partial(assert_holds, cells=CELLS + OTHERS)


def case(files, arguments, says, *ways, check=holds_cells, **more):
    return Case(files, arguments, says, list(ways), check, **more)


def mended(name, bad, good, says, arguments=None, beside=None, **more):
    """The advice is to correct one file."""
    return case((beside or {}) | {name: bad}, arguments or name, says, Way(files={name: good}), **more)


# Text tables

NUMBERS = pd.DataFrame(CELLS.counts, CELLS.barcodes, GENES)
TABLE = NUMBERS.assign(guide=LABELS)
TEXT = TABLE.to_csv()
LINES = TEXT.splitlines(keepends=True)
NAMELESS = NUMBERS.set_axis([f"n{cell}" for cell in range(120)])
CZECH = TABLE.assign(note="ťuk").to_csv()
TIMES_1000 = (NUMBERS * 1000 + 1).map("{:,}".format).assign(guide=LABELS).to_csv(sep="\t")


def with_field(text, table=TABLE):
    table = table.astype(object)
    table.iloc[50, 1] = text
    return table.to_csv(sep="\t")


def has_values(expected):
    return lambda experiment: np.testing.assert_allclose(values_of(experiment), expected, rtol=1e-6)


def has_note(note):
    return lambda experiment: np.testing.assert_array_equal(experiment.source.obs["note"], note)


TABLES = {
    "a line too long": mended(
        "in.csv",
        TABLE.assign(note="a").to_csv().removesuffix("\n") + ",b\n",
        TABLE.assign(note="a").to_csv().removesuffix("a\n") + '"a,b"\n',
        "Line 121 .* quoting any field",
    ),
    "two encodings": mended(
        "in.csv", "# é\n".encode() + "# é\n".encode("cp1252") + TEXT.encode(), "# é\n# é\n" + TEXT, "again as UTF-8"
    ),
    "a mark that the rest belies": mended(
        "in.csv",
        codecs.BOM_UTF8 + (TEXT + "# é\n").encode("cp1252"),
        TEXT + "# é\n",
        "starts as UTF-8 .* save it again as UTF-8",
    ),
    "another encoding": case(
        {"in.csv": CZECH.encode("cp1250")},
        "in.csv",
        "name its encoding with (--encoding)",
        Way("in.csv {0} cp1250"),
        check=has_note("ťuk"),
    ),
    "an unknown encoding": case(
        {"in.csv": TEXT},
        "in.csv --encoding ansi-1",
        r"try (\S+), (\S+) or (\S+)\.",
        *(Way(f"in.csv --encoding {{{group}}}") for group in range(3)),
    ),
    "one column": case(
        {"in.csv": TABLE.to_csv(sep=":")},
        "in.csv",
        "needs commas, tabs or semicolons",
        *(Way(files={"in.csv": TABLE.to_csv(sep=separator)}) for separator in ",\t;"),
    ),
    "a nameless column": mended("in.csv", TEXT.replace("KLF1", "", 1), TEXT, "Column 3 .* give it one"),
    "a total": mended("in.csv", TEXT + "Total,1,2,3,4,\n", TEXT, "Line 122 .* remove it"),
    "a word among the numbers": mended("in.tsv", with_field("many"), TEXT, r"'many' on line 52 .*; correct it\.$"),
    "the wrong decimal mark": case(
        {"in.tsv": (NUMBERS + 0.5).assign(guide=LABELS).to_csv(sep="\t", decimal=",")},
        "in.tsv --decimal .",
        "correct it, or pass (--decimal ',')",
        Way("in.tsv {0}"),
        Way(files={"in.tsv": (NUMBERS + 0.5).assign(guide=LABELS).to_csv(sep="\t")}),
        check=has_values(CELLS.counts + 0.5),
    ),
    "both decimal marks": case(
        {"in.tsv": with_field("1,5", (NUMBERS + 0.5).assign(guide=LABELS))},
        "in.tsv",
        "save it with one of them",
        *(Way(files={"in.tsv": (NUMBERS + 0.5).assign(guide=LABELS).to_csv(sep="\t", decimal=mark)}) for mark in ".,"),
        check=has_values(CELLS.counts + 0.5),
    ),
    "decimals or thousands": case(
        {"in.tsv": TIMES_1000},
        "in.tsv",
        "name the decimal mark with (--decimal)",
        Way("in.tsv {0} .", check=has_values(CELLS.counts * 1000 + 1)),
        Way("in.tsv {0} ,", check=has_values(CELLS.counts + 0.001)),
    ),
    "genes either way": case(
        {"in.csv": NAMELESS},
        "in.csv --observational",
        r"say which with (--genes-in rows) or (--genes-in columns)\.",
        Way("in.csv --observational {0}", {"in.csv": NAMELESS.T}),
        Way("in.csv --observational {1}"),
        check=has_values(CELLS.counts),
    ),
    "a last column that may be no gene": case(
        {"in.csv": TABLE.assign(viability=np.arange(120))},
        "in.csv",
        "table's '(.*)' is read as a gene.* remove it or name it in (--covariates)",
        Way(files={"in.csv": TABLE}),
        Way("in.csv {1} {0}"),
    ),
}

# Files of arrays

ADATA = as_anndata(CELLS)
PLAIN = anndata.AnnData(NUMBERS.astype(np.float32), TABLE[["guide"]])


def changed(adata, **parts):
    adata = adata.copy()
    for name, part in parts.items():
        setattr(adata, name, part)
    return adata


def npz(dtype):
    names = {"var_names": np.array(GENES, dtype), "interventions": np.array(LABELS, dtype)}
    return lambda path: np.savez(path, expression_matrix=CELLS.counts.astype(float), **names)


def loom(gene_attribute):
    def write(path):
        with h5py.File(path, "w") as file:
            file["matrix"] = CELLS.counts.T
            file[f"row_attrs/{gene_attribute}"] = np.array(GENES, "S")
            file["col_attrs/guide"] = LABELS.astype("S")

    return write


def h5mu(path):
    with h5py.File(path, "w") as file:
        for name, part in {"mod/first": PLAIN, "mod/second": PLAIN[:, :2].copy(), "obs": PLAIN.obs}.items():
            anndata.io.write_elem(file, name, part)
        anndata.io.write_elem(file, "var", PLAIN.var)


def cut_short(path):
    PLAIN.write_h5ad(path)
    path.write_bytes(path.read_bytes()[:3000])


def has_log_base(base):
    return lambda experiment: np.testing.assert_equal(experiment.source.log_base, base)


UNTYPED = changed(ADATA, var=ADATA.var[[]])[:, :8].copy()
UNTYPED.obs["gene"] = np.array(["GATA1", "MYC", "control", "control"], object)[CELLS.guide]
CALLS = TABLE[["guide"]].rename_axis("barcode")
REPEATED = [*CELLS.barcodes[:60]] * 2
WITH_SAMPLE = [f"s{cell // 60}_{barcode}" for cell, barcode in enumerate(REPEATED)]
UNLABELLED = changed(PLAIN, obs=PLAIN.obs[[]])
GUIDE_COUNTS = anndata.AnnData(pd.DataFrame(CELLS.guide_counts, CELLS.barcodes, GUIDES, np.float32))
SCALED_GUIDES = changed(ADATA, X=np.where(np.array(TYPES) == "Gene Expression", ADATA.X, np.log1p(ADATA.X)))

ARRAYS = {
    "a web page named h5ad": mended("in.h5ad", "<html>", PLAIN, "copy or download it again"),
    "a web page named npz": mended("in.npz", "<html>", npz(str), "copy or download it again"),
    "a file cut short": mended("in.h5ad", cut_short, PLAIN, "check that it is whole"),
    "pickled names": mended("in.npz", npz(object), npz(str), r"names as np.array\(names, dtype=str\)"),
    "Loom with no gene names": mended("in.loom", loom("Symbol"), loom("Gene"), "names the genes 'Gene'"),
    "a format that is not read": case(
        {"in.rds": "?"},
        "in.rds",
        "save it as one of h5ad, AnnData Zarr, h5mu, Loom, Cell Ranger output, CausalBench npz, CSV or TSV",
        Way("in.h5ad", {"in.h5ad": PLAIN}),
        Way("in.csv", {"in.csv": TABLE}),
    ),
    "a misspelt file": case({"screen.csv": TABLE}, "scren.csv", "did you mean ('.*?')", Way("{0}")),
    "two modalities": case(
        {"in.h5mu": h5mu}, "in.h5mu", "modalities ('.*?').* choose with (--modality)", Way("in.h5mu {1} {0}")
    ),
    "no such modality": case(
        {"in.h5mu": h5mu}, "in.h5mu --modality rna", "it has ('.*?')", Way("in.h5mu --modality {0}")
    ),
    "no base of logs": case(
        {"in.h5ad": changed(PLAIN, uns={"log1p": {"base": 0}})},
        "in.h5ad",
        "set it to 2 or 10, or remove it",
        Way(files={"in.h5ad": changed(PLAIN, uns={"log1p": {"base": 2}})}, check=has_log_base(2)),
        Way(files={"in.h5ad": changed(PLAIN, uns={"log1p": {"base": 10}})}, check=has_log_base(10)),
        Way(files={"in.h5ad": changed(PLAIN, uns={"log1p": {}})}, check=has_log_base(np.e)),
    ),
    "guides among the genes": case(
        {"in.h5ad": UNTYPED},
        "in.h5ad",
        "remove them, or give them the type 'CRISPR Guide Capture' or 'Antibody Capture' in the column 'feature_types'",
        Way(files={"in.h5ad": PLAIN}),
        *(
            Way(files={"in.h5ad": changed(UNTYPED, var=UNTYPED.var.assign(feature_types=[""] * 4 + [kind] * 4))})
            for kind in ("CRISPR Guide Capture", "Antibody Capture")
        ),
    ),
    "guides that are not counts": case(
        {"in.h5ad": SCALED_GUIDES, "calls.csv": CALLS},
        "in.h5ad",
        "give your own calls with (--labels)",
        Way("in.h5ad {0} calls.csv"),
    ),
    "calls with other barcodes": mended(
        "calls.csv",
        CALLS.rename(index="lane1_{}".format),
        CALLS,
        "use the same barcodes in both",
        "in.h5ad --labels calls.csv",
        {"in.h5ad": UNLABELLED},
    ),
    "barcodes that repeat": case(
        {"in.csv": NUMBERS.set_axis(REPEATED), "calls.csv": CALLS.set_axis(REPEATED)},
        "in.csv --labels calls.csv",
        "unique in the same way in both, as by putting each cell's sample before its barcode",
        Way(files={"in.csv": NUMBERS.set_axis(WITH_SAMPLE), "calls.csv": CALLS.set_axis(WITH_SAMPLE)}),
    ),
    "guide counts in two samples": case(
        {
            "in.h5ad": UNLABELLED,
            "guides/a": partial(write_mtx, cells=CELLS),
            "guides/b": partial(write_mtx, cells=OTHERS),
        },
        "in.h5ad --labels guides",
        "pass one, or a table of calls",
        Way("in.h5ad --labels guides.h5ad", {"guides.h5ad": GUIDE_COUNTS}),
        Way("in.h5ad --labels calls.csv", {"calls.csv": CALLS}),
    ),
}

# Folders

FOLDER = {"in": partial(write_mtx, cells=CELLS)}
MATRIX = "in/matrix.mtx.gz"


def sample(cells, **options):
    return partial(write_mtx, cells=cells, **options)


def matrix(edit):
    """Edits the lines of the folder's matrix: the banner, a comment, the sizes, and then the entries."""

    def write(path):
        lines = gzip.decompress(path.read_bytes()).decode().splitlines()
        path.write_bytes(gzip.compress("\n".join(edit(lines)).encode()))

    return write


def stored(values, **options):
    def write(path):
        with gzip.open(path, "wb") as file:
            io.mmwrite(file, values, **options)

    return write


def with_another_gene(path):
    write_h5(path, OTHERS)
    with h5py.File(path, "r+") as file:
        file["matrix/features/id"][0] = b"other"


def moved(source):
    return partial(shutil.move, source)


def copied_again(damage, says):
    return case(FOLDER | damage, "in", says, Way(files=FOLDER))


def cell_rangers_calls(barcodes):
    return pd.DataFrame({"feature_call": LABELS}, pd.Index(barcodes, name="cell_barcode"))


def guides_only(path):
    write_mtx(path, CELLS)
    features = "".join(f"g{number}\tg{number}\tCRISPR Guide Capture\n" for number in range(9))
    (path / "features.tsv.gz").write_bytes(gzip.compress(features.encode()))


KB_FOLDER = {
    "in/cells_x_genes.mtx": lambda path: io.mmwrite(path, sparse.coo_matrix(CELLS.counts)),
    "in/cells_x_genes.barcodes.txt": "\n".join(CELLS.barcodes),
    "in/cells_x_genes.genes.txt": "\n".join(GENE_IDS),
    "calls.csv": CALLS,
}
CALL_FILE = "in/a/protospacer_calls_per_cell.csv"

FOLDERS = {
    "a matrix alone": case(FOLDER, MATRIX, "pass its folder instead", Way("in")),
    "no barcodes": copied_again({"in/barcodes.tsv": None}, "copy the pipeline's whole folder"),
    "an empty list": copied_again({"in/barcodes.tsv": ""}, "is empty; copy it again"),
    "another run's barcodes": copied_again({"in/barcodes.tsv": "A\nC\n"}, "use the files of one run"),
    "no sizes": copied_again({MATRIX: matrix(lambda lines: lines[:2])}, "rows, columns and entries; copy it again"),
    "four fields": copied_again(
        {MATRIX: matrix(lambda lines: lines[:3] + [f"{line} 1" for line in lines[3:]])}, "a value; copy it again"
    ),
    "an entry at 0": copied_again({MATRIX: matrix(lambda lines: [*lines, "0 1 1"])}, "save the matrix again"),
    "lost entries": copied_again({MATRIX: matrix(lambda lines: lines[:-5])}, "holds .*; copy the file again"),
    "a dense matrix": mended(
        MATRIX,
        stored(CELLS.all_features.T),
        stored(sparse.coo_matrix(CELLS.all_features.T), field="real", symmetry="general"),
        "save it as a 'coordinate real general' matrix",
        "in",
        FOLDER,
    ),
    "kb-python's names of another run": mended(
        "in/cells_x_genes.genes.names.txt",
        "GATA1\nKLF1",
        "\n".join(GENES),
        "2 names for 4 genes; use the files of one run",
        "in --labels calls.csv",
        KB_FOLDER,
    ),
    "lists of two samples": case(
        FOLDER | {"in/barcodes.tsv": None, "in/a_barcodes.tsv": "A", "in/b_barcodes.tsv": "C"},
        "in",
        "put each sample in its own folder",
        Way(files={"in": None, "in/a": sample(CELLS), "in/b": sample(OTHERS)}),
        check=holds_both,
    ),
    "samples with other features": case(
        {"in/a": sample(CELLS), "in/b": sample(OTHERS, guides=GUIDES[::-1])},
        "in",
        "samples '(.*?)' and .* put each in a folder of its own, and screen one of them",
        Way("in/{0}"),
    ),
    "a sample twice": case(
        {"in/a": sample(CELLS), "in/b": sample(CELLS)},
        "in",
        "'(.*?)' and .* pass a folder that holds only one of them",
        Way("in/{0}"),
        Way(files={"in/b": None}),
    ),
    "samples with other features, side by side": case(
        {"in/a.h5": partial(write_h5, cells=CELLS), "in/b.h5": with_another_gene},
        "in",
        "put each in a folder of its own, and screen one of them",
        Way("in/a", {"in/a/a.h5": moved("in/a.h5"), "in/b/b.h5": moved("in/b.h5")}),
    ),
    "a sample twice, side by side": case(
        {"in/a.h5": partial(write_h5, cells=CELLS), "in/b.h5": partial(write_h5, cells=CELLS)},
        "in",
        "pass a folder that holds only one of them",
        Way("one", {"one/a.h5": moved("in/a.h5")}),
    ),
    "samples stored in two ways": case(
        {"in/a": sample(CELLS), "in/b.h5": partial(write_h5, cells=OTHERS)},
        "in",
        "store them all in the same way",
        Way(files={"in/b.h5": None, "in/b": sample(OTHERS)}),
        Way(files={"in/a": None, "in/a.h5": partial(write_h5, cells=CELLS)}),
        check=holds_both,
    ),
    "an unfiltered matrix": case(
        {"raw_feature_bc_matrix": sample(CELLS + OTHERS), "filtered_feature_bc_matrix": sample(CELLS)},
        "raw_feature_bc_matrix",
        "pass the filtered matrix",
        Way("filtered_feature_bc_matrix"),
    ),
    "no genes": case(FOLDER | {"guides": guides_only}, "guides", "pass the matrix of expression", Way("in")),
    "calls that were renamed": mended(
        "in/protospacer_calls_per_cell.csv",
        CALLS,
        cell_rangers_calls(CELLS.barcodes),
        "use the file as the pipeline wrote it",
        "in",
        FOLDER,
    ),
    # Passing one sample's calls to --labels would leave the other sample with none.
    "one sample's calls with other barcodes": mended(
        CALL_FILE,
        cell_rangers_calls([f"a_{barcode}" for barcode in CELLS.barcodes]),
        cell_rangers_calls(CELLS.barcodes),
        r"mend its barcodes in place\.",
        "in",
        {"in/a": sample(CELLS), "in/b": sample(OTHERS)},
        check=holds_both,
    ),
}

# The files that options name

CODED = {"in.csv": NUMBERS.assign(guide=np.array(["g1", "g2", "g3", "g4"])[CELLS.guide])}
TARGETS = "guide,target\ng1,GATA1\ng2,MYC\ng3,non-targeting\ng4,non-targeting\n"
PLACES = "gene,chr,start\nGATA1,X,100\nMYC,8,200\n"


def side_file(flag, name, bad, good, says, beside=None, **more):
    return mended(name, bad, good, says, f"in.csv {flag} {name}", beside or {"in.csv": TABLE}, **more)


def places_two_genes(experiment):
    assert experiment.positions.known == 2


def has_gene_set(experiment):
    assert experiment.gene_sets.sets == {"érythroid": {"GATA1", "KLF1"}}


GENE_SET = "érythroid\tred cells\tGATA1\tKLF1\n"
BED = "# Zürich\nX\t1\t9\tGATA1\n8\t1\t9\tMYC\n"

SIDE_FILES = {
    "no guides": side_file("--guide-targets", "t.csv", "guide,target\n", TARGETS, "a line for each guide", CODED),
    "unknown headers": side_file(
        "--guide-targets",
        "t.csv",
        TARGETS.replace("\n", ",x\n").replace("guide,target", "a,b"),
        TARGETS.replace("\n", ",x\n"),
        "name two of them 'guide' and 'target'",
        CODED,
    ),
    "two targets": side_file("--guide-targets", "t.csv", TARGETS + "g1,MYC\n", TARGETS, "keep one of them", CODED),
    "no positions": side_file(
        "--gene-positions", "p.csv", "a,b\n1,2\n", PLACES, "the columns gene, chr and start", check=places_two_genes
    ),
    "a table named as a BED file": case(
        {"in.csv": TABLE, "p.bed": PLACES},
        "in.csv --gene-positions p.bed",
        r"a name that ends in (\.csv) or (\.tsv)",
        Way("in.csv --gene-positions p{0}", {"p.csv": PLACES}),
        Way("in.csv --gene-positions p{1}", {"p.tsv": PLACES}),
        check=places_two_genes,
    ),
    "positions of other genes": side_file(
        "--gene-positions", "p.csv", "gene,chr,start\nE1,X,1\n", PLACES, "same names in both", check=places_two_genes
    ),
    "positions in another encoding": case(
        {"in.csv": TABLE, "p.bed": BED.encode("cp850")},
        "in.csv --gene-positions p.bed",
        "name its encoding with (--encoding)",
        Way("in.csv --gene-positions p.bed {0} cp850"),
        check=places_two_genes,
    ),
    "gene sets with commas": side_file(
        "--gene-sets", "s.gmt", GENE_SET.replace("\t", ","), GENE_SET, "between tabs", check=has_gene_set
    ),
    "gene sets in another encoding": case(
        {"in.csv": TABLE, "s.gmt": GENE_SET.replace("red", "rød").encode("mac-roman") + b"\x8d"},
        "in.csv --gene-sets s.gmt",
        "name its encoding with (--encoding)",
        Way("in.csv --gene-sets s.gmt {0} mac-roman"),
        check=has_gene_set,
    ),
    "a workflow with no input": case(
        {"in.csv": TABLE, "w.toml": "seed = 1"},
        "w.toml",
        "add the key '(.*)' or pass (--input) FILE",
        Way(files={"w.toml": 'input = "in.csv"'}),
        Way("w.toml {1} in.csv"),
    ),
    "an input twice": case({"in.csv": TABLE}, "in.csv --input in.csv", "leave it out", Way("in.csv")),
    "a misspelt key": mended(
        "w.toml",
        'input = "in.csv"\nperturbation-kee = "guide"',
        'input = "in.csv"\nperturbation_key = "guide"',
        "did you mean 'perturbation_key'",
        beside={"in.csv": TABLE},
    ),
}


@each_way(TABLES | ARRAYS | FOLDERS | SIDE_FILES)
def test_advice_on_a_file_works(case, way):
    follow(case, way)
