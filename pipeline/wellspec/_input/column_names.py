"""The columns of the cells' annotations: the names recognised without a flag, and those that the user gives."""

import re
from collections.abc import Hashable, Iterable

import pandas as pd

from wellspec.errors import InputError, listing, suggestion

# Each list is in lower case and in order of preference.
DEPTH_COLUMNS = (
    "umi_count",
    "total_counts",
    "ncounts",
    "n_counts",
    "ncount_rna",
    "total_umis",
    "library_size",
    "depth",
)
BATCH_COLUMNS = ("batch", "gem_group", "gemgroup", "batch_id", "lane", "channel")
TARGET_COLUMNS = (
    "perturbation",
    "target_gene",
    "gene_id",
    "gene",
    "gene_target",
    "target",
    "target_gene_name",
    "target_gene_id",
    "target_id",
    "grna_target",
    "sgrna_target",
    "guide_target",
    "guide_gene",
    "perturbed_gene",
    "knockdown",
    "interventions",
    "intervention",
    "condition",
    "label",
)
GUIDE_COLUMNS = (
    "guide_call",
    "feature_call",
    "guide",
    "guides",
    "guide_id",
    "guide_ids",
    "guide_identity",
    "guide_name",
    "grna",
    "grna_id",
    "sgrna",
    "sgrna_id",
    "sgid_ab",
    "protospacer",
)
LABEL_COLUMNS = TARGET_COLUMNS + GUIDE_COLUMNS
#: The labels of a drug screen, the most exact first. Beside guides, such a column is a part of the design.
DRUG_COLUMNS = ("drugname_drugconc", "drug_dose", "drug", "compound", "product_name")
#: The columns in which pipelines name a guide's target, in order of preference.
TARGET_NAME_COLUMNS = (
    "intended_target_name",
    "target_gene_name",
    "target_gene",
    "gene_target",
    "target_name",
    "target",
    "target_gene_id",
)
#: What tells apart the columns for a cell's first and second guide: sgRNA1, gene_B, second_guide.
_PLACE_ON_VECTOR = re.compile(r"^(first|second|third)_|_?[1-4]$|_[a-d]$")
#: How many guides a cell has.
GUIDE_COUNT_COLUMNS = (
    "moi",
    "n_guides",
    "nguides",
    "num_guides",
    "guide_count",
    "n_grnas",
    "n_sgrnas",
    "num_features",
    "n_guides_all",
)
#: Where Seurat's demultiplexers write their calls.
DEMULTIPLEXER_COLUMNS = ("multi_id", "multi_classification", "hash_id", "hto_classification")

#: What an experimenter sets or records before any cell is sequenced, with the words that may follow it.
_PART_OF_DESIGN = re.compile(
    r"""
    (   cell_?(line|type) | line | tissue | organ | genotype | strain | sex
      | donor | patient | individual | subject | mouse | animal
      | condition | treatment | treated | stim | stimulus | stimulation | stimulated | cytokine | drug | dose | arm
      | perturbation_\d                                     # scPerturb's second treatment
      | time | time_?point | day | days | hour | hours | week
      | (bio|biological|tech|technical)?_?(rep|replicate)
      | sample | orig_ident | experiment | library | sublibrary | pool | plate | run
      | batch | gem_?group | gem_?well | lane | channel
    )
    (_?(id|ids|info|name|label|number|num|no))?
    """,
    re.VERBOSE,
)


def column_key(name: Hashable) -> str:
    """A column's name with case and punctuation evened out."""
    spaced = str(name).lower().replace("-", " ").replace(".", " ")
    return "_".join(spaced.split())


def column_keys(names: Iterable[str | None]) -> set[str]:
    """The keys of those names that were given."""
    return {column_key(name) for name in names if name}


def without_place(column: Hashable) -> str:
    """The key that the columns for a cell's several guides share."""
    return _PLACE_ON_VECTOR.sub("", column_key(column))


def is_named_for_guides(column: Hashable) -> bool:
    """And not for their targets."""
    return column_key(column) in GUIDE_COLUMNS or without_place(column) in GUIDE_COLUMNS


def columns_spelt(obs: pd.DataFrame, known_names: tuple[str, ...]) -> list[str]:
    """The columns that have one of the names in any case, in the names' order.

    Spaces are not evened out here: scPerturb's 'UMI count' counts the guide's UMIs.
    """
    return [column for name in known_names for column in obs if column.lower() == name]


def names_part_of_design(column: Hashable) -> bool:
    """Is it the name of a cell line, a treatment, a donor, a lane or the like? Clusters and scores are not."""
    return _PART_OF_DESIGN.fullmatch(column_key(column)) is not None


def find_column(obs: pd.DataFrame, name: str, flag: str) -> str:
    """The column that the user named, whatever its case."""
    if name in obs:
        return name
    alike = [column for column in obs if column_key(column) == column_key(name)]
    if len(alike) == 1:
        return alike[0]
    raise InputError(
        f"{flag} {name!r} is not a column of the cells' annotations{suggestion(name, obs)}, "
        f"which are {listing(obs, 30)}."
    )


def has_repeating_values(distinct: int, rows: int) -> bool:
    """Does each value occur twice on average? Labels and batches do; the names of cells and genes do not."""
    return 2 * distinct <= rows
