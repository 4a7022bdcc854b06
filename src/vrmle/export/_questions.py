"""The report's sections on regions, distances and changes within cell types, and the outlines on its maps."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data.keeping.drawings import drawn_columns, outlines
from vrmle._data.reading.questions import REST
from vrmle.export._analysis import Analysis
from vrmle.export._tables import numbers, texts

#: The leading rows that are kept for each region or type, and in all.
_ROWS_A_GROUP, _ROWS = 500, 6000
#: The title, the words below it, and the way in which the page shows each column that a table may have.
_COLUMNS = {
    "cell_type": ("Cell type", "", "text"),
    "group": ("Region", "", "text"),
    "condition": ("Condition", "", "text"),
    "verdict": ("Verdict", "its own, or leaked in", "text"),
    "source": ("Source", "of a leak", "text"),
    "log2_fold": ("Change", "", "fold"),
    "log2_fold_local": ("At the border", "the change that was tested", "fold"),
    "log2_share_change": ("Change in share", "", "fold"),
    "half_distance": ("Half way at", "where half the change is done", "number"),
    "fdr": ("FDR", f"a finding if under {FDR_LEVEL}", "p"),
}


def sections(analysis: Analysis) -> list[dict[str, Any]]:
    """Each with its words and its table."""
    return [_section(analysis, name, table, analysis.asked[name]) for name, table in analysis.questions.items()]


def _section(analysis: Analysis, name: str, table: pd.DataFrame, entry: dict[str, Any]) -> dict[str, Any]:
    made, noun, question = entry["settings"], analysis.kind.noun, name.partition("-")[0]
    table = table.assign(
        fdr=table.get("pval_share_adj", table["pval_adj"]), place=analysis.genes.index.get_indexer(table["gene"])
    )
    table = table[table["fdr"].notna() & (table["place"] >= 0)]
    is_found = table["verdict"] == "changed" if "verdict" in table else table["fdr"] < FDR_LEVEL
    n_found = table.loc[is_found, "gene"].nunique()
    if "verdict" in table:
        table = table[table["verdict"] != "not_changed"].sort_values("verdict", kind="stable")
    by = [column for column in ("group", "cell_type") if column in table]
    table = (table.groupby(by, observed=True).head(_ROWS_A_GROUP) if by else table)[:_ROWS]

    if question == "regions":
        against = "the rest" if made["reference"] == REST else made["reference"]
        title, link = "What differs in each region", "Regions"
        about = (
            f"Each region is compared with {against}, allowing for each {noun}'s own patchiness. Regions that were "
            "found by clustering these counts make the test circular."
        )
    elif question == "gradient":
        title, link = f"What changes with {made['along'].replace('_', ' ')}", "Distance"
        about = f"The change is the far end over the near end. Choose a {noun} to see its profile."
    else:
        title, link, about = (
            "What changes between conditions",
            "Conditions",
            f"Subjects are compared with those of {made['conditions'][0]}.",
        )
    if "verdict" in table:
        title, link = f"{title}, within a cell type", f"{link} by type"
        about = (
            f"{about.replace(f' Choose a {noun} to see its profile.', '')} A change that the neighbours' transcripts "
            "could explain is called spillover."
        )
    found = {"id": name, "title": f"{title}?", "link": link, "about": about, "genes": table["place"].tolist()}
    found["finding"] = f"{n_found:,} {noun}{' changes' if n_found == 1 else 's change'} at an FDR of {FDR_LEVEL:.0%}."
    found["columns"] = [
        {
            "title": heading,
            "about": below,
            "kind": kind,
            "values": texts(table[column]) if kind == "text" else numbers(table[column]),
        }
        for column, (heading, below, kind) in _COLUMNS.items()
        if column in table
    ]
    if name == "gradient" and "verdict" not in table and len(table):
        places = np.asarray(entry["places"])[table.index[0]]
        profiles = np.asarray(entry["profile"])[table.index][:, np.isfinite(places)]
        found |= {
            "along": made["along"],
            "places": numbers(places[np.isfinite(places)]),
            "profiles": list(map(numbers, profiles)),
        }
    return found


def drawn(analysis: Analysis) -> list[dict[str, Any]]:
    """The outlines of the regions that were tested, or else of those that were drawn, from each sample's corner."""
    bins, layout = analysis.bins, analysis.problem.layout
    tested = [analysis.asked["regions"]["settings"]["groupby"]] if "regions" in analysis.asked else []
    found = []
    for name in tested or [name for name in drawn_columns(bins) if name in bins.obs]:
        for (label, sample), area in outlines(bins, layout, name).items():
            corner = layout.xy[layout.members[sample]].min(axis=0)
            rings = shapely.get_rings(shapely.get_parts(area.simplify(layout.spacing / 10)))
            rounded = [
                np.round((shapely.get_coordinates(ring) - corner) / layout.spacing, 2).tolist() for ring in rings
            ]
            found.append({"name": label, "sample": sample, "rings": rounded, "unit": layout.spacing})
    return found
