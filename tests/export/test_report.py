"""The report in a real browser."""

import re
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest
from builders import log_normalised, patchy, totals, with_genes

import vrmle as vr
from vrmle.export import _maps

HOSTILE = [
    "</script><script>window.owned=1</script>",
    '<img src=x onerror="window.owned=1">',
    "a&b 'c' 100%",
    "<!--{{ 7 }}",
]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    cells = vr.datasets.simulate_tissue(6000, 30, n_programs=2, n_niche_genes=1, spillover=0.1, rng=0)
    names = dict(zip(["ProgramA1", "ProgramA2", "Niche1", "Flat1"], HOSTILE, strict=True))
    cells = with_genes(cells, empty=np.zeros(6000))
    cells.var_names = [names.get(name, name) for name in cells.var_names]
    cells.obs["cell_type"] = cells.obs["cell_type"].cat.rename_categories({"Immune": HOSTILE[1]})
    bins = vr.pp.bin_cells(cells, 40)
    return bins, vr.export.report(bins, tmp_path_factory.mktemp("report") / "page.html", cells=cells, title=HOSTILE[0])


def listed(page, column=2):
    return page.locator(f"#gene-table tbody td:nth-child({column})").all_text_contents()


def shows(page, gene):
    page.locator("#gene-name").filter(has_text=re.compile(f"^{re.escape(gene)}$".replace("/", r"\/"))).wait_for()


def test_it_runs_what_is_missing_and_lists_every_gene(visit, made):
    bins, path = made
    page = visit(path)
    assert listed(page) == list(vr.get.results(bins).index) and "vrmle_smooth" in bins.layers
    assert page.locator("#program-cards canvas").count() == bins.obsm["vrmle_programs"].shape[1] >= 2
    assert "6,000 cells" in page.text_content(".lead") and "40 µm" in page.text_content("#methods-text")


def test_search_sorting_and_choosing(visit, made):
    page, table = visit(made[1]), vr.get.results(made[0])
    page.fill("input[type=search]", " hotSPOT")
    assert sorted(listed(page)) == ["Hotspot1", "Hotspot2", "Hotspot3"]
    page.fill("input[type=search]", "")
    page.click("#gene-table th:has-text('Abundance')")
    assert listed(page)[0] == table["mean_count"].idxmax() and listed(page)[-1] == "empty"
    page.click("#gene-table th:has-text('Abundance')")
    assert listed(page)[0] == table["mean_count"].idxmin() and listed(page)[-1] == "empty"
    before = page.evaluate("document.querySelector('#gene-maps canvas').toDataURL()")
    page.click("#gene-table button:text-is('Gradient2')")
    shows(page, "Gradient2")
    assert page.url.endswith("#gene=Gradient2")
    assert page.evaluate("document.querySelector('#gene-maps canvas').toDataURL()") != before


def test_values_under_the_pointer_are_those_of_get_smooth(visit, made):
    bins, page = made[0], visit(made[1], "#gene=Domain1")
    expected, canvas = vr.get.smooth(bins, "Domain1")[["mean", "low", "high"]], page.locator("#gene-maps canvas").first
    xy, box = bins.obsm["spatial"], canvas.bounding_box()
    places = (xy - xy.min(axis=0) + 30) / (np.ptp(xy, axis=0) + 60) * [box["width"], box["height"]]
    full = np.flatnonzero(bins.obs["library_size"] > bins.obs["library_size"].median() / 5)
    for unit in np.random.default_rng(0).choice(full, 12):
        canvas.hover(position=dict(zip("xy", places[unit], strict=True)))
        text = page.text_content("#readout").replace(",", "")
        found = re.match(r"Smoothed (\S+) per 10000 \(95% interval (\S+) to (\S+)\).*\((\d+) of", text).groups()
        assert (np.abs(np.array(found[:3], float) - expected.iloc[unit]) <= expected.max() / 255).all()
        assert int(found[3]) == bins[unit, "Domain1"].X.sum()


@pytest.mark.parametrize("gene", [*HOSTILE, "empty"])
def test_names_are_text_and_the_address_opens_a_gene(visit, made, gene):
    page = visit(made[1], f"#gene={quote(gene)}")
    assert page.text_content("#gene-name") == gene and page.text_content("h1") == page.title() == HOSTILE[0]
    assert HOSTILE[1] in page.text_content("#type-cards") and page.locator("img").count() == 0
    page.evaluate("location.hash = '#gene=domain2'")
    shows(page, "Domain2")


def test_the_keyboard_the_overlay_and_a_narrow_window(visit, made):
    page = visit(made[1], width=360)
    for gene in ("Domain1", "Hotspot1"):
        page.fill("input[type=search]", gene)
        page.keyboard.press("Enter")
        shows(page, gene)
        page.press("#add-overlay", "Enter")
    page.locator("#overlay-genes button").nth(1).wait_for()
    assert page.locator("#overlay-maps canvas").count() == 1
    page.locator("#gene-maps canvas").first.press("ArrowRight")
    assert page.text_content("#readout").startswith("Smoothed")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_study_of_hexagons(visit, tmp_path):
    cells = vr.datasets.simulate_study(2, 1, n_cells=1200, n_genes=20, rng=0)
    cells.obs["sample"] = cells.obs["sample"].cat.rename_categories(HOSTILE)
    bins = vr.pp.bin_cells(cells, 40, shape="hex", library_key="sample")
    vr.tl.compare_conditions(bins, "condition", subject="subject")
    page = visit(vr.export.report(bins, tmp_path / "page.html"))
    assert page.locator("#gene-maps figcaption").all_text_contents() == HOSTILE * 2
    assert "too few" in page.text_content(".notices") and page.locator("#gene-subjects circle").count() == 4
    assert page.text_content("#condition-table tbody td") == vr.get.conditions(bins).index[0]


