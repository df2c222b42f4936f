"""The plots of a whole screen, and of its perturbations."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator, PercentFormatter, StrMethodFormatter

from wellspec._results.moves import largest_moves, moved_pairs
from wellspec._results.plots import numbers
from wellspec._results.plots.axes import axes_or_new, gene_box, plain
from wellspec._results.plots.layout import NETWORK_EDGES, Layout, confirmed_layout, knockdown_layout
from wellspec._results.result import Result
from wellspec._results.wording import DOWN_COLOUR, KNOCKDOWN_COLOURS, UP_COLOUR, change_name, words
from wellspec.errors import InputError, suggestion
from wellspec_core.unstable import Array

_DIVERGING = LinearSegmentedColormap.from_list("change", [DOWN_COLOUR, "white", UP_COLOUR]).with_extremes(bad="#bbbbbb")
_MARKERS = {"undecided": ".", "contradicted": "x", "confirmed": "o"}  # in the order in which they are drawn
_INCHES_PER_TILE = 0.16
_INTERVAL_Z = 1.96
_LEAST_TICK_RATIO = 1.5  # on the scorecard's log axis; closer labels overlap
_BOX_MARGIN = 5  # in points, from a gene's name to just outside its box
_GROUPS_DRAWN, _MEMBERS_DRAWN = 5, 8


def _effects_of(result: Result) -> Any:
    if result.effects is None:
        raise InputError(
            "This run has no effects of perturbations to plot; screen a file with perturbed cells, or run the screen "
            "again if the folder is from an earlier wellspec."
        )
    return result.effects


def _check_positive(**sizes: int) -> None:
    for name, size in sizes.items():
        if size < 1:
            raise InputError(f"{name} must be at least 1, not {size}.")


def _sign_colour(change: float) -> str:
    return DOWN_COLOUR if change < 0 else UP_COLOUR


def _tiles(ax: Axes | None, table: pd.DataFrame, limit: float, meaning: str) -> Axes:
    rows, columns = table.shape
    ax = axes_or_new(ax, (2.5 + _INCHES_PER_TILE * columns, 1.8 + _INCHES_PER_TILE * rows))
    image = ax.imshow(table.to_numpy(), cmap=_DIVERGING, vmin=-limit, vmax=limit, aspect="auto")
    ax.set_xticks(range(columns), [plain(name) for name in table.columns], rotation=90, fontsize="x-small")
    ax.set_yticks(range(rows), [plain(name) for name in table.index], fontsize="x-small")
    ax.figure.colorbar(image, ax=ax, label=meaning, shrink=0.8)
    return ax


def heat_map(
    result: Result,
    *,
    perturbations: int = numbers.HEAT_MAP_PERTURBATIONS,
    genes: int = numbers.HEAT_MAP_GENES,
    ax: Axes | None = None,
) -> Axes:
    """The perturbations that move the most genes by the genes that they move the most, clustered; dots are q <= 0.05.

    Examples
    --------
    >>> ax = wellspec.pl.heat_map(result, perturbations=3, genes=4)
    >>> ax.images[0].get_array().shape
    (3, 4)
    """
    _check_positive(perturbations=perturbations, genes=genes)
    clustered = numbers.heat_map(_effects_of(result), perturbations, genes)
    table = pd.DataFrame(clustered.log2fc, clustered.perturbations, clustered.genes)
    ax = _tiles(ax, table, clustered.limit, change_name(result.summary))
    rows, columns = np.nonzero(clustered.is_moved)
    ax.scatter(columns, rows, s=3, color="black", linewidths=0)
    ax.set(xlabel="Gene", ylabel="Perturbation")
    return ax


def predicted_observed(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each target's change under its predictor's perturbation, against the least change that the controls predict.

    Examples
    --------
    >>> ax = wellspec.pl.predicted_observed(result)
    """
    _effects_of(result)
    judged = result.edges.dropna(subset=["predicted_log2fc", "observed_log2fc"])
    if judged.empty:
        raise InputError("No edge has a perturbation of its predictor, so there is nothing to compare.")
    ax = axes_or_new(ax, (4.5, 4))
    ax.axhline(0, color="#d5dae1", zorder=0)
    ax.axvline(0, color="#d5dae1", zorder=0)
    ax.axline((0, 0), slope=1, color="#888899", linestyle="--", linewidth=1)
    for verdict, marker in _MARKERS.items():
        edges = judged[judged["knockdown_verdict"] == verdict]
        changes = edges["predicted_log2fc"], edges["observed_log2fc"]
        ax.scatter(*changes, s=22, marker=marker, color=KNOCKDOWN_COLOURS[verdict], label=verdict)
    change = change_name(result.summary)
    ax.set(xlabel=f"{change} that the controls predict, at least", ylabel=f"{change} under the knockdown")
    ax.legend(frameon=False, fontsize="small")
    return ax


