"""Which guides each cell carries, from a matrix of cells by guides: a pipeline's assignments, else their counts."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._config.settings import Settings
from wellspec._input.column_names import TARGET_NAME_COLUMNS, column_key, has_repeating_values
from wellspec._input.labels.patterns import CONTROL_NAME, CONTROL_PHRASE
from wellspec._input.source import Decision, Selectable, Source

#: Cell Ranger's name for the column of calls.
GUIDE_CALL_COLUMN = "feature_call"
#: Where the guides' own names go, if that column holds their targets.
_GUIDE_NAME_COLUMN = "guide_call"
# Ambient guide RNA leaves a few UMIs in most droplets, and more where the cell's true guide has many.
_LEAST_UMIS = 3
_LEAST_SHARE_OF_TOP_GUIDE = 0.2
#: Where IGVF's pipeline, pertpy and their like keep the guides that they assigned.
_ASSIGNMENT_LAYERS = ("guide_assignment", "guide_assignments", "assigned_guides", "assignment", "assignments")
#: An assignment is 0 or 1, or a probability.
_LEAST_ASSIGNMENT = 0.5
_NO_TARGET = ("", "nan", "na", "none")
_NON_TARGETING = re.compile("non.?targeting", re.IGNORECASE)
#: A column is judged on its commonest values, for speed.
_VALUES_TO_JUDGE_COLUMN = 200
#: A word that could name a gene, in lower case.
_WORD = re.compile(r"[a-z][a-z\d]{2,}")


def guide_labels(guides: pd.DataFrame) -> list[str]:
    """What to call each guide in a cell's label: its target where the pipeline names one, else its own name."""
    columns = {column_key(column): values for column, values in guides.items()}
    targets = np.full(len(guides), "", object)
    for name in TARGET_NAME_COLUMNS:
        if name in columns and not pd.api.types.is_numeric_dtype(columns[name]):
            texts = columns[name].astype(str).str.strip()
            is_new = (targets == "") & (columns[name].notna() & ~texts.str.lower().isin(_NO_TARGET)).to_numpy()
            targets[is_new] = texts.to_numpy()[is_new]
    if "targeting" in columns:
        is_not_targeting = (columns["targeting"].astype(str).str.lower() == "false").to_numpy()
        targets[is_not_targeting & (targets == "")] = "non-targeting"

    labels = []
    for number, (name, target) in enumerate(zip(guides.index, targets, strict=True), start=1):
        # Control guides stay apart, so that each can be tested as a sham perturbation.
        if control := _NON_TARGETING.match(target):
            labels.append(f"{control.group()}_{number}")
        else:
            labels.append(target or str(name))
    return labels


def _is_control(label: str, settings: Settings) -> bool:
    if settings.control is not None:
        return any(control.lower() in label for control in settings.control)
    return bool(CONTROL_PHRASE.search(label) or CONTROL_NAME.fullmatch(label))


def _holds_labels(values: pd.Series, known_names: str, settings: Settings) -> bool:
    """Does the column have a control, and do most of its other values name a guide or a gene?"""
    if pd.api.types.is_numeric_dtype(values):
        return False
    labels = list(values.dropna().astype(str).str.lower().value_counts().index)
    if not has_repeating_values(len(labels), len(values)):
        return False
    others = [label for label in labels if not _is_control(label, settings)]
    if len(others) == len(labels):
        return False
    commonest = others[:_VALUES_TO_JUDGE_COLUMN]
    known = [label for label in commonest if any(word in known_names for word in _WORD.findall(label))]
    return len(known) > len(commonest) / 2


def needs_calls(source: Source, guides: pd.DataFrame, settings: Settings) -> bool:
    """Guides are read only for cells that have no labels yet, from the user or from a pipeline."""
    if settings.labels or settings.observational:
        return False
    column_keys = {column_key(column) for column in source.obs}
    if GUIDE_CALL_COLUMN in column_keys:
        return False
    if settings.perturbation_key is not None:
        return column_key(settings.perturbation_key) not in column_keys
    names = [*guides.index, *guide_labels(guides), *source.var.index]
    known_names = " ".join(map(str, names)).lower()
    return not any(_holds_labels(values, known_names, settings) for _, values in source.obs.items())


def _join_labels(is_called: sparse.csr_matrix, labels: Sequence[str]) -> list[str]:
    """Each cell's guides, joined by '|'."""
    is_called.eliminate_zeros()
    is_called.sort_indices()
    calls = []
    for start, stop in pairwise(is_called.indptr):
        calls.append("|".join(labels[guide] for guide in is_called.indices[start:stop]))
    return calls


