"""Tell the genes of a matrix from its guides, antibodies and other features."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import column_key
from wellspec._input.formats.guide_counts import add_guide_calls
from wellspec._input.source import Decision, Selectable, Source, Values
from wellspec.errors import InputError, listing
from wellspec_core.unstable import Array

#: Scanpy's name for the column of Cell Ranger's types, and the type of a gene.
TYPE_COLUMN = "feature_types"
EXPRESSION_TYPE = "Gene Expression"

# Types and names of columns, as `column_key` spells them.
_GENE_TYPES = {"gene_expression", "gex", "rna", "gene"}
_GUIDE_TYPES = {"crispr_guide_capture", "crispr_direct_capture", "crispr", "guide", "guides", "grna", "sgrna", "gdo"}
_OTHER_TYPES = {
    "antibody_capture",
    "antigen_capture",
    "multiplexing_capture",
    "antibody",
    "protein",
    "adt",
    "hto",
    "peaks",
    "atac",
    "custom",
}
#: Cell Ranger's own words, which mark a column of types whatever it is called.
_UNMISTAKABLE_TYPES = {"gene_expression", "crispr_guide_capture", "antibody_capture", "multiplexing_capture"}
#: Joining AnnData objects adds a number to a column's name.
_TYPE_COLUMN_NAME = re.compile(r"(feature_?types?|type|modality|assay)(_\d+)?")
#: Names that guides and antibodies have, and genes do not.
_NOT_A_GENE_NAME = re.compile(
    r"""
      totalseq | pabo$ | non.?target
    | ^(adt|hto|s?grna)[-_] | [-_](adt|hto)$ | [-_]s?grna[-_]?\d*$
    | ^ntc[-_]\d
    | (?-i: ^sg[A-Z]{2})                    # sgGATA1, but not SGK1
    """,
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Features:
    """Cells by features of any type, as a file stores them."""

    obs: pd.DataFrame
    var: pd.DataFrame
    layers: dict[str, Selectable]
    raw_var: pd.DataFrame | None = None  # the features of the layer "raw"
    log_base: float | None = None


@dataclass(frozen=True)
class FeatureTypes:
    """Each feature's type as written, and which are genes and guides."""

    names: pd.Series
    is_gene: Array
    is_guide: Array

    @property
    def decisions(self) -> list[Decision]:
        """What was set aside, if anything."""
        if self.is_gene.all():
            return []
        counts = self.names[~self.is_gene].value_counts()
        others = ", ".join(f"{count:,} of type {name!r}" for name, count in counts.items())
        return [Decision("features", f"{self.is_gene.sum():,} are genes", f"not screened: {others}")]


def _type_names(var: pd.DataFrame) -> pd.Series:
    """Each feature's type, from the columns that hold types; empty where there is none."""
    names = np.full(len(var), "", object)
    for column, values in var.items():
        if pd.api.types.is_numeric_dtype(values):
            continue
        keys = {column_key(value) for value in values.astype(str).unique()}
        has_type_name = _TYPE_COLUMN_NAME.fullmatch(column_key(column))
        if keys & _UNMISTAKABLE_TYPES or (has_type_name and keys & (_GUIDE_TYPES | _OTHER_TYPES)):
            is_new = (names == "") & values.notna().to_numpy()
            names[is_new] = values.astype(str).to_numpy()[is_new]
    return pd.Series(names)


def feature_types(var: pd.DataFrame) -> FeatureTypes:
    """Where genes have a type of their own, no other type is a gene. Elsewhere an unknown type is, such as lncRNA."""
    names = _type_names(var)
    keys = names.map(column_key)
    if keys.isin(_GENE_TYPES).any():
        is_gene = keys.isin({*_GENE_TYPES, "", "nan"})
    else:
        is_gene = ~keys.isin(_GUIDE_TYPES | _OTHER_TYPES)
    return FeatureTypes(names, is_gene.to_numpy(), keys.isin(_GUIDE_TYPES).to_numpy())


def _check_width(values: Values, var: pd.DataFrame) -> None:
    if values.shape[1] != len(var):
        raise InputError(f"The matrix has {values.shape[1]} columns, but there are {len(var)} features.")


def as_source(
    kind: str, features: Features, files: list[Path], settings: Settings, *, call_guides: bool = True
) -> Source:
    """The genes alone, with labels from any guides among the features if the cells have none."""
    source = Source(kind, features.obs, features.var, dict(features.layers), files, raw_var=features.raw_var)
    source.log_base = features.log_base
    types = feature_types(features.var)
    # A matrix with no gene at all, such as a modality of proteins, can only have been chosen on purpose.
    if not types.is_gene.any():
        return source

    main_layers = dict(features.layers)
    if features.raw_var is not None and "raw" in main_layers:
        raw = main_layers.pop("raw")
        # `.raw` is often saved without the column of types.
        other_names = features.var.index[~types.is_gene].difference(features.var.index[types.is_gene])
        is_raw_gene = feature_types(features.raw_var).is_gene & ~features.raw_var.index.isin(other_names)
        if is_raw_gene.any() and not is_raw_gene.all():
            _check_width(raw, features.raw_var)
            source.layers["raw"] = raw.only(is_raw_gene)
            source.raw_var = features.raw_var[is_raw_gene]
    if types.is_gene.all():
        return source

    for name, values in main_layers.items():
        _check_width(values, features.var)
        source.layers[name] = values.only(types.is_gene)
    source.var = features.var[types.is_gene]
    source.decisions += types.decisions
    if call_guides and types.is_guide.any():
        guide_layers = {name: values.only(types.is_guide) for name, values in main_layers.items()}
        add_guide_calls(source, features.var[types.is_guide], guide_layers, settings)
    return source


def unmarked_feature_warnings(var: pd.DataFrame) -> list[str]:
    """A name alone is too little to drop a feature on, but enough to ask."""
    suspects = [name for name in map(str, var.index) if _NOT_A_GENE_NAME.search(name)]
    if not suspects or len(suspects) == len(var):
        return []
    return [
        f"Features named like guides or antibodies are read as genes ({listing(suspects, 4)}); if they are not "
        "genes, remove them, or give them the type 'CRISPR Guide Capture' or 'Antibody Capture' in the column "
        f"{TYPE_COLUMN!r} of var."
    ]