def scorecard(result: Result, *, ax: Axes | None = None) -> Axes:
    """Down the ranking, the share of edges that show an effect, beside matched pairs and the most correlated pairs.

    Examples
    --------
    >>> ax = wellspec.pl.scorecard(result)
    >>> ax.get_legend_handles_labels()[1]
    ['edges, with 95% intervals', 'matched pairs with no edge', 'most correlated pairs']
    """
    _effects_of(result)
    scores = result.summary["scorecard"]
    points = [] if scores is None else numbers.scorecard_curve(scores)
    if not points:
        raise InputError("No edge has a perturbation of its predictor, so there is nothing to score.")
    ax = axes_or_new(ax, (4.5, 4))
    sizes = [point.edges for point in points]
    ax.plot(sizes, [point.share for point in points], "o-", color="#0072b2", label="edges, with 95% intervals")
    ax.plot(sizes, [point.background for point in points], ".:", color="#767676", label="matched pairs with no edge")
    by_correlation = np.array([point.correlation for point in points], float)
    ax.plot(sizes, by_correlation, ".--", color="#b87a00", label="most correlated pairs")
    for point in points:
        if point.interval is not None:
            low, high = point.interval
            ax.vlines(point.edges, low, high, color="#0072b2", alpha=0.2, linewidth=6)
    ax.set(xscale="log", ylim=(-0.03, 1.03), xlabel="Best edges that can be tested", ylabel="Share that show an effect")
    apart = [size for size, following in pairwise(sizes) if following >= _LEAST_TICK_RATIO * size]
    ax.set_xticks([*apart, sizes[-1]])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def programs(result: Result, *, genes: int = 6, ax: Axes | None = None) -> Axes:
    """How the top `genes` of each shared program correlate with every program.

    Examples
    --------
    >>> ax = wellspec.pl.programs(result, genes=3)
    >>> ax.get_yticklabels()[0].get_text()
    'program 1'
    """
    _check_positive(genes=genes)
    if result.programs is None:
        raise InputError("This run has no shared programs; the calibrated method finds them, or takes --programs N.")
    loadings = result.programs.uns["loadings"]
    top_genes = [gene for name in loadings for gene in loadings[name].abs().nlargest(genes).index]
    table = loadings.loc[list(dict.fromkeys(top_genes))].T.rename(index=words)
    return _tiles(ax, table, float(table.abs().to_numpy().max()), "Correlation")


def confirmed_network(result: Result, *, edges: int = NETWORK_EDGES, ax: Axes | None = None) -> Axes:
    """The best supported `edges` that knockdowns confirm. Each shows a total effect, which need not be direct.

    Examples
    --------
    >>> ax = wellspec.pl.confirmed_network(result, edges=1)
    >>> ax.get_title()
    '1 of ... confirmed edges'
    """
    _check_positive(edges=edges)
    _effects_of(result)
    layout = confirmed_layout(result.edges, edges)
    if not layout.confirmed:
        raise InputError("No edge of this run is confirmed by a knockdown, so there is no network to draw.")
    return _arrows(ax, layout, "confirmed edges")


def knockdown_network(result: Result, *, edges: int = NETWORK_EDGES, ax: Axes | None = None) -> Axes:
    """The clearest direct effects, at most six of each gene. A module is one node.

    Direct means that no other perturbed and measured gene accounts for the effect. It does not mean binding.

    Examples
    --------
    >>> ax = wellspec.pl.knockdown_network(result, edges=1)
    >>> ax.get_title()
    '1 of ... arrows, for direct effects and modules'
    """
    _check_positive(edges=edges)
    _effects_of(result)
    layout = knockdown_layout(result.network, result.perturbations, edges)
    if not layout.confirmed:
        raise InputError("This run has no direct effect and no module, so there is no network to draw.")
    return _arrows(ax, layout, "arrows, for direct effects and modules")


def shared_responses(result: Result, *, ax: Axes | None = None) -> Axes:
    """The top genes of each module and shared response, under each of its perturbations.

    Examples
    --------
    >>> groups = result.summary["network"]["modules"] + result.summary["network"]["shared_responses"]
    >>> ax = wellspec.pl.shared_responses(result) if groups else None
    """
    effects, network = _effects_of(result), result.summary["network"]
    groups = [] if network is None else [*network["modules"], *network["shared_responses"]]
    if not groups:
        raise InputError("This run has no module and no shared response to draw.")
    shown = groups[:_GROUPS_DRAWN]
    rows = dict.fromkeys(name for group in shown for name in group["perturbations"][:_MEMBERS_DRAWN])
    genes = dict.fromkeys(gene for group in shown for gene in group["genes"])
    table = effects[list(rows), list(genes)].to_df()
    return _tiles(ax, table, float(table.abs().stack().quantile(0.95)), change_name(result.summary))


