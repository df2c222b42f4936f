"""Find the matrices below a folder, one for each sample, although pipelines write the same cells several times."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from wellspec._input.formats.cellranger import h5_matrix_group
from wellspec._storage.hdf5 import is_hdf5
from wellspec._storage.retry import exists, is_file, is_folder, names_in

#: A matrix's file, with any prefix, such as GEO adds. Two names are Parse's, and the last kb-python's.
_MATRIX_FILE = re.compile(r"(?P<prefix>.*?)(matrix|count_matrix|DGE|cells_x_(genes|features)(\.total)?)\.mtx(\.gz)?")
#: A folder with one of these names holds all the cells that its siblings hold. The first with a matrix is read.
_COMPLETE_FOLDERS = (
    "per_sample_outs",  # cellranger multi
    "filtered_feature_bc_matrix",  # cellranger count and aggr
    "outs",
    "all-sample",  # Parse
    "all-well",
    "Gene",  # STARsolo
    "GeneFull",
    "GeneFull_Ex50pAS",
    "GeneFull_ExonOverIntron",
)
#: Matrices of something else than genes: STARsolo's junctions and splicing, and Parse's guides.
_OTHER_FOLDERS = re.compile(r"SJ|Velocyto|guide_RNAs_(un)?filtered")
# In lower case only: GEO calls every archive RAW, and RAW 264.7 is a cell line.
_UNFILTERED = re.compile(r"(?<![A-Za-z])(raw|unfiltered)(?![A-Za-z])")
_FILTERED = re.compile(r"(?<![A-Za-z])filtered(?![A-Za-z])")
#: As deep as run/outs/per_sample_outs/sample/count/matrix, in a folder of runs.
_MOST_LEVELS = 6


@dataclass(frozen=True)
class MatrixPath:
    """A Matrix Market or Cell Ranger .h5 file. `prefix` starts the names of the files that belong with it."""

    path: Path
    prefix: str = ""

    @property
    def is_h5(self) -> bool:
        return _MATRIX_FILE.fullmatch(self.path.name) is None

    @property
    def home(self) -> Path:
        """What stands for the matrix in a pipeline's output: its folder, or the .h5 file itself."""
        return self.path if self.is_h5 else self.path.parent

    @property
    def is_unfiltered(self) -> bool:
        """Does its name say that it has every barcode, and not only the cells?"""
        return _UNFILTERED.search(f"{self.home.name} {self.prefix}") is not None


@dataclass
class Search:
    """The matrices to read below `root`, and others that may be further samples but were not taken."""

    root: Path
    matrices: list[MatrixPath] = field(default_factory=list)
    passed_over: list[MatrixPath] = field(default_factory=list)
    unreadable_folders: list[Path] = field(default_factory=list)


def _without_unfiltered(entries: list[Path]) -> list[Path]:
    """Leave out the unfiltered versions, where there are filtered ones."""
    if not any(_FILTERED.search(entry.name) for entry in entries):
        return entries
    return [entry for entry in entries if _FILTERED.search(entry.name) or not _UNFILTERED.search(entry.name)]


def _matrix_files(entries: list[Path]) -> list[MatrixPath]:
    """Of a file that is there both gzipped and plain, the gzipped one, which sorts last."""
    by_name = {}
    for entry in _without_unfiltered([entry for entry in entries if _MATRIX_FILE.fullmatch(entry.name)]):
        prefix = _MATRIX_FILE.sub(r"\g<prefix>", entry.name, count=1)
        by_name[entry.name.removesuffix(".gz")] = MatrixPath(entry, prefix)
    return list(by_name.values())


def _is_h5_matrix(path: Path) -> bool:
    if path.suffix != ".h5" or not is_file(path):
        return False
    # A sample whose file is damaged must be refused, and not left out.
    if not is_hdf5(path):
        return "bc_matri" in path.name
    return h5_matrix_group(path) is not None


def _is_readable(folder: Path) -> bool:
    """`os.access` would take a passing error for a refusal, and a sample would be left out."""
    try:
        names_in(folder)
    except PermissionError:
        return False
    return True


def _may_hold_genes(path: Path) -> bool:
    if not is_folder(path) or _OTHER_FOLDERS.fullmatch(path.name) or not _is_readable(path):
        return False
    is_zarr = exists(path / "zarr.json") or exists(path / ".zgroup")
    return not is_zarr


def find_matrices(folder: Path, levels: int = _MOST_LEVELS) -> Search:
    """The folder's own matrices; else those of the subfolder that has all the cells; else those of each subfolder."""
    entries = [folder / name for name in names_in(folder) if not name.startswith(".")]
    search = Search(folder, _matrix_files(entries))
    if search.matrices or levels == 0:
        return search

    for name in _COMPLETE_FOLDERS:
        if folder / name in entries and _may_hold_genes(folder / name):
            complete = find_matrices(folder / name, levels - 1)
            if complete.matrices:
                return replace(complete, root=folder)

    below = {entry: find_matrices(entry, levels - 1) for entry in entries if _may_hold_genes(entry)}
    search.unreadable_folders = [entry for entry in entries if is_folder(entry) and not _is_readable(entry)]
    for inner_search in below.values():
        search.unreadable_folders += inner_search.unreadable_folders
    subfolders = [entry for entry in below if below[entry].matrices]
    h5_files = [entry for entry in entries if _is_h5_matrix(entry)]
    candidates = []
    for entry in _without_unfiltered(subfolders + h5_files):
        if entry in below:
            candidates += below[entry].matrices
            search.passed_over += below[entry].passed_over
        # Cell Ranger writes each matrix both as a folder and as an .h5 file.
        elif folder / entry.stem.removesuffix("_h5") not in subfolders:
            candidates.append(MatrixPath(entry))

    # Beside folders that are matrices themselves, anything else is more likely a copy or a product than a sample.
    plain_folders = [matrix for matrix in candidates if not matrix.is_h5 and matrix.home.parent == folder]
    search.matrices = plain_folders or candidates
    search.passed_over += [matrix for matrix in candidates if matrix not in search.matrices]
    return search


def single_h5(path: Path) -> Search:
    """An .h5 file that the user named."""
    return Search(path.parent, [MatrixPath(path)])


def sample_names(matrices: list[MatrixPath]) -> list[str]:
    """The parts of the matrices' paths in which they differ."""
    shares_folders = len({matrix.home for matrix in matrices}) < len(matrices)
    paths = []
    for matrix in matrices:
        file_part = [matrix.prefix.rstrip("_.-") or matrix.path.name] if shares_folders else []
        paths.append([*matrix.home.parts, *file_part])
    for end in 0, -1:
        while all(len(parts) > 1 for parts in paths) and len({parts[end] for parts in paths}) == 1:
            for parts in paths:
                parts.pop(end)
    return ["/".join(parts) for parts in paths]
