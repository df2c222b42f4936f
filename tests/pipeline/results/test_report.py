import shutil
import tarfile
from contextlib import contextmanager
from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import wellspec
from helpers import ROOT, require
from wellspec._cli import main
from wellspec._results.report import render_report

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def browser():
    require(shutil.which("chromium"), "chromium on the PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@contextmanager
def opened(browser, path, address="", width=1280):
    page, problems = browser.new_page(viewport={"width": width, "height": 720}), []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error))
    page.on("request", lambda request: request.url.startswith(path.as_uri()) or problems.append(request.url))
    page.goto(path.as_uri() + address)
    yield page
    page.close()
    assert not problems


def column(page, title):
    position = page.locator("#table th").all_inner_texts().index(title) + 1
    return page.locator(f"#table td:nth-child({position})").all_inner_texts()


def test_the_report_answers_at_once_and_works_from_the_keyboard(browser, finished):
    edges = wellspec.load(finished).edges
    with opened(browser, finished / "report.html") as page:
        headlines = [headline.bounding_box() for headline in page.locator(".answers .headline").all()]
        assert len(headlines) == 5
        assert max(box["y"] + box["height"] for box in headlines) < 720
        assert "8 of 8 genes" in page.locator("#screened").inner_text()
        page.get_by_role("button", name="Effect").press("Enter")
        shown = [abs(float(value)) for value in column(page, "Effect")]
        assert shown == pytest.approx(sorted(edges["effect"].abs(), reverse=True)[:15], rel=0.06)
        page.select_option("#verdict", verdict := edges["verdict"][0])
        assert len(column(page, "Target")) == min((edges["verdict"] == verdict).sum(), 15)
        page.select_option("#verdict", "")
        page.locator("#search").press_sequentially((gene := edges["target"][0]).lower())
        own = edges[edges["target"] == gene]
        assert len(column(page, "Target")) == 2 * len(own)
        page.locator("#table").get_by_role("link", name=gene).first.press("Enter")
        expect(page.locator("#gene")).to_be_focused()
        assert page.locator("#predictors figure").count() == 4 * len(own)
        page.locator("#gene").get_by_role("link", name=f"Show {own['predictor'][0]}").press("Enter")
        expect(page.locator("#gene-name")).to_have_text(own["predictor"][0])


