"""Known answers from nlme and from the paper's code."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import vrmle as vr
from vrmle._core.geometry.edges import lattice_edges
from vrmle._core.icar.graph import Graph
from vrmle._core.icar.holdout import errors, hold_out, predictor
from vrmle._core.stats.moran import morans_i

LATTICE = [("lattice", name) for name in ("draw0", "draw1", "heldout")]
INTERIOR = [*LATTICE, ("brain", "Cldn5"), ("brain", "Cd68")]
BOUNDARY = [("brain", name) for name in ("Slc17a7", "Gfap", "Pvalb")]


def graph_of(edges, n):
    upper = sparse.csr_matrix((np.ones(len(edges)), tuple(edges.T)), (n, n))
    return upper + upper.T


def fit_case(shared, case, response, method):
    table = pd.read_csv(shared / "reference" / f"{case}_input.csv")
    graph = graph_of(pd.read_csv(shared / "reference" / f"{case}_edges.csv").to_numpy(), len(table))
    design = np.column_stack([np.ones(len(table)), table.filter(regex="^x_")])
    return vr.fit_icar(table[f"y_{response}"], design, graph, method=method)


def assert_matches(shared, fit, case, response, source, tolerance):
    row = pd.read_csv(shared / "reference" / "estimates.csv", index_col=[0, 1, 2]).loc[case, response, source]
    expected = [row["sigma2_e"], row["sigma2_u"], *map(float, row["beta"].split())]
    assert_allclose([fit.sigma2_e, fit.sigma2_u, *fit.beta], expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", ["vrmle", "reml", "cavi"])
@pytest.mark.parametrize(("case", "response"), INTERIOR)
def test_interior_fits(shared, case, response, method):
    fit = fit_case(shared, case, response, method)
    posterior = pd.read_csv(shared / "reference" / f"{case}_posterior.csv")
    assert fit.status == "ok"
    assert_matches(shared, fit, case, response, "nlme_reml", 2e-4)
    assert_allclose(fit.u, posterior[f"u_{response}"], rtol=0, atol=2e-4)
    assert_allclose(fit.u_sd, posterior[f"sd_{response}"], rtol=0, atol=2e-4)


@pytest.mark.parametrize("method", ["vrmle", "reml"])
@pytest.mark.parametrize(("case", "response"), BOUNDARY)
def test_boundary_fits(shared, case, response, method):
    fit = fit_case(shared, case, response, method)
    assert (fit.status, fit.converged, fit.sigma2_e) == ("no_noise", True, 0)
    assert_matches(shared, fit, case, response, "nlme_reml", 2e-4)


@pytest.mark.parametrize("method", ["cavi", "ml"])
def test_methods_that_cannot_reach_the_boundary_say_so(shared, method):
    assert not fit_case(shared, "brain", "Gfap", method).converged


@pytest.mark.parametrize(("case", "response"), LATTICE)
def test_maximum_likelihood(shared, case, response):
    assert_matches(shared, fit_case(shared, case, response, "ml"), case, response, "paper_code_ml", 5e-3)


@pytest.fixture
def epcam(shared):
    table = pd.read_csv(shared / "reference" / "paper_epcam_40x40.csv")
    design = np.column_stack([np.ones(len(table)), table[["col", "row", "fixed"]]])
    return table, design, graph_of(lattice_edges(table[["col", "row"]].to_numpy(), "rook"), len(table))


def test_the_papers_epcam_surface(epcam):
    table, design, graph = epcam
    fit, z = vr.fit_icar(table["z"], design, graph), table["z"].to_numpy()
    assert (fit.sigma2_e, fit.sigma2_u) == (0, pytest.approx(0.672, abs=1e-3))
    assert np.corrcoef(fit.u, table["u"])[0, 1] == pytest.approx(0.97, abs=0.01)
    assert morans_i(z - design @ np.linalg.lstsq(design, z)[0], graph) == pytest.approx(0.677, abs=1e-3)


def test_the_papers_ablation(epcam):
    table, design, adjacency = epcam
    z, graph, rng, rmse = table["z"].to_numpy(), Graph(adjacency), np.random.default_rng(0), []
    for _ in range(10):
        test = hold_out(np.arange(len(z)), np.zeros(len(z), int), np.ones(len(z), bool), 0.2, rng)
        predictions = predictor("vrmle", graph, design, np.ones(len(z)), test)(z)
        rmse.append([errors(z[test], predictions[model])["rmse"] for model in ("full", "reduced")])
    full, reduced = np.mean(rmse, axis=0)
    assert full <= 0.454
    assert reduced == pytest.approx(0.77, abs=0.03)
