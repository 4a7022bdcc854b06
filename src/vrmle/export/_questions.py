"""The report's sections on regions, distances and changes within cell types, and the outlines on its maps."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data.reading.questions import REST
from vrmle.export._analysis import Analysis
from vrmle.export._tables import numbers, texts

#: The leading rows that are kept for each region or type, and in all.
_ROWS_A_GROUP = 500
_ROWS = 6000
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
    return [_section(analysis, name, table, analysis.asked[name].entry) for name, table in analysis.questions.items()]


def _section(analysis: Analysis, name: str, table: pd.DataFrame, entry: dict[str, Any]) -> dict[str, Any]:
    table = table.assign(
        fdr=table.get("pval_share_adj", table["pval_adj"]), place=analysis.genes.index.get_indexer(table["gene"])
    )
    table = table[table["fdr"].notna() & (table["place"] >= 0)]
    is_within = "verdict" in table
    noun = analysis.kind.noun
    n_found = table.loc[table["verdict"] == "changed" if is_within else table["fdr"] < FDR_LEVEL, "gene"].nunique()
    if is_within:
        table = table[table["verdict"] != "not_changed"].sort_values("verdict", kind="stable")
    by = [column for column in ("group", "cell_type") if column in table]
    shown = (table.groupby(by, observed=True).head(_ROWS_A_GROUP) if by else table)[:_ROWS]

    title, link, about = _wording(name.partition("-")[0], entry["settings"], noun)
    profiles = _profiles(entry, shown) if name == "gradient" and not is_within and len(shown) else {}
    if profiles:
        about += f" Choose a {noun} to see its profile."
    if is_within:
        title = f"{title}, within a cell type"
        link = f"{link} by type"
        about += " A change that the neighbours' transcripts could explain is called spillover."
    if len(shown) < len(table):
        about += f" The table has the leading {len(shown):,} of {len(table):,} rows."
    columns = [
        {
            "title": heading,
            "about": below,
            "kind": kind,
            "values": (texts if kind == "text" else numbers)(shown[column]),
        }
        for column, (heading, below, kind) in _COLUMNS.items()
        if column in shown
    ]
    return profiles | {
        "id": name,
        "title": f"{title}?",
        "link": link,
        "finding": f"{n_found:,} {noun}{' changes' if n_found == 1 else 's change'} at an FDR of {FDR_LEVEL:.0%}.",
        "about": about,
        "genes": shown["place"].tolist(),
        "columns": columns,
    }


def _wording(question: str, settings: dict[str, Any], noun: str) -> tuple[str, str, str]:
    """A section's title, its name in the menu, and what it does."""
    if question == "regions":
        against = "the rest" if settings["reference"] == REST else settings["reference"]
        about = (
            f"Each region is compared with {against}, allowing for each {noun}'s own patchiness. Regions that were "
            "found by clustering these counts make the test circular."
        )
        return "What differs in each region", "Regions", about
    if question == "gradient":
        about = "The change is the far end over the near end."
        return f"What changes with {settings['along'].replace('_', ' ')}", "Distance", about
    about = f"Subjects are compared with those of {settings['conditions'][0]}."
    return "What changes between conditions", "Conditions", about


def _profiles(entry: dict[str, Any], shown: pd.DataFrame) -> dict[str, Any]:
    places = np.asarray(entry["places"])[shown.index[0]]
    profiles = np.asarray(entry["profile"])[shown.index][:, np.isfinite(places)]
    return {
        "along": entry["settings"]["along"],
        "places": numbers(places[np.isfinite(places)]),
        "profiles": list(map(numbers, profiles)),
    }


def drawn(analysis: Analysis) -> list[dict[str, Any]]:
    """The regions' outlines, from each sample's corner."""
    layout = analysis.problem.layout
    found = []
    for (label, sample), area in analysis.outlines:
        corner = layout.xy[layout.members[sample]].min(axis=0)
        rings = shapely.get_rings(shapely.get_parts(area.simplify(layout.spacing / 10)))
        rounded = [np.round((shapely.get_coordinates(ring) - corner) / layout.spacing, 2).tolist() for ring in rings]
        found.append({"name": label, "sample": sample, "rings": rounded, "unit": layout.spacing})
    return found
