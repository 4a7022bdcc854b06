"""The paper's analysis of one gene in real tissue."""

import pandas as pd
from anndata import AnnData

from vrmle import get, pp, tl
from vrmle._core.icar.dense import MAX_DENSE_UNITS
from vrmle._core.log import logger


def run(bins: AnnData, gene: str, seed: int, n_jobs: int | None) -> list[pd.DataFrame]:
    """Table 2 (methods), Table 3 (ablation) and the diagnostics. Fits ``gene`` in ``bins``.

    The paper gives no protocol for Table 2, so every method gets the five random splits of Table 3.
    """
    pp.covariates(bins)
    pp.adjacency(bins)
    tl.fit(bins, gene, n_jobs=n_jobs)
    if (status := get.results(bins).loc[gene, "status"]) in ("constant", "failed"):
        raise ValueError(f"{gene!r} has status {status!r}, so there is nothing to predict. Choose another gene.")
    methods = ["vrmle", "lowrank", "reml", "ml", "bayes"]
    if bins.n_obs > MAX_DENSE_UNITS:
        logger.info(f"Leaving out reml and ml, which take at most {MAX_DENSE_UNITS:,} bins.")
        methods = [method for method in methods if method not in ("reml", "ml")]

    def held_out(method: str, split: str) -> pd.DataFrame:
        table = tl.cross_validate(bins, gene, method=method, split=split, rng=seed, n_jobs=n_jobs)
        return table.drop(columns="gene")

    by_method = pd.concat({method: held_out(method, "random") for method in methods}, names=["method"])
    ablation = pd.concat({"random": by_method.loc["vrmle"], "blocks": held_out("vrmle", "blocks")}, names=["split"])
    return [
        by_method.query("model == 'full'").reset_index("method").drop(columns=["model", "mse", "mse_sd"]),
        ablation.reset_index("split"),
        get.diagnostics(bins, gene).rename_axis("quantity").reset_index(name="value"),
    ]
