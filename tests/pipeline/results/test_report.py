import shutil
from contextlib import contextmanager

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import wellspec
from helpers import require
from wellspec._cli import main
from wellspec._results.report import render_report


@pytest.fixture(scope="module")
def browser():
    require(shutil.which("chromium"), "chromium on the PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@contextmanager
def opened(browser, path):
    page, problems = browser.new_page(viewport={"width": 1280, "height": 720}), []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error))
    page.on("request", lambda request: request.url == path.as_uri() or problems.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert not problems


def column(page, title):
    position = page.locator("#table th").all_inner_texts().index(title) + 1
    return page.locator(f"#table td:nth-child({position})").all_inner_texts()


def test_the_report_answers_at_once_and_works_from_the_keyboard(browser, finished):
    edges = wellspec.load(finished).edges
    with opened(browser, finished / "report.html") as page:
        box = page.locator(".meaning").bounding_box()
        assert box["y"] + box["height"] < 720
        assert "8 of 8 genes" in page.locator(".cards").inner_text()
        page.get_by_role("button", name="Effect").press("Enter")
        shown = [abs(float(value)) for value in column(page, "Effect")]
        assert shown == pytest.approx(sorted(edges["effect"].abs(), reverse=True)[:15], rel=0.06)
        page.select_option("#verdict", verdict := edges["verdict"][0])
        assert len(column(page, "Target")) == min((edges["verdict"] == verdict).sum(), 15)
        page.select_option("#verdict", "")
        page.locator("#search").press_sequentially((gene := edges["target"][0]).lower())
        own = edges[edges["target"] == gene]
        assert len(column(page, "Target")) == 2 * len(own)
        page.locator("#table").get_by_role("button", name=gene).first.press("Enter")
        assert page.locator("#predictors figure").count() == 4 * len(own)
        page.get_by_role("button", name=f"Show {own['predictor'][0]}").press("Enter")
        assert page.locator("#gene-name").inner_text() == own["predictor"][0]


def test_names_stay_text(browser, small, screen, tmp_path):
    names = [
        "</script><img src=x onerror=alert(1)>",
        "<!--<script>",
        "__proto__",
        "{{7*7}}",
        "a&amp;b",
        '"',
        "$x^$",
        "é\u2028",
    ]
    small.obs["perturbation"] = small.obs["perturbation"].cat.rename_categories(
        dict(zip(small.var_names, names, strict=True))
    )
    small.var_names = names
    screen(small, tmp_path, method="paper", min_detection=0)
    with opened(browser, tmp_path / "report.html") as page:
        for name in names[:-1]:
            page.fill("#choice", name)
            page.press("#choice", "Enter")
            assert page.locator("#gene-name").text_content() == name
        assert page.locator("img").count() == 0


def test_a_run_with_no_edges_has_a_report(browser, small, screen, tmp_path):
    small.X[:, 0] = small.X[::-1, 0]
    result = screen(small, tmp_path, genes="G1,G2")
    assert result.edges.empty
    assert wellspec.load(tmp_path) == result
    with opened(browser, tmp_path / "report.html") as page:
        assert page.locator("#shown").inner_text() == "No edge matches."


def test_report_rebuilds_the_same_page(finished, tmp_path):
    out = shutil.copytree(finished, tmp_path / "out")
    (out / "report.html").unlink()
    assert main(["report", str(out)]) == 0
    assert (out / "report.html").read_text() == (finished / "report.html").read_text()


def genome_wide(finished):
    """8,000 targets with five predictors each, the most that the calibrated method keeps."""
    result = wellspec.load(finished)
    names = [f"ENSG{at:011}" for at in range(8000)]
    edges = result.edges.sample(40_000, replace=True, random_state=0).reset_index(drop=True)
    sketches = [result.sketches[edge] for edge in zip(edges["target"], edges["predictor"], strict=True)]
    pairs = [(names[at], names[at - step]) for at in range(8000) for step in range(1, 6)]
    edges[["target", "predictor"]], edges["adjusted_for"] = pairs, "|".join(names[:4])
    targets = pd.concat([result.targets[result.targets["status"] == "assessed"][:1]] * 8000).assign(gene=names)
    result.summary["featured_target"]["gene"] = names[0]
    return wellspec.Result(edges, targets, result.blankets, result.summary, dict(zip(pairs, sketches, strict=True)))


def test_eight_thousand_targets_stay_under_25_megabytes(browser, finished, tmp_path):
    path = tmp_path / "report.html"
    assert path.write_bytes(render_report(genome_wide(finished)).encode()) < 25e6
    with opened(browser, path) as page:
        assert page.locator("#shown").inner_text() == "1 to 15 of 40,000"
        assert page.locator("#predictors figure").count() == 20
