"""What every Matplotlib plot starts from."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.text import Text


def plain(name: str) -> str:
    """A dollar sign would start Matplotlib's mathematics."""
    return name.replace("$", r"\$")


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (4, 3.3)) -> Axes:
    """New axes have that size, in inches."""
    ax = ax or plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def gene_box(ax: Axes, name: str, place: tuple[float, float]) -> Text:
    """Write a gene into a network, in a box at which its arrows end."""
    box = {"boxstyle": "round", "fc": "#f1f3f6"}
    return ax.text(*place, plain(name), ha="center", va="center", bbox=box)