def test_large_work_has_approximate_maps_and_says_so(visit, tmp_path, monkeypatch):
    bins = vr.pp.bin_cells(vr.datasets.demo_tissue(), 25)
    for name, value in {
        "_ALL_BYTES": 0,
        "_LEADING_BYTES": 4 * bins.n_obs * 5,
        "_PAGE_BYTES": 0,
        "_LEAST_ROOM": 75 * 1200,
    }.items():
        monkeypatch.setattr(_maps, name, value)
    page = visit(vr.export.report(bins, tmp_path / "page.html"), "#gene=Hypoxia3")
    assert re.search(r"5 genes have exact maps.*other 75.*squares of [23] a side", page.text_content("#genes"))
    assert page.locator("#gene-maps h4").first.text_content() == "Smoothed (approximate)"
    vr.tl.smooth(bins, "Hypoxia3")
    drawn = page.evaluate("Array.from(shownMaps[0].values)")
    assert np.corrcoef(drawn, vr.get.smooth(bins, "Hypoxia3")["mean"])[0, 1] > 0.85


def test_a_gene_whose_pattern_no_other_shares_gets_the_finest_squares(tmp_path, monkeypatch):
    bins = vr.pp.bin_cells(vr.datasets.demo_tissue(), 25)
    x, y = bins.obsm["spatial"].T
    chequered = 1 + 0.5 * np.sign(np.sin(x / 40) * np.sin(y / 40))
    counts = bins.X.toarray()
    counts[:, -1] = np.random.default_rng(0).poisson(0.004 * counts.sum(axis=1) * chequered)
    bins.X = type(bins.X)(counts)
    limits = {"_ALL_BYTES": 0, "_LEADING_BYTES": 0, "_PAGE_BYTES": 0, "_LEAST_ROOM": 80 * 600, "_N_FINEST": 4}
    for name, value in limits.items():
        monkeypatch.setattr(_maps, name, value)
    bundles = []
    monkeypatch.setattr(_maps, "_bundles", recorded(_maps._bundles, bundles))
    vr.export.report(bins, tmp_path / "page.html")
    finest, *others = bundles
    assert vr.get.results(bins).loc[bins.var_names[-1], "rank"] > 4
    assert bins.n_vars - 1 in finest["columns"]
    assert finest["side"] < min(bundle["side"] for bundle in others)


def recorded(make, kept):
    def record(*arguments):
        made = make(*arguments)
        kept.extend(map(dict, made))
        return made

    return record


def test_warnings_from_binning_and_values_that_are_not_counts(visit, tmp_path):
    cells = patchy(n_genes=20)
    cells.obs["sample"], cells.obs["total"] = pd.Categorical(np.arange(2500) % 2), totals(cells)
    cells.X = log_normalised(cells)
    with pytest.warns(UserWarning, match="suggests 2 samples"):
        bins = vr.pp.bin_cells(cells, 50, normalized=True, library_size="total")
    notices = visit(vr.export.report(bins, tmp_path / "page.html")).text_content(".notices")
    assert "suggests 2 samples" in notices and "not counts" in notices


def test_programs_are_found_again_for_a_subset_of_the_genes(made, tmp_path):
    bins = made[0]
    left = bins[:, bins.var["vrmle_program"] != bins.var["vrmle_program"].dropna().iloc[0]].copy()
    vr.export.report(left, tmp_path / "page.html")
    assert vr.get.programs(left).index.isin(left.var_names).all()
    assert left.obsm["vrmle_programs"].shape[1] == bins.obsm["vrmle_programs"].shape[1] - 1


def test_mitochondrial_genes_start_folded_away_and_keep_their_ranks(bins, tmp_path, visit):
    vr.tl.screen(probe := bins.copy())
    first, second = vr.get.results(probe).index[:2]
    bins.var_names = ["MT-CO1" if name == first else name for name in bins.var_names]
    vr.export.report(bins, tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    row = page.locator("#gene-table tr[data-gene]").first
    assert row.inner_text().split()[:2] == ["2", second]
    page.check("#show-mitochondrial")
    assert row.inner_text().split()[0] == "1" and row.locator("abbr").inner_text() == "mito"


def test_a_studys_report_has_the_table_of_samples(two_samples, tmp_path, visit):
    bins = vr.pp.bin_cells(two_samples, 50, library_key="sample")
    vr.export.report(bins, tmp_path / "report.html")
    table = visit(tmp_path / "report.html").locator("table", has_text="Agreement")
    assert f"{vr.get.samples(bins).loc['left', 'agreement']:.2f}" in table.text_content()
