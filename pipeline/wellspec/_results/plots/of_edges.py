"""The plots of one edge, or of one target's edges."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from wellspec._results.plots.axes import axes_or_new, gene_box, plain
from wellspec._results.result import EdgeSketch, Result
from wellspec._results.wording import VERDICT_COLOURS, expression_scale, words
from wellspec._storage.contents.sketches import BINS, unpack
from wellspec.errors import InputError, listing, suggestion

_DASHES: dict[str, Any] = {"well_specified": "-", "not_well_specified": "--", "inconclusive": ":"}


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
    ax = axes_or_new(ax)
    ax.fill_between(x[:BINS], low, high, color=colour, alpha=0.15, linewidth=0, label="middle 80% of controls")
    ax.scatter(x[BINS:], cells, s=5, color="#555566", alpha=0.5, linewidths=0)
    ax.plot(x[:BINS], line, color=colour, linewidth=2)
    scale = expression_scale(result.summary)
    ax.set(xlabel=f"{plain(predictor)}\n({scale})", ylabel=f"{plain(shown)}\n({scale})")
    ax.legend(frameon=False, fontsize="small")
    ax.set_title(f"{words(edge['verdict'])}, effect {edge['effect']:.2f} SD", fontsize="medium")
    return ax


def effect(result: Result, target: str, predictor: str, *, ax: Axes | None = None) -> Axes:
    """The fitted effect, with the middle 80% of the controls around it and a sample of them.

    Examples
    --------
    >>> edge = result.edges.iloc[0]
    >>> ax = wellspec.pl.effect(result, edge["target"], edge["predictor"])
    """
    return _fit(result, target, predictor, ax, about_curve=True)


def residuals(result: Result, target: str, predictor: str, *, ax: Axes | None = None) -> Axes:
    """The residuals' median and middle 80% along the predictor, with a sample of the controls.

    Examples
    --------
    >>> edge = result.edges.iloc[0]
    >>> ax = wellspec.pl.residuals(result, edge["target"], edge["predictor"])
    """
    return _fit(result, target, predictor, ax, about_curve=False)


def knockdown(
    result: Result,
    target: str,
    predictor: str,
    *,
    direction: Literal["forward", "reverse"] = "forward",
    ax: Axes | None = None,
) -> Axes:
    """Controls against knockdown cells, with whiskers from the 5th to the 95th percentile.

    Examples
    --------
    >>> edge = result.edges.dropna(subset="forward_p").iloc[0]
    >>> ax = wellspec.pl.knockdown(result, edge["target"], edge["predictor"])
    """
    if direction not in ("forward", "reverse"):
        raise InputError("direction must be 'forward' or 'reverse'.")
    edge, sketch = _edge(result, target, predictor)
    knocked, measured = (predictor, target) if direction == "forward" else (target, predictor)
    series = sketch[direction]
    if series is None:
        raise InputError(f"No cells have {knocked} knocked down, so there is no {direction} comparison.")
    labels = f"controls\nn = {edge['n_controls']:,}", f"{plain(knocked)} knockdown\nn = {edge[f'n_{direction}']:,}"
    boxes = [
        dict(zip(("whislo", "q1", "med", "q3", "whishi"), quantiles, strict=True)) | {"label": label}
        for quantiles, label in zip(unpack(series).reshape(2, 5), labels, strict=True)
    ]
    ax = axes_or_new(ax)
    ax.bxp(boxes, showfliers=False, widths=0.5, medianprops={"color": "black", "linewidth": 2})
    ax.set_ylabel(f"{plain(measured)}\n({expression_scale(result.summary)})")
    ax.set_title(f"Mann-Whitney p = {edge[f'{direction}_p']:.2g}", fontsize="medium")
    return ax


def selection_counts(result: Result, target: str, *, ax: Axes | None = None) -> Axes:
    """In how many half samples the residual depended on each predictor.

    Examples
    --------
    >>> target = result.edges.dropna(subset="selected_count")["target"].iloc[0]
    >>> ax = wellspec.pl.selection_counts(result, target)
    """
    edges, ax = _edges_of(result, target), axes_or_new(ax, (5.5, 3))
    labels = [f"{plain(row.predictor)}\n{words(row.verdict)}, effect {row.effect:.2f}" for row in edges.itertuples()]
    ax.barh(
        labels,
        edges["selected_count"].to_numpy(float, na_value=np.nan),
        color=list(edges["verdict"].map(VERDICT_COLOURS)),
    )
    ax.set(xlim=(0, int(edges["n_fits"].iloc[0])), xlabel="Half samples with dependence", title=plain(target))
    return ax


def network(result: Result, gene: str, *, ax: Axes | None = None) -> Axes:
    """The edges between a gene and its predictors, with arrows from predictor to target.

    Examples
    --------
    >>> ax = wellspec.pl.network(result, result.edges["target"].iloc[0])
    """
    others = list(_edges_of(result, gene)["predictor"])
    angles = np.pi + 2 * np.pi * np.arange(len(others)) / len(others)
    place = {gene: (0.0, 0.0)} | {name: (np.cos(a), np.sin(a)) for name, a in zip(others, angles, strict=True)}
    ax = axes_or_new(ax, (5, 4))
    boxes = {name: gene_box(ax, name, where).get_bbox_patch() for name, where in place.items()}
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