def _arrows(ax: Axes | None, layout: Layout, kind: str) -> Axes:
    last_column, last_row = np.max(list(layout.places.values()), axis=0)
    ax = axes_or_new(ax, (1.5 * (last_column + 1) + 0.5, 0.4 * last_row + 1.8))
    labels = {gene: gene_box(ax, gene, place) for gene, place in layout.places.items()}
    for edge in layout.edges.itertuples():
        start, end = layout.places[edge.predictor], layout.places[edge.target]
        tail, head = labels[edge.predictor], labels[edge.target]
        arrow = {
            "arrowstyle": "-|>",
            "color": _sign_colour(edge.observed_log2fc),
            "linewidth": 1 + min(abs(edge.observed_log2fc), 2),
        }
        if end[0] - start[0] == 1:
            # From end to end, a steep arrow stays clear of the genes above and below.
            arrow |= {"shrinkA": _BOX_MARGIN, "shrinkB": _BOX_MARGIN}
            ax.annotate("", (0, 0.5), (1, 0.5), xycoords=head, textcoords=tail, arrowprops=arrow, zorder=1)
        else:
            arrow |= {
                "connectionstyle": "arc3,rad=0.25",
                "patchA": tail.get_bbox_patch(),
                "patchB": head.get_bbox_patch(),
            }
            # Were it behind a gene that it passes, it would seem to start there.
            ax.annotate("", end, start, arrowprops=arrow, zorder=max(tail.zorder, head.zorder) + 1)
    keys = [
        Line2D([], [], color=DOWN_COLOUR, label="target falls"),
        Line2D([], [], color=UP_COLOUR, label="target rises"),
    ]
    ax.legend(handles=keys, loc="lower center", ncols=2, frameon=False, fontsize="small")
    ax.set(xlim=(-0.5, last_column + 0.5), ylim=(last_row + 1.8, -1))
    ax.set_title(f"{len(layout.edges):,} of {layout.confirmed:,} {kind}", fontsize="medium")
    ax.set_axis_off()
    return ax


def _place(name: str, names: pd.Index, kind: str) -> int:
    if name not in names:
        raise InputError(f"{name!r} is not a {kind} of this run{suggestion(name, names)}.")
    return int(names.get_loc(name))


def _bars(ax: Axes | None, result: Result, where: tuple[int | slice, int | slice], names: Array, most: int) -> Axes:
    """The largest changes in one row or column of the effects."""
    _check_positive(most=most)
    effects = result.effects
    is_moved = moved_pairs(effects)
    largest = largest_moves(effects.X[where], effects.layers["se"][where], is_moved[where], most=most)
    ax = axes_or_new(ax)
    colours = [_sign_colour(change) for change in largest.log2fc]
    rows = range(len(colours))
    ax.barh(rows, largest.log2fc, xerr=_INTERVAL_Z * largest.se, color=colours)
    ax.set_yticks(rows, [plain(name) for name in names[largest.places]])
    ax.invert_yaxis()
    change = change_name(result.summary)
    ax.set_xlabel(f"{change}, with 95% intervals\n({len(colours):,} of {largest.count:,} at q <= 0.05)")
    return ax


def moved_by(result: Result, gene: str, *, most: int = 10, ax: Axes | None = None) -> Axes:
    """The perturbations of other genes that move this gene the most.

    Examples
    --------
    >>> ax = wellspec.pl.moved_by(result, result.effects.var_names[0])
    """
    effects = _effects_of(result)
    column = _place(gene, effects.var_names, "screened gene")
    ax = _bars(ax, result, (slice(None), column), effects.obs_names.to_numpy(), most)
    ax.set_title(f"Perturbations that move {plain(gene)}", fontsize="medium")
    return ax


def moves(result: Result, perturbation: str, *, most: int = 10, ax: Axes | None = None) -> Axes:
    """The other genes that a perturbation moves the most.

    Examples
    --------
    >>> ax = wellspec.pl.moves(result, result.effects.obs_names[0])
    """
    effects = _effects_of(result)
    row = _place(perturbation, effects.obs_names, "perturbation")
    ax = _bars(ax, result, (row, slice(None)), effects.var_names.to_numpy(), most)
    ax.set_title(f"Genes that perturbing {plain(perturbation)} moves", fontsize="medium")
    return ax
