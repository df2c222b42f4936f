"""The report's plots on Matplotlib axes. Each function draws on `ax`, or on new axes, and returns them."""

from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from wellspec._results.result import EdgeSketch, Result
from wellspec._results.wording import VERDICT_COLOURS, expression_scale, words
from wellspec._stages.sketches import BINS, unpack
from wellspec.errors import InputError, listing, suggestion

__all__ = ["effect", "knockdown", "network", "residuals", "selection_counts"]
_DASHES: dict[str, Any] = {"well_specified": "-", "not_well_specified": "--", "inconclusive": ":"}


def _text(name: str) -> str:
    """A dollar sign would start Matplotlib's mathematics."""
    return name.replace("$", r"\$")


def _axes(ax: Axes | None, size: tuple[float, float] = (4, 3.3)) -> Axes:
    ax = ax or plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _edges_of(result: Result, target: str) -> pd.DataFrame:
    if (edges := result.edges[result.edges["target"] == target]).empty:
        known = result.edges["target"].unique()
        raise InputError(
            f"{target!r} is not an assessed target{suggestion(target, known)}; those are {listing(known)}."
        )
    return edges


def _edge(result: Result, target: str, predictor: str) -> tuple[pd.Series, EdgeSketch]:
    edges = _edges_of(result, target).set_index("predictor")
    if predictor not in edges.index:
        raise InputError(f"{predictor!r} is not a predictor of {target}, which has {listing(edges.index)}.")
    if (target, predictor) not in result.sketches:
        raise InputError("The plots need the run's cache.zarr, which is gone; run the screen again to restore it.")
    return edges.loc[predictor], result.sketches[target, predictor]


def _fit(result: Result, target: str, predictor: str, ax: Axes | None, *, about_curve: bool) -> Axes:
    edge, sketch = _edge(result, target, predictor)
    x, fitted, spread = map(unpack, sketch["fit"])
    low, median, high = spread[: 3 * BINS].reshape(3, BINS)
    colour = VERDICT_COLOURS[edge["verdict"]]
    if about_curve:
        line, cells, shown = fitted[:BINS], fitted[BINS:], target
        low, high = line + low, line + high
    else:
        line, cells, shown = median, spread[3 * BINS :], f"Residual of {target}"
    ax = _axes(ax)
    ax.fill_between(x[:BINS], low, high, color=colour, alpha=0.15, linewidth=0, label="middle 80% of controls")
    ax.scatter(x[BINS:], cells, s=5, color="#555566", alpha=0.5, linewidths=0)
    ax.plot(x[:BINS], line, color=colour, linewidth=2)
    scale = expression_scale(result.summary)
    ax.set(xlabel=f"{_text(predictor)}\n({scale})", ylabel=f"{_text(shown)}\n({scale})")
    ax.legend(frameon=False, fontsize="small")
    ax.set_title(f"{words(edge['verdict'])}, effect {edge['effect']:.2f} SD", fontsize="medium")
    return ax


def effect(result: Result, target: str, predictor: str, *, ax: Axes | None = None) -> Axes:
    """The fitted effect, with the middle 80% of the controls around it and a sample of them."""
    return _fit(result, target, predictor, ax, about_curve=True)


def residuals(result: Result, target: str, predictor: str, *, ax: Axes | None = None) -> Axes:
    """The residuals' median and middle 80% along the predictor, with a sample of the controls."""
    return _fit(result, target, predictor, ax, about_curve=False)


def knockdown(
    result: Result,
    target: str,
    predictor: str,
    *,
    direction: Literal["forward", "reverse"] = "forward",
    ax: Axes | None = None,
) -> Axes:
    """Controls against knockdown cells, with whiskers from the 5th to the 95th percentile."""
    if direction not in ("forward", "reverse"):
        raise InputError("direction must be 'forward' or 'reverse'.")
    edge, sketch = _edge(result, target, predictor)
    knocked, measured = (predictor, target) if direction == "forward" else (target, predictor)
    series = sketch[direction]
    if series is None:
        raise InputError(f"No cells have {knocked} knocked down, so there is no {direction} comparison.")
    labels = f"controls\nn = {edge['n_controls']:,}", f"{_text(knocked)} knockdown\nn = {edge[f'n_{direction}']:,}"
    boxes = [
        dict(zip(("whislo", "q1", "med", "q3", "whishi"), quantiles, strict=True)) | {"label": label}
        for quantiles, label in zip(unpack(series).reshape(2, 5), labels, strict=True)
    ]
    ax = _axes(ax)
    ax.bxp(boxes, showfliers=False, widths=0.5, medianprops={"color": "black", "linewidth": 2})
    ax.set_ylabel(f"{_text(measured)}\n({expression_scale(result.summary)})")
    ax.set_title(f"Mann-Whitney p = {edge[f'{direction}_p']:.2g}", fontsize="medium")
    return ax


def selection_counts(result: Result, target: str, *, ax: Axes | None = None) -> Axes:
    """In how many half samples the residual depended on each predictor."""
    edges, ax = _edges_of(result, target), _axes(ax, (5.5, 3))
    labels = [f"{_text(row.predictor)}\n{words(row.verdict)}, effect {row.effect:.2f}" for row in edges.itertuples()]
    ax.barh(
        labels,
        edges["selected_count"].to_numpy(float, na_value=np.nan),
        color=list(edges["verdict"].map(VERDICT_COLOURS)),
    )
    ax.set(xlim=(0, int(edges["n_fits"].iloc[0])), xlabel="Half samples with dependence", title=_text(target))
    return ax


def network(result: Result, gene: str, *, ax: Axes | None = None) -> Axes:
    """The edges between a gene and its predictors, with arrows from predictor to target."""
    others = list(_edges_of(result, gene)["predictor"])
    angles = np.pi + 2 * np.pi * np.arange(len(others)) / len(others)
    place = {gene: (0.0, 0.0)} | {name: (np.cos(a), np.sin(a)) for name, a in zip(others, angles, strict=True)}
    ax = _axes(ax, (5, 4))
    boxes = {
        name: ax.text(
            x, y, _text(name), ha="center", va="center", bbox={"boxstyle": "round", "fc": "#f1f3f6"}
        ).get_bbox_patch()
        for name, (x, y) in place.items()
    }
    for edge in result.edges[result.edges["target"].isin(place) & result.edges["predictor"].isin(place)].itertuples():
        arrow = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.12",
            "color": VERDICT_COLOURS[edge.verdict],
            "linestyle": _DASHES[edge.verdict],
            "linewidth": 1 + min(abs(np.nan_to_num(edge.effect)), 2),
            "patchA": boxes[edge.predictor],
            "patchB": boxes[edge.target],
        }
        ax.annotate("", place[edge.target], place[edge.predictor], arrowprops=arrow)
    keys = [Line2D([], [], color=VERDICT_COLOURS[v], linestyle=dashes, label=words(v)) for v, dashes in _DASHES.items()]
    ax.legend(handles=keys, loc="lower center", ncols=3, frameon=False, fontsize="small")
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.45, 1.2))
    ax.set_axis_off()
    return ax
