"""Store the results of a screen or a fit, without ever mixing settings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.linalg.columns import Columns
from vrmle._core.stats.fdr import FDR_LEVEL, benjamini_hochberg
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.fingerprints import digest
from vrmle._data.keeping.provenance import Reads, Sources
from vrmle._data.keeping.steps import SCREEN, set_aside
from vrmle._data.keeping.update import Update


@dataclass(frozen=True)
class Origin:
    """How a result was made."""

    choices: dict[str, Any]
    sources: Sources
    reads: Reads
    design: Columns
    adjacency: sparse.csr_matrix

    def settings(self, dense: bool = False) -> dict[str, Any]:
        """What a result depends on, apart from the gene's own values. ``dense`` gives format 1's digest."""
        graph, design = self.adjacency.sorted_indices(), self.design.dense() if dense else self.design.values.T
        model = digest(design, graph.data, graph.indices, graph.indptr)
        return self.choices | {"n_units": len(design), "bins_digest": model}


def record(update: Update, key: str, origin: Origin, table: pd.DataFrame, **parts: Any) -> None:
    """Put ``table`` and the further ``parts`` (by gene) into ``update``. Call it before adding new surfaces."""
    bins = origin.sources.adata
    entry = _entry_to_extend(update, key, origin, table, adds_surfaces="beta" in parts)
    table = _merge(entry.get("results"), table)
    if "pval" in table:
        table = rank_genes(table)
    if "per_sample" in parts:
        entry["per_sample"], table = _with_samples(entry.get("per_sample"), parts.pop("per_sample"), table)
    for name, part in parts.items():
        entry[name] = entry.get(name, {}) | part if isinstance(part, dict) else _merge(entry.get(name), part)
    made = {"settings": origin.settings(), "stamp": origin.sources.stamp(origin.reads), "digest_is_dense": None}
    update.uns[key] = entry | made | {"results": table}
    _copy_to_var(bins, update, key, table)


def _entry_to_extend(
    update: Update, key: str, origin: Origin, table: pd.DataFrame, adds_surfaces: bool
) -> dict[str, Any]:
    """The stored entry if it was made as this result was. Otherwise it is set aside, and an empty one is returned."""
    bins = origin.sources.adata
    entry = entries.read_entry(bins, key)
    if "results" not in entry:
        if any(isinstance(part, pd.DataFrame) for part in entry.values()) and "method" not in entry.get("settings", {}):
            raise ValueError(f"uns[{key!r}] holds the results of another step. Pass another key_added.")
        return {}
    old = entry["results"]
    again = old.index.intersection(table.index)
    reason = SCREEN.why_not(entry, origin.sources, origin.settings(entry.get("digest_is_dense", False)))
    # Entries of format 1 have no stamp, and only the genes that were run again can speak for them.
    if not reason and np.allclose(old.loc[again, "elbo"], table.loc[again, "elbo"], 1e-6, equal_nan=True):
        return entry
    had_surfaces = _forget_surfaces(bins, update, key, old.index)
    fewer = not set(origin.sources.follow(entry.get("stamp", {}), old.index)) <= set(table.index)
    loses = fewer or ("pval" in old and "pval" not in table) or (had_surfaces and not adds_surfaces)
    set_aside(update, key, entry, reason or "the expression values have changed", loud=loses)
    return {}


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


def _copy_to_var(bins: AnnData, update: Update, key: str, table: pd.DataFrame) -> None:
    in_var = entries.portable(table).reindex(bins.var_names.astype(object))
    for name in keys.VAR_COLUMNS:
        update.var[keys.prefixed(key, name)] = in_var[name].to_numpy() if name in in_var else None
    statuses = pd.Index(sorted(set(table["status"])), dtype=object)
    update.var[keys.prefixed(key, "status")] = pd.Categorical(in_var["status"], statuses)


def _with_samples(
    old: pd.DataFrame | None, new: pd.DataFrame, table: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rank within each sample, and note in the pooled table how many samples find each gene."""
    per_sample = new if old is None else pd.concat([old[~old["gene"].isin(new["gene"])], new])
    samples = [
        rank_genes(part.set_index("gene")) for _, part in per_sample.groupby("sample", sort=False, observed=True)
    ]
    ranked = pd.concat(samples)
    found = (ranked["pval_adj"] < FDR_LEVEL).groupby(level=0).sum()
    return ranked.rename_axis("gene").reset_index(), table.assign(n_samples_significant=found.astype(float))


def read_surfaces(bins: AnnData, key: str, entry: dict[str, Any], gene: str) -> dict[str, np.ndarray] | None:
    """A gene's surfaces from obs or the layers, if this entry's fit stored them. Columns alone prove nothing."""
    if "beta" not in entry or gene not in entry["beta"].index:
        return None
    if all(keys.prefixed(key, part) in bins.layers for part in keys.COMPONENTS):
        index = bins.var_names.get_loc(gene)
        return {part: np.asarray(bins.layers[keys.prefixed(key, part)][:, index]) for part in keys.COMPONENTS}
    columns = {part: keys.surface_column(key, gene, part) for part in keys.COMPONENTS}
    if all(column in bins.obs for column in columns.values()):
        return {part: np.asarray(bins.obs[column]) for part, column in columns.items()}
    return None
