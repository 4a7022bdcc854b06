"""Add further genes to stored results, and work out again what depends on all genes together."""

from typing import Any

import pandas as pd

from vrmle._core.stats.fdr import FDR_LEVEL, benjamini_hochberg


def merged(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """The parts of an entry with those of a later run. ``old`` may be empty."""
    parts = dict(old)
    for name, part in new.items():
        if isinstance(part, dict):
            parts[name] = old.get(name, {}) | part
        elif name == "per_sample":
            parts[name] = _ranked_in_each_sample(old.get(name), part)
        else:
            parts[name] = _by_gene(old.get(name), part)
    if "pval" in parts["results"]:
        parts["results"] = _ranked(parts["results"])
    if "per_sample" in new:
        rows = parts["per_sample"]
        n_found = (rows["pval_adj"] < FDR_LEVEL).groupby(rows["gene"]).sum()
        parts["results"] = parts["results"].assign(n_samples_significant=n_found.astype(float))
    return parts


def _by_gene(old: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame:
    """New values win. Columns that only the old rows have, such as a screen's p-values, are kept."""
    if old is None:
        return new
    others = old.drop(index=new.index, errors="ignore")
    again = new.join(old[old.columns.difference(new.columns)])
    columns = list(dict.fromkeys([*old.columns, *new.columns]))
    return pd.concat([others, again])[columns]


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Genes of one score go in the order of their names."""
    rank = table["score"].sort_index().rank(ascending=False, method="first")
    return table.assign(pval_adj=benjamini_hochberg(table["pval"].to_numpy()), rank=rank)


def _ranked_in_each_sample(old: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame:
    rows = new if old is None else pd.concat([old[~old["gene"].isin(new["gene"])], new])
    samples = [_ranked(part.set_index("gene")) for _, part in rows.groupby("sample", sort=False, observed=True)]
    return pd.concat(samples).rename_axis("gene").reset_index()
