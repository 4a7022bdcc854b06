"""Surfaces, and what is read from them."""

import numpy as np
import pytest
import twins
from builders import assert_same_results, with_genes
from numpy.testing import assert_allclose

import vrmle as vr
from vrmle._core.icar import factors, methods

PARTS = ("observed", "fixed", "random", "random_sd", "fitted")


def on_arrays(bins, y, **options):
    return vr.fit_icar(y, bins.obsm["vrmle_design"], bins.obsp["spatial_connectivities"], **options)


@pytest.mark.parametrize("keep_factors", [True, False])
@pytest.mark.parametrize("response", ["log1p", "rate"])
def test_all_genes_match_dense_fits(bins, monkeypatch, response, keep_factors):
    if not keep_factors:
        monkeypatch.setattr(factors, "FACTOR_BYTES", 1)
    bins = with_genes(
        bins,
        smooth=(bins.obs["n_cells"] if response == "log1p" else bins.obs["library_size"]) * bins.obs["grid_row"] ** 2,
    )
    vr.pp.adjacency(bins, islands="separate")
    vr.tl.fit(bins, response=response)
    values, weights = twins.response(bins, response)
    status = vr.get.results(bins)["status"]
    dense = methods.estimator(
        "reml", bins.obsp["spatial_connectivities"], bins.obsm["vrmle_design"].to_numpy(), weights
    )
    assert (status == "ok").sum() > 16 and status.nunique() == 3  # interpolated fits, and both boundaries
    for g, gene in enumerate(bins.var_names):
        fit = dense(values[:, g])
        expected = [values[:, g], fit.fitted - fit.u, fit.u, fit.u_sd, fit.fitted]
        assert_allclose([bins.layers[f"vrmle_{part}"][:, g] for part in PARTS], expected, atol=1e-6)
        assert_allclose(vr.get.coefficients(bins, gene).T, [fit.beta, fit.beta_se], atol=1e-6)


@pytest.mark.parametrize("method", methods.METHODS)
def test_every_method_is_that_of_the_arrays(cells, method):
    bins = vr.pp.bin_cells(cells, 70)
    bins = with_genes(bins, zero=np.zeros(bins.n_obs))
    vr.tl.fit(bins, ["Flat2", "zero"], method=method)
    fit, table = on_arrays(bins, bins.obs["Flat2_observed"], method=method), vr.get.results(bins)
    assert table["status"].tolist() == [fit.status, "constant"] and bins.obs["zero_random"].isna().all()
    assert table.loc["Flat2", "elbo"] == pytest.approx(fit.elbo, abs=1e-3)
    assert_allclose(
        bins.obs[["Flat2_random", "Flat2_random_sd"]].T, [fit.u, fit.u_sd], atol=1e-2 if method == "lowrank" else 1e-6
    )


def test_a_failed_fit_gets_a_status(bins, monkeypatch):
    real, calls = methods.SPARSE_METHODS["cavi"], []

    def flaky(likelihood):
        calls.append(likelihood)
        return real(likelihood, max_iter=3) if len(calls) > 1 else np.linalg.cholesky([[-1]])

    monkeypatch.setitem(methods.SPARSE_METHODS, "cavi", flaky)
    vr.tl.fit(bins, ["Flat1", "Flat2"], method="cavi", n_jobs=1)
    assert vr.get.results(bins)["status"].to_dict() == {"Flat1": "failed", "Flat2": "not_converged"}


def test_a_fit_after_a_screen_adds_the_surfaces_given_on_demand(screened):
    before, surface = vr.get.results(screened), vr.get.surface(screened, "Hotspot1")
    coefficients = vr.get.coefficients(screened, "Hotspot1")
    vr.tl.fit(screened, ["Hotspot1", "Flat3"])
    assert_allclose(screened.obs[[f"Hotspot1_{part}" for part in PARTS]], surface[list(PARTS)], atol=1e-9)
    assert_allclose(vr.get.coefficients(screened, "Hotspot1"), coefficients, atol=1e-9)
    assert_same_results(vr.get.results(screened), before)


def test_surfaces_are_not_made_from_changed_data(screened):
    with pytest.raises(ValueError, match="have changed"):
        vr.get.surface(screened[5:], "Domain1")
    screened.X = screened.X[::-1]
    with pytest.raises(ValueError, match="have changed"):
        vr.get.surface(screened, "Domain1")


def test_diagnostics(screened):
    import scanpy as sc

    parts, found = vr.get.surface(screened, "Domain1"), vr.get.diagnostics(screened, "Domain1")
    design = screened.obsm["vrmle_design"].to_numpy()
    reduced = parts["observed"].to_numpy() - design @ np.linalg.lstsq(design, parts["observed"])[0]
    assert found["moran_reduced"] == pytest.approx(
        sc.metrics.morans_i(screened.obsp["spatial_connectivities"], reduced)
    )
    assert found["share_random"] == pytest.approx(parts["random"].var() / parts["fitted"].var())
    assert found["corr_fixed_random"] == pytest.approx(np.corrcoef(parts["fixed"], parts["random"])[0, 1])


@pytest.mark.parametrize("options", [{"bin_size": 40}, {"bin_size": 40, "shape": "hex"}, {"n_bins": 12}])
def test_cells_get_their_own_bins_surfaces(two_samples, options):
    bins = vr.pp.bin_cells(two_samples, library_key="sample", **options)
    vr.tl.fit(bins, "Domain1")
    cells = two_samples[::-1].copy()
    vr.tl.to_cells(bins, cells, "Domain1")
    again = vr.pp.bin_cells(cells, library_key="sample", **options)
    assert_allclose(again.obs["Domain1_random"], bins.obs["Domain1_random"], atol=1e-12)
    with pytest.warns(UserWarning, match="none of the bins"):
        vr.tl.to_cells(bins[1:], cells, "Domain1")
    assert cells.obs["Domain1_random"].isna().sum() == bins.obs["n_cells"].iloc[0]
