"""Add new results to those already stored, without ever mixing settings."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.log import logger
from vrmle._core.stats.fdr import benjamini_hochberg
from vrmle._data import entries, keys
from vrmle._data.update import Update


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            return not _differences(a, b)
        return bool(np.array_equal(a, b))

    return [name for name in sorted(old.keys() | new.keys()) if not same(old.get(name), new.get(name))]


def rank_genes(table: pd.DataFrame) -> pd.DataFrame:
    """Add the columns that depend on all tested genes together."""
    table = table.assign(pval_adj=benjamini_hochberg(table["pval"].to_numpy()))
    return table.assign(rank=table["score"].sort_index().rank(ascending=False, method="first"))


def _merge(old: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame:
    """New values win. Columns that only the old rows have, such as a screen's p-values, are kept."""
    if old is None:
        return new
    merged = pd.concat([old.drop(index=new.index, errors="ignore"), new.join(old[old.columns.difference(new.columns)])])
    return merged[list(dict.fromkeys([*old.columns, *new.columns]))]


def _forget_surfaces(bins: AnnData, update: Update, key: str, genes: pd.Index) -> bool:
    """Whether there were any."""
    names = (keys.surface_column(key, gene, part) for gene in genes for part in keys.COMPONENTS)
    columns = [name for name in names if name in bins.obs]
    layers = [name for part in keys.COMPONENTS if (name := keys.prefixed(key, part)) in bins.layers]
    update.obs |= dict.fromkeys(columns)
    update.layers |= dict.fromkeys(layers)
    return bool(columns or layers)


def record(
    bins: AnnData, update: Update, key: str, settings: dict[str, Any], table: pd.DataFrame, **parts: Any
) -> None:
    """Put ``table`` and the further ``parts`` (by gene) into ``update``. Call it before adding new surfaces."""
    entry = entries.read_entry(bins, key)
    if entry:
        old = entry["results"]
        changed = _differences(entries.storable(entry["settings"]), entries.storable(settings))
        again = old.index.intersection(table.index)
        if not changed and not np.allclose(old.loc[again, "elbo"], table.loc[again, "elbo"], 1e-6, equal_nan=True):
            changed = ["expression values"]
        if changed:
            had_surfaces = _forget_surfaces(bins, update, key, old.index)
            what = ", ".join(changed).replace("bins_digest", "bins, covariates or graph")
            message = f"Replacing the results in uns[{key!r}], which were made with other settings ({what})."
            loses = len(again) < len(old) or ("pval" in old and "pval" not in table)
            if loses or (had_surfaces and "beta" not in parts):
                warnings.warn(f"{message} Pass key_added= to keep both.", stacklevel=3)
            else:
                logger.info(message)
            entry = {}

    table = _merge(entry.get("results"), table)
    if "pval" in table:
        table = rank_genes(table)
    for name, part in parts.items():
        if name == "per_sample":
            before = entry.get(name)
            if before is not None:
                part = pd.concat([before[~before["gene"].isin(part["gene"])], part])
            entry[name], table = _count_samples(part, table)
        else:
            entry[name] = entry.get(name, {}) | part if isinstance(part, dict) else _merge(entry.get(name), part)
    update.uns[key] = entry | {"settings": settings, "results": table}
    in_var = entries.portable(table).reindex(bins.var_names.astype(object))
    in_var["status"] = pd.Categorical(in_var["status"], pd.Index(sorted(set(table["status"])), dtype=object))
    update.var |= {
        keys.prefixed(key, name): in_var[name].to_numpy() if name in in_var else None for name in keys.VAR_COLUMNS
    }
    update.var[keys.prefixed(key, "status")] = in_var["status"].array


def _count_samples(per_sample: pd.DataFrame, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rank within each sample, and note in the pooled table how many samples find each gene."""
    samples = [
        rank_genes(part.set_index("gene")) for _, part in per_sample.groupby("sample", sort=False, observed=True)
    ]
    ranked = pd.concat(samples)
    found = (ranked["pval_adj"] < 0.05).groupby(level=0).sum()
    return ranked.rename_axis("gene").reset_index(), table.assign(n_samples_significant=found.astype(float))
