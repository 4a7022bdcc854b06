"""After any ordinary edit, a result equals a fresh run or names what changed. The report always equals a fresh run."""

import re
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import log_normalised
from scipy import sparse

import vrmle as vr


@pytest.fixture(scope="module")
def _study():
    cells = vr.datasets.simulate_study(2, 1, n_cells=700, n_genes=16, rng=0)
    cells.obs["type"] = pd.Categorical(np.random.default_rng(0).choice(["T", "B"], cells.n_obs))
    cells.obs["stain"] = np.random.default_rng(1).normal(size=cells.n_obs)
    return cells


def counts_of(data):
    return data.layers.get("counts", data.X)


def relabel(column, **names):
    def edit(data, rng):
        data.obs[column] = pd.Categorical(data.obs[column].astype(str).replace(names))

    return edit


def thin(data, rng):
    counts = counts_of(data)
    counts.data[:] = rng.binomial(counts.data.astype(int), 0.7)


def normalise(data, rng):
    if "counts" not in data.layers:
        data.layers["counts"], data.X = data.X.copy(), log_normalised(data)


def users_graph(data, rng):
    vr.pp.adjacency(data, kind="queen")
    graph = sparse.triu(data.obsp.pop("vrmle_edges").astype(float), format="csr")
    graph.data = rng.uniform(0.5, 2, graph.nnz)
    data.obsp["spatial_connectivities"] = graph + graph.T


def set_column(name, values):
    def edit(data, rng):
        data.obs[name] = values(data, rng)

    return edit


#: Each edit, and the words that must name it. ``None`` marks one that changes no result.
EDITS = {
    "rename units": (lambda data, rng: setattr(data, "obs_names", data.obs_names + "x"), None),
    "reorder": (lambda data, rng: data[rng.permutation(data.n_obs), rng.permutation(data.n_vars)].copy(), None),
    "normalise": (normalise, None),
    "drop units": (lambda data, rng: data[rng.random(data.n_obs) < 0.95].copy(), "dropped"),
    "rename genes": (lambda data, rng: setattr(data, "var_names", data.var_names + "x"), "renamed"),
    "thin": (thin, "counts"),
    "library": (
        set_column("library_size", lambda d, rng: counts_of(d).sum(axis=1).A1 * rng.uniform(1, 1.2, d.n_obs)),
        "library|counts",
    ),
    "covariate": (set_column("stain", lambda data, rng: rng.normal(size=data.n_obs)), "stain"),
    "queen": (lambda data, rng: vr.pp.adjacency(data, kind="queen"), "graph"),
    "user's graph": (users_graph, "graph"),
    "swap conditions": (relabel("condition", control="treated", treated="control"), "condition"),
    "swap types": (relabel("type", T="B", B="T"), "type"),
}
ON_CELLS = [name for name in EDITS if name not in ("queen", "user's graph")]


def places(data):
    return {"layer": "counts" if "counts" in data.layers else None, "library_key": "sample"}


#: Each step with settings of its own, and the table that it gives.
STEPS = {
    "screen": (
        lambda data: vr.tl.screen(data, response="rate", extra="stain", **places(data)),
        lambda data: vr.get.results(data)["sigma2_u"],
    ),
    "programs": (
        lambda data: vr.tl.programs(data, min_genes=2, resolution=0.2, **places(data)),
        lambda data: vr.get.programs(data)["fit"],
    ),
    "conditions": (
        lambda data: vr.tl.compare_conditions(
            data, "condition", subject="subject", reference="control", **places(data)
        ),
        lambda data: vr.get.conditions(data)["log2_change"],
    ),
    "within": (
        lambda data: vr.tl.screen_within(data, "type", bin_size=50, **places(data)),
        lambda data: vr.get.within(data).set_index(["group", "gene"])["score"],
    ),
}


def heard(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments), " ".join(str(each.message) for each in caught)


def afresh(data, steps):
    fresh = data.copy()
    for key in [key for key in fresh.uns if key.startswith("vrmle") and key != "vrmle_setup"]:
        del fresh.uns[key]
    for step in steps:
        heard(STEPS[step][0], fresh)
    return {step: STEPS[step][1](fresh) for step in steps}


def same(a, b):
    a, b = a.sort_index(), b.sort_index()
    return list(a.index) == list(b.index) and np.allclose(a, b, rtol=1e-5, atol=1e-7, equal_nan=True)


