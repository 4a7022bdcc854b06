"""The one way in which a step's answer is stored. One key never mixes settings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from vrmle._core.log import Doubt, Note, Notice
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.merging import merged
from vrmle._data.keeping.provenance import Reads, Sources
from vrmle._data.keeping.stored import Stored
from vrmle._data.keeping.update import Update


@dataclass(frozen=True)
class Answer:
    """What a step found."""

    #: The parts of its entry in uns.
    tables: dict[str, Any]
    notices: list[Notice] = field(default_factory=list)
    #: For each of the slot's maps, (genes, units). The genes are those of the table.
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    #: Whether the maps go to the layers, and not to obs. They must then be of all genes, in their order.
    in_layers: bool = False
    #: A table for obsm.
    scores: pd.DataFrame | None = None


@dataclass(frozen=True)
class Origin:
    """How an answer was made."""

    sources: Sources
    reads: Reads
    settings: dict[str, Any]
    #: For a fit of the paper's model, which may meet results of format 1.
    digest_of_format_1: Callable[[], str] | None = None


def store(update: Update, earlier: Stored, origin: Origin, answer: Answer) -> list[Notice]:
    """Put ``answer`` into ``update``, and return what the user should know of that.

    ``earlier`` results that were made in the same way are added to, gene by gene. Others are set aside.
    """
    slot = earlier.slot
    _check_is_free(earlier)
    tables = answer.tables
    notices = []
    reason = _why_replaced(earlier, origin, answer) if earlier else ""
    if reason:
        notices.append(_set_aside(update, earlier, origin, answer, reason))
    if slot.is_gene_by_gene:
        tables = merged({} if reason else earlier.entry, tables)

    made = {"settings": origin.settings, "stamp": origin.sources.stamp(origin.reads), "digest_is_dense": None}
    update.uns[earlier.name] = tables | made
    _copy_to_var(update, earlier, tables[slot.table])
    _put_maps(update, earlier.key, answer)
    if answer.scores is not None:
        update.obsm[earlier.name] = answer.scores
    return notices


def _check_is_free(earlier: Stored) -> None:
    """A screen's entry has the key itself for its name, which may be that of another step's entry."""
    if earlier or earlier.slot.suffix:
        return
    entry = entries.read_entry(earlier.data, earlier.name)
    if any(isinstance(part, pd.DataFrame) for part in entry.values()) and "method" not in entry.get("settings", {}):
        raise ValueError(f"uns[{earlier.name!r}] holds the results of another step. Pass another key_added.")


def _why_replaced(earlier: Stored, origin: Origin, answer: Answer) -> str:
    """Empty if the earlier result was made as this one was."""
    settings = origin.settings
    if earlier.entry.get("digest_is_dense") and origin.digest_of_format_1 is not None:
        settings = settings | {"bins_digest": origin.digest_of_format_1()}
    verdict = earlier.judge(settings=settings, sources=origin.sources)
    if not verdict.usable:
        return verdict.reason
    old = earlier.entry[earlier.slot.table]
    if "elbo" in old:
        # Entries of format 1 have no stamp, and only the genes that were run again can speak for them.
        new = answer.tables["results"]
        again = old.index.intersection(new.index)
        if not np.allclose(old.loc[again, "elbo"], new.loc[again, "elbo"], 1e-6, equal_nan=True):
            return "the expression values have changed"
    return ""


def _set_aside(update: Update, earlier: Stored, origin: Origin, answer: Answer, reason: str) -> Notice:
    """Move the earlier entry, and remove its maps. That takes a warning if the new answer has less."""
    replaced = keys.replaced(earlier.name)
    update.uns[replaced] = earlier.entry
    message = f"Replacing the results in uns[{earlier.name!r}], since {reason}. They are now in uns[{replaced!r}]."
    if not earlier.slot.is_gene_by_gene:
        return Note(message)
    old = earlier.entry["results"]
    new = answer.tables["results"]
    loses_maps = _remove_maps(update, earlier) and not answer.maps
    loses_genes = not set(origin.sources.follow(earlier.stamp, old.index)) <= set(new.index)
    loses_tests = "pval" in old and "pval" not in new
    if loses_maps or loses_genes or loses_tests:
        return Doubt(f"{message} Any maps of theirs are removed. Pass key_added= to keep both.")
    return Note(message)


def _remove_maps(update: Update, earlier: Stored) -> bool:
    """Whether there were any."""
    parts = earlier.slot.maps
    genes = earlier.entry["results"].index
    columns = {keys.surface_column(earlier.key, gene, part) for gene in genes for part in parts}
    columns &= set(earlier.data.obs.columns)
    layers = {keys.prefixed(earlier.key, part) for part in parts} & set(earlier.data.layers)
    update.obs |= dict.fromkeys(sorted(columns))
    update.layers |= dict.fromkeys(sorted(layers))
    return bool(columns or layers)


def _put_maps(update: Update, key: str, answer: Answer) -> None:
    for part, maps in answer.maps.items():
        if answer.in_layers:
            update.layers[keys.prefixed(key, part)] = maps.T
            continue
        for gene, values in zip(answer.tables["results"].index, maps, strict=True):
            name = keys.surface_column(key, gene, part)
            update.obs.pop(name, None)  # so that the columns are always in one order
            update.obs[name] = values


def _copy_to_var(update: Update, earlier: Stored, table: pd.DataFrame) -> None:
    if not earlier.slot.in_var:
        return
    in_var = entries.portable(table).reindex(earlier.data.var_names.astype(object))
    if "status" in in_var:
        in_var = entries.categorised(in_var, status=sorted(set(table["status"])))
    for name in earlier.slot.in_var:
        update.var[keys.prefixed(earlier.key, name)] = in_var[name].array if name in in_var else None
