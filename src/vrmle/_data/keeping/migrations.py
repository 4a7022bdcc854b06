"""Bring an entry of an earlier format up to date as it is read. The AnnData itself changes only when it is written."""

from typing import Any

import pandas as pd

FORMAT_VERSION = 4


def upgrade(entry: dict[str, Any]) -> dict[str, Any]:
    if entry["format_version"] == 1:
        entry = _from_format_1(entry)
    if entry["format_version"] == 2:
        entry = _from_format_2(entry)
    if entry["format_version"] == 3:
        entry = _from_format_3(entry)
    return entry


def _from_format_1(entry: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no stamps, which provenance reads as "unrecorded". Its digest covers the design written out."""
    if "settings" in entry:
        entry["digest_is_dense"] = True
    return entry | {"format_version": 2}


def _from_format_2(entry: dict[str, Any]) -> dict[str, Any]:
    """Its stamps lack the later fingerprints, which are then not compared. Its reference is the first condition."""
    settings = entry.get("settings", {})
    if "graph" in settings:  # the count of edges, whose place the stamp has taken
        entry["settings"] = settings = {name: value for name, value in settings.items() if name != "graph"}
    if "conditions" in settings:
        entry["settings"] = {"reference": settings["conditions"][0]} | settings
    return entry | {"format_version": 3}


def _from_format_3(entry: dict[str, Any]) -> dict[str, Any]:
    """Its programs have no measure of firmness. Its settings name no measure, which means the library."""
    genes = entry.get("genes")
    if isinstance(genes, pd.DataFrame) and "program" in genes:
        entry["genes"] = genes.assign(firmness=float("nan"))
    return entry | {"format_version": 4}