def follow(data, steps, edits, rng):
    """Make the edits, now and then with a step between them, and check every table after each."""
    since = {step: [] for step in steps}
    for step in steps:
        heard(STEPS[step][0], data)
    for edit in edits:
        change, words = EDITS[edit]
        data = edited if (edited := change(data, rng)) is not None else data
        for step, expected in afresh(data, steps).items():
            since[step] += [words] if words else []
            found, said = heard(STEPS[step][1], data)
            assert same(found, expected) or (since[step] and re.search("|".join(since[step]), said)), (edit, step, said)
            assert since[step] or not said, (edit, step, said)
        if rng.random() < 0.3:
            for step in steps:
                heard(STEPS[step][0], data)
                since[step] = []
    return data


@pytest.mark.parametrize("seed", range(len(EDITS)))
def test_tables_of_bins_and_their_report(_study, tmp_path, seed):
    rng, steps = np.random.default_rng(seed), ["screen", "programs", "conditions"]
    edits = [list(EDITS)[seed], *rng.choice(list(EDITS), 2)]
    bins = follow(vr.pp.bin_cells(_study, 40, library_key="sample"), steps, edits, rng)
    expected = afresh(bins, steps)
    heard(vr.export.report, bins, tmp_path / "report.html")
    for step in steps:
        assert same(STEPS[step][1](bins), expected[step]), (edits, step)


@pytest.mark.parametrize("seed", range(len(ON_CELLS)))
def test_tables_of_cells(_study, seed):
    rng = np.random.default_rng(seed)
    follow(_study.copy(), ["within"], [ON_CELLS[seed], rng.choice(ON_CELLS)], rng)


@pytest.mark.parametrize("edit", ["thin", "library", "queen", "user's graph"])
def test_maps_name_what_changed_even_after_bins_are_renamed(bins, edit):
    vr.tl.smooth(bins, "Domain1")
    vr.tl.fit(bins, "Domain1")
    bins.obs_names = bins.obs_names + "x"
    EDITS[edit][0](bins, np.random.default_rng(0))
    for read in (vr.get.smooth, vr.get.surface, vr.get.coefficients):
        with pytest.warns(UserWarning, match=EDITS[edit][1]):
            read(bins, "Domain1")


def test_programs_name_a_screen_with_other_covariates(screened):
    vr.tl.programs(screened)
    vr.tl.screen(screened, composition="cell_type")
    with pytest.warns(UserWarning, match="other covariates"):
        vr.get.programs(screened)


def test_a_step_runs_again_on_its_own_genes_under_their_new_names(bins, tmp_path):
    vr.tl.screen(bins, bins.var_names[:12])
    vr.tl.programs(bins, bins.var_names[:9], min_genes=2)
    bins.var_names = bins.var_names.str.upper()
    vr.export.report(bins, tmp_path / "report.html")
    assert set(vr.get.results(bins).index) == set(bins.var_names[:12])
    assert set(bins.uns["vrmle_programs"]["genes"].index) == set(bins.var_names[:9])


def test_maps_that_are_replaced_by_fewer_are_announced(bins):
    vr.tl.smooth(bins, ["Domain1", "Flat1"])
    with pytest.warns(UserWarning, match=r"borrow.*removed"):
        vr.tl.smooth(bins, "Flat2", borrow=False)


@pytest.mark.parametrize("merge", ["same", "first", "unique"])
def test_what_concatenation_leaves_of_an_entry_is_no_result(two_samples, merge):
    parts = {name: vr.pp.bin_cells(two_samples[two_samples.obs["sample"] == name], 50) for name in ("left", "right")}
    fresh = ad.concat(parts, label="sample", index_unique="-")
    for part in parts.values():
        vr.tl.programs(part)
        vr.tl.smooth(part, "Flat1")
    both = ad.concat(parts, label="sample", index_unique="-", uns_merge=merge)
    for data in (fresh, both):
        vr.tl.programs(data, library_key="sample")
        vr.tl.smooth(data, "Flat1")
    assert same(vr.get.results(both)["score"], vr.get.results(fresh)["score"])


def test_explorer_brings_programs_up_to_date_and_refuses_repeated_ids(tmp_path):
    cells = vr.datasets.simulate_tissue(4000, 40, n_programs=2, rng=0)
    bins = vr.pp.bin_cells(cells, 40)
    vr.tl.programs(bins)
    bins.var_names = bins.var_names.str.upper()
    del bins.obsm["vrmle_programs"]
    with pytest.raises(KeyError, match="programs again"):
        vr.pl.programs(bins)
    assert "PROGRAMA1" in set(pd.read_csv(vr.export.xenium_explorer(bins, cells, tmp_path)[1])["gene"])
    cells.obs["cell_id"] = np.arange(cells.n_obs) // 2
    with pytest.raises(ValueError, match="ids are repeated"):
        vr.export.xenium_explorer(bins, cells, tmp_path)