def saved_table(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save as CSV").click()
    return pd.read_csv(download.value.path(), keep_default_na=False)


def test_it_opens_on_a_confirmed_edge_and_saves_what_is_filtered(browser, realistic, realistic_folder):
    edges = realistic.edges.set_index(["predictor", "target"])
    with opened(browser, realistic_folder / "report.html") as page:
        first = tuple(page.locator("#predictors h3").first.inner_text().split(" → "))
        assert edges.loc[first, "knockdown_verdict"] == "confirmed"
        page.locator("#answer-3 a[data-evidence=contradicted]").click()
        saved = saved_table(page).set_index(["predictor", "target"])
    expected = edges[edges["knockdown_verdict"] == "contradicted"]
    assert sorted(saved.index) == sorted(expected.index)
    np.testing.assert_allclose(saved["observed_log2fc"], expected.loc[saved.index, "observed_log2fc"], rtol=0.005)


def test_the_first_screen_is_short_and_no_table_is_cut_off(browser, realistic_folder):
    with opened(browser, realistic_folder / "report.html", width=1400) as page:
        assert len(page.locator("#overview .answers").inner_text().split()) < 450
        assert "Sham check" in page.locator("#checks").inner_text()
        hidden = page.locator("#perturbation-table .scroll").evaluate("table => table.scrollWidth - table.clientWidth")
        assert hidden == 0


def test_a_link_opens_a_genes_page_on_a_narrow_screen(browser, realistic, realistic_folder):
    gene = realistic.perturbations.sort_values("genes_moved")["perturbation"].iloc[-1]
    effects, q = realistic.effects.to_df(), realistic.effects.to_df("q")
    moved = effects.loc[gene][q.loc[gene] <= 0.05].drop(gene, errors="ignore")
    largest = moved.abs().nlargest(10).index.tolist()
    with opened(browser, realistic_folder / "report.html", f"#gene={gene}", width=390) as page:
        expect(page.locator("#gene-name")).to_be_in_viewport()
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert page.locator("#moves a").all_inner_texts() == largest
        page.locator("#moves a").first.click()
        expect(page.locator("#gene-name")).to_have_text(largest[0])
        assert gene in page.locator("#moved-by a").all_inner_texts()
        page.go_back()
        expect(page.locator("#gene-name")).to_have_text(gene)


def test_a_folder_of_the_first_release_has_a_working_page(browser, tmp_path):
    with tarfile.open(ROOT / "tests/stored/format-1.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    assert main(["report", str(tmp_path)]) == 0
    with opened(browser, tmp_path / "report.html") as page:
        assert "run the screen again" in page.locator("#answer-1").inner_text()
        assert len(column(page, "Target")) == 10
        assert page.locator("#predictors figure").count() >= 4
        assert "Poisson" not in page.locator("#methods").inner_text()


def test_names_stay_text(browser, small, screen, tmp_path):
    names = [
        "</script><img src=x onerror=alert(1)>",
        "<!--<script>",
        "__proto__",
        "{{7*7}}",
        "a&amp;b",
        '=1+1,"',
        "$x^$",
        "é\u2028",
    ]
    small.obs["perturbation"] = small.obs["perturbation"].cat.rename_categories(
        dict(zip(small.var_names, names, strict=True))
    )
    small.var_names = names
    result = screen(small, tmp_path, method="paper", min_detection=0)
    assert "Featured:" in repr(result)
    with opened(browser, tmp_path / "report.html") as page:
        assert page.locator("#gene-name").text_content() == result.summary["featured_target"]["gene"]
        saved = set(saved_table(page)["target"])
        assert "'=1+1,\"" in saved
        assert saved == set(pd.read_csv(tmp_path / "edges.csv")["target"])
        for name in names[:-1]:
            page.fill("#choice", name)
            page.press("#choice", "Enter")
            assert page.locator("#gene-name").text_content() == name
            page.reload()
            assert page.locator("#gene-name").text_content() == name
        assert page.locator("img").count() == 0


def test_a_run_with_no_edges_has_a_report(browser, small, screen, tmp_path):
    small.X[:, 0] = small.X[::-1, 0]
    result = screen(small, tmp_path, genes="G1,G2")
    assert result.edges.empty
    assert wellspec.load(tmp_path) == result
    with opened(browser, tmp_path / "report.html") as page:
        assert page.locator("#table [role=status]").inner_text() == "No edge matches."


def test_report_rebuilds_the_same_page(finished, tmp_path):
    out = shutil.copytree(finished, tmp_path / "out")
    (out / "report.html").unlink()
    assert main(["report", str(out)]) == 0
    assert (out / "report.html").read_text() == (finished / "report.html").read_text()


def genome_wide(result):
    """K562's 8,563 genes, with 2,000 perturbations that each move a tenth of them, and 40,000 edges."""
    generator = np.random.default_rng(0)
    names = [f"ENSG{at:011}" for at in range(8563)]
    edges = result.edges.sample(40_000, replace=True, random_state=0).reset_index(drop=True)
    sketches = [result.sketches[edge] for edge in zip(edges["target"], edges["predictor"], strict=True)]
    pairs = [(names[at], names[at - step]) for at in range(8000) for step in range(1, 6)]
    edges[["target", "predictor"]] = pairs
    edges["adjusted_for"] = ["|".join(names[at // 5 + at % 5 :][:4]) for at in range(len(edges))]
    targets = pd.concat([result.targets[result.targets["status"] == "assessed"][:1]] * len(names)).assign(gene=names)
    perturbations = result.perturbations.sample(2000, replace=True, random_state=0).assign(perturbation=names[:2000])
    noise = generator.random((2000, len(names)), np.float32)
    effects = anndata.AnnData(
        generator.standard_normal(noise.shape, np.float32),
        obs=perturbations.set_index("perturbation"),
        var=pd.DataFrame(index=names),
        layers={"se": noise, "q": noise / 2},
    )
    by_pair = dict(zip(pairs, sketches, strict=True))
    return replace(result, edges=edges, targets=targets, sketches=by_pair, perturbations=perturbations, effects=effects)


def test_a_genome_wide_screen_stays_under_25_megabytes(browser, finished, tmp_path):
    path = tmp_path / "report.html"
    assert path.write_bytes(render_report(genome_wide(wellspec.load(finished))).encode()) < 25e6
    with opened(browser, path) as page:
        assert page.locator("#table [role=status]").inner_text() == "1 to 15 of 40,000"
        assert page.locator("#predictors figure").count() == 20
        assert page.locator("#moved-by a").count() == 10
