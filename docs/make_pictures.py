"""Draws the manual's pictures from real runs. It needs scanpy, playwright, and chromium on the PATH.

python docs/make_pictures.py --papalexi DIR   # a finished run, made as papalexi.md says
python docs/make_pictures.py --tutorial DIR   # runs the tutorial there, or resumes it
"""

import argparse
import contextlib
import io
import re
import shlex
import shutil
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from PIL import Image, ImageOps
from playwright.sync_api import sync_playwright

import wellspec
from wellspec._cli import main as command_line

DOCS = Path(__file__).resolve().parent
DOTS_PER_INCH = 110
MOST_BYTES = 120_000
MARGIN = 10  # in pixels
REPORT_WIDTH = 1240  # the widest that the report's layout grows
#: The figures that the tutorial's code opens, in order. The manual does not show those named None.
TUTORIAL_FIGURES = ["knockdown", "scorecard", "clusters", None, "programs", None]


def save(name, png):
    """In full colour if that is small enough, and else in 256 colours."""
    path = DOCS / f"{name}.png"
    picture = ImageOps.expand(Image.open(io.BytesIO(png)).convert("RGB"), MARGIN, "white")
    for candidate in picture, picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE):
        candidate.save(path, optimize=True)
        if path.stat().st_size <= MOST_BYTES:
            return
    raise SystemExit(f"{path.name} is over {MOST_BYTES:,} bytes.")


def save_figure(name, figure):
    png = io.BytesIO()
    figure.savefig(png, dpi=DOTS_PER_INCH, bbox_inches="tight")
    pyplot.close(figure)
    save(name, png.getvalue())


def save_parts_of_report(run, selectors, gene):
    """`selectors` has a part of the page for each picture. The page is opened on `gene`."""
    command_line(["report", str(run)])
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": REPORT_WIDTH, "height": 900})
        page.goto(f"{(run / 'report.html').as_uri()}#gene={gene}")
        for name, selector in selectors.items():
            save(name, page.locator(selector).first.screenshot())


def draw_papalexi(run):
    result = wellspec.load(run)
    save_figure("papalexi-effects", wellspec.pl.heat_map(result, genes=40).figure)
    save_figure("papalexi-network", wellspec.pl.knockdown_network(result).figure)
    save_figure("papalexi-edges", wellspec.pl.predicted_observed(result).figure)
    save_figure("papalexi-scorecard", wellspec.pl.scorecard(result).figure)
    save_figure("papalexi-programs", wellspec.pl.programs(result).figure)
    parts = {"report": ".answers", "papalexi-guides": "#guides", "papalexi-checks": "#checks"}
    save_parts_of_report(run, parts, gene="JAK2")


def run_tutorial():
    """Returns the names that its Python code defines."""
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        if language == "sh":
            for line in code.splitlines():
                command_line(shlex.split(line)[1:])
    return names


def direction_figure(result, truth):
    """The strongest true edge that is well-specified while its reverse is not."""
    edges = result.edges.set_index(["predictor", "target"])
    called = edges[edges["verdict"] == "well_specified"].sort_values("effect", key=abs, ascending=False)
    is_true = truth.varp["true_edges"].toarray()
    place = truth.var_names.get_loc
    cause, effect = next(
        (cause, effect)
        for cause, effect in called.index
        if is_true[place(cause), place(effect)] and edges["verdict"].get((effect, cause)) == "not_well_specified"
    )
    figure, axes = pyplot.subplots(2, 2, figsize=(8, 6), layout="constrained")
    for (fit, scatter), (predictor, target) in zip(axes.T, [(cause, effect), (effect, cause)], strict=True):
        wellspec.pl.effect(result, target, predictor, ax=fit)
        fit.set_title(f"{predictor} → {target}: {fit.get_title()}", fontsize="medium")
        wellspec.pl.residuals(result, target, predictor, ax=scatter)
        scatter.get_legend().remove()
        scatter.set_title("What the curve leaves over", fontsize="medium")
    return figure


def counterfactual_figure(x, y, what_if):
    figure, ax = pyplot.subplots(figsize=(4.5, 3.3))
    ax.scatter(x[:500, 1], y[:500], s=6, color="#767676", label="observed")
    ax.scatter(x[:500, 1], what_if.values[:500], s=6, color="#0072b2", label="had the first predictor been 0.5")
    ax.set(xlabel="Second predictor", ylabel="y")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    return figure


def draw_direction(folder):
    """From the plain simulation, in which the eye can see more of what the test does."""
    adata = wellspec.simulate()
    result = wellspec.screen(adata, out=folder / "plain", workers=1)
    save_figure("direction", direction_figure(result, adata))


def draw_tutorial(folder):
    folder.mkdir(exist_ok=True)
    with contextlib.chdir(folder):
        names = run_tutorial()
    for name, number in zip(TUTORIAL_FIGURES, pyplot.get_fignums(), strict=True):
        if name is not None:
            save_figure(f"tutorial-{name}", pyplot.figure(number))
    # The tutorial ends this folder on a stricter level, and its text describes the first run.
    command_line(["run", str(folder / "cells.h5ad"), "--out", str(folder / "screen")])
    result = wellspec.load(folder / "screen")
    save_figure("tutorial-network", wellspec.pl.knockdown_network(result).figure)
    save_figure("tutorial-counterfactual", counterfactual_figure(names["x"], names["y"], names["what_if"]))
    strongest = result.perturbations.sort_values("genes_moved")["perturbation"].iloc[-1]
    parts = {"tutorial-report": ".answers", "tutorial-gene": "#gene-panels"}
    save_parts_of_report(folder / "screen", parts, gene=strongest)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--papalexi", type=Path, metavar="DIR")
    parser.add_argument("--tutorial", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    matplotlib.use("Agg")
    if arguments.papalexi:
        draw_papalexi(arguments.papalexi.resolve())
    if arguments.tutorial:
        draw_tutorial(arguments.tutorial.resolve())
        draw_direction(arguments.tutorial.resolve())
