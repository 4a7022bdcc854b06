"""Bring an entry of an earlier format up to date as it is read. The AnnData itself changes only when it is written."""

from typing import Any

FORMAT_VERSION = 2


def upgrade(entry: dict[str, Any]) -> dict[str, Any]:
    if entry["format_version"] == 1:
        entry = _from_format_1(entry)
    return entry


def _from_format_1(entry: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no stamps, which provenance reads as "unrecorded". Its digest covers the design written out."""
    if "settings" in entry:
        entry["digest_is_dense"] = True
    return entry | {"format_version": 2}
