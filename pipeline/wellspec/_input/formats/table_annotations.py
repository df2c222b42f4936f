"""Annotations of a text table that pass for something else: numbers that are no gene, and a header of labels."""

import re
from collections.abc import Sequence
from itertools import takewhile

import pandas as pd

from wellspec._input.column_names import column_key, has_repeating_values
from wellspec.errors import listing

#: Numbers that describe a cell, as `column_key` spells their names.
_ANNOTATION_NAME = re.compile(
    r"""
      (bio_?|tech_?)? (replicate|donor|patient|sample|plate|experiment) (_?(id|number|no))?
    | time(_?point)? | days? | hours? | dose | pseudotime | cell_index
    | (seurat_)?clusters? | leiden | louvain
    | (n|num)_? (genes?|counts?|umis?|features?|guides?|reads) (_.+)?
    | (total|pct|percent|log1p)_.+ | mitopercent
    | .+_(counts?|umis?|reads|score|fraction|percent)
    """,
    re.VERBOSE,
)
#: Words in lower case, which no symbol of a human or mouse gene is.
_PLAIN_WORDS = re.compile(r"[a-z]{3,}([ _.][a-z]+)*")


def _is_plain(name: str) -> bool:
    return _PLAIN_WORDS.fullmatch(name) is not None


def _have_capitals(names: Sequence[str]) -> bool:
    """In flies and fish the genes themselves are in lower case, and then case tells nothing."""
    with_capitals = [name for name in names if name[:1].isupper()]
    return len(with_capitals) > 2 * (len(names) - len(with_capitals))


def numeric_annotations(names: Sequence[str]) -> list[str]:
    """Of the supposed genes, those named as annotations are, and plain words that come before the first symbol."""
    by_name = [name for name in names if _ANNOTATION_NAME.fullmatch(column_key(name))]
    # If most are named alike, as in GATA1_count, that is how this table names its genes.
    if 2 * len(by_name) > len(names):
        by_name = [name for name in by_name if name.islower()]
    others = [name for name in names if name not in by_name]
    if not others:
        return []
    leading = list(takewhile(_is_plain, others)) if _have_capitals(others) else []
    return by_name + leading


def doubtful_gene_warnings(genes: Sequence[str]) -> list[str]:
    """Plain words after the last symbol may be annotations, but transgenes are put there too."""
    trailing = list(takewhile(_is_plain, reversed(genes)))
    if not trailing or not _have_capitals(genes):
        return []
    return [
        f"The table's {listing(reversed(trailing), 4)} is read as a gene, though not named like the others; "
        "if it is an annotation, remove it or name it in --covariates."
    ]


def with_header_as_annotation(obs: pd.DataFrame, corner: str) -> pd.DataFrame:
    """A header whose names repeat annotates the cells, like the rows below it. One of those may name them."""
    if not has_repeating_values(obs.index.nunique(), len(obs)):
        return obs
    obs = obs.copy()
    if corner and corner not in obs:
        obs[corner] = obs.index
    for name in obs:
        if obs[name].is_unique and not obs[name].str.fullmatch(r"[-+\d.,eE]*").all():
            return obs.set_index(name)
    return obs
