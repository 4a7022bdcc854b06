"""The report's tables, as JSON."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data import keys
from vrmle._data.reading.features import GENE, GENE_SET, is_mitochondrial
from vrmle._data.reading.fields import in_memory
from vrmle.export._analysis import Analysis

#: The significant rows of each cell type that are kept.
_ROWS_A_TYPE = 500


def numbers(values: Any) -> list[float | None]:
    """To three digits. JSON has no NaN."""
    return [float(f"{value:.3g}") if np.isfinite(value) else None for value in np.asarray(values, dtype=np.float64)]


def texts(values: pd.Series) -> list[str | None]:
    return [None if pd.isna(value) else str(value) for value in values]


def tables(analysis: Analysis) -> dict[str, Any]:
    """Other tables name a gene by its place in the table of genes."""
    genes = analysis.genes
    programs = analysis.programs
    types = analysis.types
    columns = {"strength": "spatial_cv", "low": "spatial_cv_low", "high": "spatial_cv_high", "abundance": "mean_count"}
    found = genes.reindex(columns=[*columns.values(), "pval_adj"])
    table: dict[str, Any] = {name: numbers(found[source]) for name, source in (columns | {"fdr": "pval_adj"}).items()}
    table |= {
        "name": [str(name) for name in genes.index],
        "rank": [None if np.isnan(rank) else int(rank) for rank in genes["rank"]],
    }
    about = in_memory(analysis.bins.var).reindex(genes.index)
    if analysis.kind is GENE_SET and "top_gene" in about:
        table["note"] = [
            f"{row.n_found} of its {row.n_genes} genes measured; {row.top_gene} has {row.top_share:.0%} of the counts"
            for row in about.itertuples()
        ]
    is_marked = pd.Series(is_mitochondrial(analysis.bins), analysis.bins.var_names)[genes.index]
    table["mitochondrial"] = np.flatnonzero(is_marked).tolist() if analysis.kind is GENE else []
    table["type"] = texts(types.main.reindex(genes.index)) if types is not None and len(types.main) else None
    listed = []
    if programs is not None:
        for name, members in programs.sort_values("rank").groupby("program", observed=False):
            places = genes.index.get_indexer(members.index)
            (firmness,) = numbers([members["firmness"].max()])
            listed.append(
                {"name": keys.original_name(name), "genes": places[places >= 0].tolist(), "firmness": firmness}
            )
    return {
        "level": FDR_LEVEL,
        "words": asdict(analysis.kind) | asdict(analysis.words),
        "genes": table,
        "programs": listed,
        "samples": _samples(analysis),
        "within": _within(analysis),
        "conditions": _conditions(analysis),
    }


def _samples(analysis: Analysis) -> list[dict[str, Any]]:
    """In the order in which they are drawn: by condition and subject, if those are known."""
    names = analysis.problem.layout.sample_names
    entry = analysis.conditions
    samples = [{"name": name, "number": number, "condition": None} for number, name in enumerate(names)]
    if not entry or not set(names) <= set(entry["sections"].index):
        return samples
    units = entry["sections"]["unit"][names].to_numpy()
    conditions = entry["subjects"]["condition"].astype(str).to_numpy()[units]
    order = np.lexsort((units, pd.Index(entry["settings"]["conditions"]).get_indexer(conditions)))
    return [samples[number] | {"condition": conditions[number]} for number in order]


def _within(analysis: Analysis) -> list[dict[str, Any]]:
    types = analysis.types
    if types is None or types.table is None or types.groups is None:
        return []
    table = types.table.assign(gene=analysis.genes.index.get_indexer(types.table["gene"]))
    table = table[(table["verdict"] != "not_spatial") & (table["gene"] >= 0)]
    found = []
    for name, about in types.groups.query("skipped == ''").sort_values("n_cells", ascending=False).iterrows():
        own, leaked = (
            table[(table["group"] == name) & (table["verdict"] == verdict)] for verdict in ("spatial", "spillover")
        )
        rows = {"own": own["gene"][:_ROWS_A_TYPE].tolist(), "leaked": leaked["gene"][:_ROWS_A_TYPE].tolist()}
        sizes = {"cells": int(about["n_cells"]), "nOwn": len(own), "nLeaked": len(leaked)}
        found.append({"name": str(name), "sources": texts(leaked["source"][:_ROWS_A_TYPE])} | rows | sizes)
    return found


def _conditions(analysis: Analysis) -> dict[str, Any] | None:
    entry = analysis.conditions
    if not entry:
        return None
    # Format 2 has no test of share.
    table = entry["results"].reindex(columns=entry["results"].columns.union(["pval_share_adj"]))
    table = table.dropna(subset=["pval", "pval_share_adj"], how="all").sort_values("pval")
    table = table.assign(gene=analysis.genes.index.get_indexer(table["gene"])).query("gene >= 0")
    columns = {
        "change": "log2_change",
        "low": "log2_change_low",
        "high": "log2_change_high",
        "share": "log2_share_change",
        "shareFdr": "pval_share_adj",
    }
    rows = {name: numbers(table[source]) for name, source in (columns | {"p": "pval", "fdr": "pval_adj"}).items()}
    return {
        "names": entry["settings"]["conditions"],
        "rows": rows | {"gene": table["gene"].tolist(), "condition": texts(table["condition"])},
        "subjects": {name: texts(entry["subjects"][name]) for name in ("subject", "condition")},
        "strengths": [numbers(row) for row in entry["strengths"].reindex(analysis.genes.index).to_numpy()],
    }