def call_guides(counts: sparse.csr_matrix, labels: Sequence[str]) -> list[str]:
    """Each cell's label by our own rule, for want of a pipeline's."""
    # A matrix of zeros and ones holds calls that were already made.
    least_umis = 1 if counts.max() <= 1 else _LEAST_UMIS
    top_umis = counts.max(axis=1).toarray().ravel()
    thresholds = np.maximum(least_umis, _LEAST_SHARE_OF_TOP_GUIDE * top_umis)
    passes = counts.data >= np.repeat(thresholds, np.diff(counts.indptr))
    is_called = sparse.csr_matrix((passes, counts.indices, counts.indptr), counts.shape, copy=True)
    return _join_labels(is_called, labels)


def guide_call_decision(guides: int) -> Decision:
    """How `call_guides` works, for the record."""
    rule = f"at least {_LEAST_UMIS} UMIs and {_LEAST_SHARE_OF_TOP_GUIDE:.0%} of the cell's top guide"
    return Decision("guides", f"called from {guides:,} guide features into {GUIDE_CALL_COLUMN!r}", rule, "--labels")


def target_decisions(guides: pd.DataFrame) -> list[Decision]:
    """Say so if `guide_labels` found targets."""
    renamed = [pair for pair in zip(map(str, guides.index), guide_labels(guides), strict=True) if pair[0] != pair[1]]
    if not renamed:
        return []
    name, target = renamed[0]
    choice = f"{len(renamed):,} of {len(guides):,} guides go by the target that the pipeline gives them"
    return [Decision("targets", choice, f"such as {name!r} by {target!r}", "--labels")]


def name_by_targets(source: Source, guides: pd.DataFrame) -> None:
    """Where the pipeline names the guides' targets, those become the calls, and the guides get their own column."""
    decisions = target_decisions(guides)
    if not decisions:
        return
    label_of_guide = dict(zip(map(str, guides.index), guide_labels(guides), strict=True))
    calls = source.obs[GUIDE_CALL_COLUMN]
    renamed = {}
    for call in calls.dropna().unique():
        renamed[call] = "|".join(label_of_guide.get(guide, guide) for guide in call.split("|"))
    source.obs[_GUIDE_NAME_COLUMN] = calls
    source.obs[GUIDE_CALL_COLUMN] = calls.map(renamed)
    source.columns_of_targets.add(GUIDE_CALL_COLUMN)
    source.renamed_columns.add(_GUIDE_NAME_COLUMN)
    source.decisions += decisions


def _guide_umis(layers: Mapping[str, Selectable]) -> sparse.csr_matrix | None:
    """The first layer that holds counts."""
    for values in layers.values():
        matrix = values.as_sparse()
        if (matrix.data >= 0).all() and (matrix.data == np.rint(matrix.data)).all():
            return matrix
    return None


def add_guide_calls(
    source: Source,
    guides: pd.DataFrame,
    layers: Mapping[str, Selectable],
    settings: Settings,
    cells: pd.Index | None = None,
) -> None:
    """Label the cells, if they need it. `cells` names the rows of the guides' `layers`, if not the source's."""
    layers = {name: values for name, values in layers.items() if values.shape[1] == len(guides)}
    if not layers or guides.index.empty or not needs_calls(source, guides, settings):
        return
    labels = [str(name) for name in guides.index]
    assignments = [name for name in layers if column_key(name) in _ASSIGNMENT_LAYERS]
    if assignments:
        calls = _join_labels(layers[assignments[0]].as_sparse() >= _LEAST_ASSIGNMENT, labels)
        choice = f"as assigned in the layer {assignments[0]!r}, into {GUIDE_CALL_COLUMN!r}"
        source.decisions.append(Decision("guides", choice, "the pipeline's own calls", "--labels"))
    else:
        umis = _guide_umis(layers)
        if umis is None:
            umis = next(iter(layers.values())).as_sparse()
            source.warnings.append(
                "The guides' values are not whole counts, so the calls made from them may be wrong; "
                "give your own calls with --labels."
            )
        calls = call_guides(umis, labels)
        source.decisions.append(guide_call_decision(len(guides)))

    if cells is None:
        source.obs[GUIDE_CALL_COLUMN] = calls
    else:
        source.obs[GUIDE_CALL_COLUMN] = pd.Series(calls, cells).reindex(source.obs.index)
    name_by_targets(source, guides)
