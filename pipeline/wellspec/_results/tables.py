"""Build the result tables from the stages' records, and write and read them as CSV."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from wellspec._results.columns import TABLES
from wellspec._stages.blankets import Network
from wellspec_core import Assessment

#: A p-value too small for a float is written as this, since 0 would claim certainty.
SMALLEST_P = 1e-300
KNOCKDOWN_LEVEL = 0.01
_FORMULA = re.compile(r"^('*[=+\-@\t\r])")


@dataclass(frozen=True)
class Findings:
    """What the stages found. Keys are indices into `names`, the genes that took part."""

    all_names: list[str]
    skipped: Mapping[str, str]
    names: list[str]
    controls: int
    targets: set[int]
    network: Network
    selections: Mapping[int, dict[str, Any]]
    assessments: Mapping[int, Assessment]
    checks: Mapping[int, list[dict[str, Any]]]
    failures: Mapping[int, str]


def _frame(name: str, rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    frame = pd.DataFrame(list(rows), columns=[column.name for column in TABLES[name]])
    for column in TABLES[name]:
        values = frame[column.name]
        frame[column.name] = (values.where(values.notna(), "") if column.dtype == "object" else values).astype(
            column.dtype
        )
        if column.name.endswith("_p"):
            frame[column.name] = frame[column.name].clip(lower=SMALLEST_P)
    return frame


def _target_row(found: Findings, gene: int) -> dict[str, Any]:
    if gene in found.failures:
        return {"status": "failed", "reason": found.failures[gene]}
    if gene not in found.targets:
        return {"status": "skipped", "reason": "not among --targets"}
    row = {"n_predictors": len(found.network.predictors(gene)), "blanket_agreement": found.network.agreement(gene)}
    if not row["n_predictors"]:
        return row | {"status": "no_predictors", "reason": "none of the genes in its blanket has it in theirs"}
    result = found.assessments[gene]
    return row | {"status": "assessed", "global_p": result.p_value, "nonpositive_variance": result.nonpositive_variance}


def targets_table(found: Findings) -> pd.DataFrame:
    """One row for every gene of the input."""
    rows = {name: _target_row(found, gene) for gene, name in enumerate(found.names)}
    rows |= {name: {"status": "skipped", "reason": reason} for name, reason in found.skipped.items()}
    return _frame("targets", ({"gene": name} | rows[name] for name in found.all_names))


def _edge_rows(found: Findings, target: int) -> Iterable[dict[str, Any]]:
    result, predictors = found.assessments[target], found.network.predictors(target)
    for at, predictor in enumerate(predictors):
        effect, stability = found.selections[target]["effects"][at], found.network.stability(target, predictor)
        yield found.checks[target][at] | {
            "target": found.names[target],
            "predictor": found.names[predictor],
            "verdict": str(result.verdicts[at]),
            "reason": result.reasons[at],
            "effect": effect,
            "adjusted_for": "|".join(found.names[predictors[j]] for j in result.evidence.model_of(at) if j != at),
            "score": abs(effect) * stability * result.direction[at],
            "stability": stability,
            "global_p": result.model_p[at],
            "selected_count": result.counts[at],
            "n_fits": result.n_fits,
            "proportion_p": result.proportion_p[at],
            "predictor_p": result.predictor_p[at],
            "direction_p": result.direction_p[at],
            "subsets_tried": getattr(result.evidence, "subsets_tried", None),
            "n_controls": found.controls,
        }


def edges_table(found: Findings) -> pd.DataFrame:
    """One row per predictor of an assessed target."""
    assessed = sorted(set(found.assessments) - set(found.failures))
    edges = _frame("edges", (row for target in assessed for row in _edge_rows(found, target)))
    for name in "predictor", "forward", "reverse":
        if len(tested := edges[f"{name}_p"].dropna()):
            edges.loc[tested.index, f"{name}_q"] = false_discovery_control(tested.to_numpy())
    edges["rank"] = edges["score"].rank(method="first", ascending=False).astype("Int64")
    return edges


def blankets_table(found: Findings) -> pd.DataFrame:
    """One row per gene selected for a target."""
    blankets, rows = found.network.blankets, []
    for target, blanket in sorted(blankets.items()):
        for rank, (gene, score) in enumerate(zip(blanket["selected"], blanket["scores"], strict=True), 1):
            mutual = target in blankets[gene]["selected"] if gene in blankets else None
            rows.append(
                {
                    "target": found.names[target],
                    "gene": found.names[gene],
                    "rank": rank,
                    "score": score,
                    "mutual": mutual,
                }
            )
    return _frame("blankets", rows)


def table_1(edges: pd.DataFrame) -> pd.DataFrame:
    """The paper's Table 1."""
    by_target = edges.groupby("target")["reverse_p"]
    listed = edges[(by_target.transform("size") > 1) & (by_target.transform("max") > KNOCKDOWN_LEVEL)]
    return _frame(
        "table1", listed.rename(columns={"reverse_p": "mann_whitney_p", "selected_count": "splits"}).to_dict("records")
    )


def to_csv(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_csv` removes."""
    safe = frame.copy()
    for name in frame.columns[frame.dtypes == "object"]:
        safe[name] = [_FORMULA.sub(r"'\1", text) for text in frame[name]]
    return safe.to_csv(index=False, lineterminator="\n")


def read_csv(path: Path) -> pd.DataFrame:
    """A result table with its declared types. A gene called NA or 007 stays just that."""
    columns = TABLES[path.stem]
    frame = pd.read_csv(
        path, dtype={c.name: c.dtype for c in columns}, keep_default_na=False, float_precision="round_trip",
        na_values={c.name: [""] for c in columns if c.dtype != "object"},
    )  # fmt: skip
    for name in (c.name for c in columns if c.dtype == "object" and c.name in frame):
        frame[name] = np.array([t[1:] if t[:1] == "'" and _FORMULA.match(t) else t for t in frame[name]], object)
        frame[name] = frame[name].astype(object)
    return frame
