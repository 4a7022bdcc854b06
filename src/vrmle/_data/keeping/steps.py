"""The table of steps, and the one way in which a step's result is stored, read and brought up to date."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.log import logger, warn
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Reads, Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import check_anndata
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.matrix import is_loaded
from vrmle._data.reading.places import Places


@dataclass(frozen=True)
class Step:
    #: The function in ``tl``, and what follows ``key_added`` in the name of its entry in uns.
    verb: str
    suffix: str
    #: The settings that the function takes back as keywords, beside the places.
    arguments: tuple[str, ...] = ()
    #: The part of the entry without which it is no result.
    table: str = "results"
    #: The rule in ``provenance`` by which a later step may stand on it.
    rule: str = "whole panel"
    #: Whether it also writes to obsm, under the name of its entry.
    in_obsm: bool = False

    def key(self, key: str) -> str:
        return keys.prefixed(key, self.suffix) if self.suffix else key

    def entry(self, adata: AnnData, key: str) -> dict[str, Any]:
        """As it is stored. It is empty if there is none, or only the parts that ``anndata.concat`` has left."""
        check_anndata(adata)
        entry = entries.read_entry(adata, self.key(key))
        return entry if self.table in entry else {}

    def read(self, adata: AnnData, key: str, use: str = "table") -> dict[str, Any]:
        """The entry, with a warning or an error if what it read has changed since."""
        entry, name = self.entry(adata, key), self.key(key)
        if not entry:
            raise KeyError(f"There are no results in uns[{name!r}]. Run vrmle.tl.{self.verb} first.")
        if use == "maps" and self.in_obsm and name not in adata.obsm:
            raise KeyError(f"The scores in obsm[{name!r}] are gone. Run vrmle.tl.{self.verb} again.")
        verdict = sources_of(adata, entry).judge(use, entry.get("stamp"))
        remedy = f"They describe the data as it was. Run vrmle.tl.{self.verb} again."
        verdict.enforce(f"the results in uns[{name!r}] were made,", remedy)
        return entry

    def store(
        self, update: Update, key: str, sources: Sources, reads: Reads, settings: dict[str, Any], **contents: Any
    ) -> None:
        """Put an entry into ``update``. One that was made in another way is set aside."""
        old = self.entry(sources.adata, key)
        if old and (reason := self.why_not(old, sources, settings)):
            set_aside(update, self.key(key), old, reason, loud=False)
        update.uns[self.key(key)] = contents | {"settings": settings, "stamp": sources.stamp(reads)}

    def why_not(self, entry: dict[str, Any], sources: Sources, settings: dict[str, Any]) -> str:
        """Why ``entry`` is not what these settings would give on these sources. Empty if it is."""
        if changed := differences(entry.get("settings", {}), settings):
            return f"they were made with other settings ({', '.join(changed)})"
        verdict = sources.judge(self.rule, entry.get("stamp"))
        return "" if verdict.usable else verdict.reason

    def ensure(
        self, adata: AnnData, key: str, run: Callable[..., Any], n_jobs: int | None, **asked: Any
    ) -> dict[str, Any]:
        """The stored entry if it is current. Otherwise ``run`` makes it again, with its stored settings.

        Keywords in ``asked`` take the place of those settings, unless they are ``None``.
        """
        entry, asked = self.entry(adata, key), {name: value for name, value in asked.items() if value is not None}
        made, sources = entry.get("settings", {}), sources_of(adata, entry, asked.get("layer"))
        stored = {name: made[name] for name in (*self.arguments, "library_key", "spatial_key") if name in made}
        call: dict[str, Any] = stored | asked | {"layer": sources.layer}

        reason = self.why_not(entry, sources, made | call | {"layer": made.get("layer")}) if entry else "it is missing"
        if not reason and self.in_obsm and self.key(key) not in adata.obsm:
            reason = f"obsm[{self.key(key)!r}] is gone"
        if reason:
            logger.info(f"Running tl.{self.verb}{f' again, since {reason}' if entry else ' first'}.")
            if call.get("genes") is not None:
                call["genes"] = sources.follow(entry.get("stamp", {}), call["genes"]) or None
            run(adata, key_added=key, n_jobs=n_jobs, **call)
        return self.entry(adata, key)


SCREEN = Step("screen", "", ("response", "design"), rule="gene by gene")
SMOOTH = Step("smooth", "smooth", ("borrow",), rule="gene by gene")
PROGRAMS = Step("programs", "programs", ("genes", "resolution", "min_genes"), table="genes", in_obsm=True)
WITHIN = Step("screen_within", "within", ("groupby", "groups", "bin_size", "min_cells"))
CONDITIONS = Step("compare_conditions", "conditions", ("condition", "subject", "reference", "covariates", "within"))
REGIONS = Step("compare_regions", "regions", ("groupby", "groups", "reference", "subject", "within"))
GRADIENT = Step("gradient", "gradient", ("along", "max_distance", "subject", "within"))
CALIBRATION = Step("calibration", "calibration", table="rates")
CROSS_VALIDATION = Step("cross_validate", "cross_validation", table="splits")


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The names of the settings that differ."""
    old, new = entries.storable(old), entries.storable(new)

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            return not differences(a, b)
        return bool(np.array_equal(a, b))

    return [name for name in sorted(old.keys() | new.keys()) if not same(old.get(name), new.get(name))]


def set_aside(update: Update, key: str, entry: dict[str, Any], reason: str, loud: bool) -> None:
    """Keep results that a new run is about to replace, and say so. Be ``loud`` if the new run has less."""
    update.uns[keys.replaced(key)] = entry
    reason = reason.replace("bins_digest", "bins, covariates or graph")
    message = f"Replacing the results in uns[{key!r}], since {reason}. They are now in uns[{keys.replaced(key)!r}]."
    if loud:
        warn(f"{message} Any maps of theirs are removed. Pass key_added= to keep both.")
    else:
        logger.info(message)


def sources_of(adata: AnnData, entry: dict[str, Any], layer: str | None = None) -> Sources:
    """What is now in the places that ``entry`` was made from. What is gone, or on disk, cannot be compared.

    Counts that have been moved to another layer, as before normalising, are followed there.
    """
    places, layout = Places(layer).or_else(Places.of(entry.get("settings", {}))), None
    with suppress(KeyError, ValueError), warnings.catch_warnings(action="ignore"):
        layout = read_layout(adata, places.library_key, places.spatial_key, inherit=False)

    def at(name: str | None) -> Sources:
        matrix = adata.layers.get(name) if name is not None else None if adata.isbacked else adata.X
        return Sources(adata, layout, name, with_counts=0 not in adata.shape and is_loaded(matrix))

    sources, stamp = at(places.layer), entry.get("stamp")
    gone = places.layer is not None and places.layer not in adata.layers
    if layer is None and stamp and stamp.get("raw") and (gone or not sources.may_hold_counts):
        for other in map(at, (*adata.layers, None)):
            if other.holds_counts_of(stamp):
                return other
    return sources


def places_of(adata: AnnData, entry: dict[str, Any]) -> Places:
    """Where to read the inputs of ``entry`` today."""
    return replace(Places.of(entry.get("settings", {})), layer=sources_of(adata, entry).layer)


def still_present(adata: AnnData, entry: dict[str, Any], genes: pd.Index | pd.Series) -> np.ndarray:
    """A mask of the ``genes`` that have not been dropped since. Renaming genes drops none."""
    present = np.asarray(genes.isin(adata.var_names))
    renamed = len(entry.get("stamp", {}).get("genes", ())) == adata.n_vars or not present.any()
    return present | renamed
