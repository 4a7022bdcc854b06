"""A stored result: the one way to read it, to find its inputs again, and to ask whether it is current."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.log import tell
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Action, Sources, Verdict
from vrmle._data.keeping.slots import Slot
from vrmle._data.opening import Opener
from vrmle._data.reading.places import Places

#: The settings that name a column of obs.
_COLUMNS = ("groupby", "along", "condition", "subject", "within")


class Stored:
    """The result in one ``slot`` under a ``key``. It is false if there is none.

    Its inputs are looked for where they were, but in ``layer`` if one is given.
    """

    def __init__(self, opener: Opener, slot: Slot, key: str, layer: str | None = None) -> None:
        self.opener = opener
        self.data = opener.data
        self.slot = slot
        self.key = key
        self.name = slot.key(key)
        self._layer = layer
        entry = entries.read_entry(self.data, self.name)
        #: The parts that ``anndata.concat`` leaves of an entry are no result.
        self.entry = entry if slot.table in entry else {}
        self.stamp = self.entry.get("stamp", {})

    def __bool__(self) -> bool:
        return bool(self.entry)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """As they were given, but with today's names for the columns that have been renamed since."""
        settings = dict(self.entry.get("settings", {}))
        for name in settings.keys() & _COLUMNS:
            settings[name] = self._today(settings[name])
        if "covariates" in settings:
            settings["covariates"] = list(map(self._today, settings["covariates"]))
        if extra := settings.get("design", {}).get("extra"):
            settings["design"] = settings["design"] | {"extra": list(map(self._today, extra))}
        return settings

    def _today(self, column: str) -> str:
        return column if column in self.data.obs else self.sources.follow_column(self.stamp, column)

    @cached_property
    def sources(self) -> Sources:
        """What is now in the places that it was made from. Counts that were moved to a layer are followed there."""
        layer = self._layer or self._made_at.layer
        sources = self._sources_in(layer)
        is_gone = layer is not None and layer not in self.data.layers
        if self._layer is None and self.stamp.get("raw") and (is_gone or not sources.may_hold_counts):
            for other in map(self._sources_in, (*self.data.layers, None)):
                if other.holds_counts_of(self.stamp):
                    return other
        return sources

    @property
    def layout(self) -> Layout:
        return self.opener.layout(self.places)

    @property
    def _made_at(self) -> Places:
        return Places.of(self.entry.get("settings", {}))

    def _sources_in(self, layer: str | None) -> Sources:
        try:
            return self.opener.sources_exactly_at(replace(self._made_at, layer=layer))
        except (KeyError, ValueError):  # coordinates or samples that are gone cannot be compared
            return Sources(self.data, None, layer)

    @property
    def places(self) -> Places:
        """Where to read its inputs today."""
        return replace(self._made_at, layer=self.sources.layer) if self else Places(self._layer)

    def judge(
        self, use: str = "input", *, settings: dict[str, Any] | None = None, sources: Sources | None = None
    ) -> Verdict:
        """What to do with it for one of the uses in ``provenance``, or as the ``"input"`` of a later run.

        Pass the ``settings`` and the ``sources`` that are wanted, if they may be others than its own.
        """
        if not self:
            return Verdict(Action.REBUILD, "there are none")
        if settings is not None and (changed := _differences(self.settings, settings)):
            named = ", ".join(changed).replace("bins_digest", "bins, covariates or graph")
            return Verdict(Action.REBUILD, f"they were made with other settings ({named})")
        if use == "input":
            if self._lacks_scores:
                return Verdict(Action.REBUILD, f"obsm[{self.name!r}] is gone")
            use = "gene by gene" if self.slot.is_gene_by_gene else "whole panel"
        return (sources or self.sources).judge(use, self.stamp)

    @property
    def _lacks_scores(self) -> bool:
        return self.slot.in_obsm and self.name not in self.data.obsm

    def check(self, use: str = "table") -> None:
        """For those who show it: an error if it is missing, and a warning or an error if its inputs have changed."""
        again = f"Run vrmle.tl.{self.slot.verb} again."
        if not self:
            raise KeyError(f"There are no results in uns[{self.name!r}]. Run vrmle.tl.{self.slot.verb} first.")
        if use == "maps" and self._lacks_scores:
            raise KeyError(f"The scores in obsm[{self.name!r}] are gone. {again}")
        what = f"the results in uns[{self.name!r}] were made,"
        tell(self.judge(use).doubts(what, f"They describe the data as it was. {again}"))

    def maps(self, gene: str) -> np.ndarray | None:
        """A gene's maps as (parts, units), if this entry stored them. Columns of such names alone prove nothing."""
        data = self.data
        if self.slot.mapped_genes not in self.entry or gene not in self.entry[self.slot.mapped_genes].index:
            return None
        layers = [keys.prefixed(self.key, part) for part in self.slot.maps]
        if all(name in data.layers for name in layers):
            number = data.var_names.get_loc(gene)
            return np.array([np.asarray(data.layers[name][:, number]) for name in layers])
        columns = [keys.surface_column(self.key, gene, part) for part in self.slot.maps]
        if all(name in data.obs for name in columns):
            return np.array([np.asarray(data.obs[name]) for name in columns])
        return None

    def with_unit(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table says so if it is not about shares. A column outlives ``to_csv``."""
        relative_to = self.settings.get("design", {}).get("relative_to")
        return table if relative_to is None else table.assign(relative_to=relative_to)

    def still_present(self, genes: pd.Index | pd.Series) -> np.ndarray:
        """A mask of the ``genes`` that have not been dropped since. Renaming genes drops none."""
        present = np.asarray(genes.isin(self.data.var_names))
        are_renamed = len(self.stamp.get("genes", ())) == self.data.n_vars or not present.any()
        return present | are_renamed


def read_result(data: AnnData, slot: Slot, key: str, use: str = "table") -> Stored:
    """A result to show, once it has been checked."""
    stored = Stored(Opener(data), slot, key)
    stored.check(use)
    return stored


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The names of the settings that differ."""
    old = entries.storable(old)
    new = entries.storable(new)

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            return not _differences(a, b)
        return bool(np.array_equal(a, b))

    return [name for name in sorted(old.keys() | new.keys()) if not same(old.get(name), new.get(name))]
