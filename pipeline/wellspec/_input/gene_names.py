"""Give every measured gene a name of its own, and find a gene by any of its names."""

import re
import warnings
from collections.abc import Sequence

import pandas as pd

from wellspec._input.column_names import column_key
from wellspec._input.source import Decision
from wellspec.errors import listing

#: Columns of `var` that hold another symbol or id of each gene.
_ALIAS_COLUMNS = (
    "gene_name",
    "gene_names",
    "gene_symbol",
    "gene_symbols",
    "symbol",
    "feature_name",
    "gene",
    "name",
    "gene_id",
    "gene_ids",
    "ensembl_id",
    "ensembl",
    "ensembl_gene_id",
    "feature_id",
    "id",
)
#: An Ensembl id, then its version: ENSG00000102145.15.
_VERSIONED_ENSEMBL_ID = re.compile(r"^(ens[a-z]*g\d+)\.\d+$", re.IGNORECASE)


def unique_gene_names(var: pd.DataFrame) -> tuple[list[str], list[Decision]]:
    """The names as text, with repeats numbered as AnnData numbers them, and anything to note about them."""
    from anndata.utils import make_index_unique  # AnnData is slow to import, and workers do not need it.

    original = pd.Index([str(name) for name in var.index], dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its advice, to pass another `join`, is not for our users.
        names = list(make_index_unique(original))

    decisions = []
    repeated = original[original.duplicated(keep=False)].unique()
    if len(repeated):
        treatment = "repeats get -1, -2 and so on; a label with such a name matches no gene"
        decisions.append(Decision("gene names", treatment, f"repeated: {listing(repeated, 4)}"))
    if all(name.isdigit() for name in names):
        decisions.append(Decision("gene names", "numbers, kept as text", f"such as {listing(names[:3])}"))
    return names, decisions


def without_version(name: str) -> str:
    """Any other name than an Ensembl id stays as it is."""
    return _VERSIONED_ENSEMBL_ID.sub(r"\1", name)


def _without_case_or_version(name: str) -> str:
    return without_version(name.lower())


def naming_columns(var: pd.DataFrame) -> list[pd.Series]:
    """Those that hold another symbol or id of each gene."""
    return [var[column] for column in var if column_key(column) in _ALIAS_COLUMNS]


def _aliases_of_each_gene(var: pd.DataFrame) -> list[set[str]]:
    aliases = []
    for row in zip(var.index, *naming_columns(var), strict=True):
        aliases.append({str(alias).strip() for alias in row if not pd.isna(alias)})
    return aliases


class GeneLookup:
    """Finds a measured gene by its name, by a symbol or id in `var`, or by either in another case."""

    def __init__(self, var: pd.DataFrame, names: Sequence[str]) -> None:
        self.names = names
        self.aliases = _aliases_of_each_gene(var)
        self._by_unique_name = {name: gene for gene, name in enumerate(names)}
        self._by_alias: dict[str, set[int]] = {}
        self._by_loose_alias: dict[str, set[int]] = {}
        for gene, aliases in enumerate(self.aliases):
            for alias in aliases:
                self._by_alias.setdefault(alias, set()).add(gene)
                self._by_loose_alias.setdefault(_without_case_or_version(alias), set()).add(gene)

        # A gene's name beats another gene's alias, unless the name itself repeats.
        repeated = set(var.index[var.index.duplicated()])
        for name, gene in self._by_unique_name.items():
            if name in self._by_alias and name not in repeated:
                self._by_alias[name] = {gene}

    def matches(self, name: str, *, exactly: bool = False) -> set[int]:
        """The genes that the name could mean."""
        if name in self._by_alias:
            return self._by_alias[name]
        if exactly:
            return set()
        return self._by_loose_alias.get(_without_case_or_version(name), set())

    def named(self, name: str) -> set[int]:
        """As `matches`, for a name that the user typed, which may be one that wellspec made unique."""
        if name in self._by_unique_name:
            return {self._by_unique_name[name]}
        return self.matches(name)
