"""The columns of the cells' annotations: the names recognised without a flag, and those that the user gives."""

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


def column_key(name: Hashable) -> str:
    """A column's name with case and punctuation evened out."""
    spaced = str(name).lower().replace("-", " ").replace(".", " ")
    return "_".join(spaced.split())


def column_keys(names: Iterable[str | None]) -> set[str]:
    """The keys of those names that were given."""
    return {column_key(name) for name in names if name}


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
