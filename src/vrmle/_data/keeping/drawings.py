"""Keep the shapes behind a column of regions, and give them back for as long as they agree with it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.geometry.shapes import holder, merged, outline_of_units, simple_parts
from vrmle._core.log import Doubt
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import in_memory
from vrmle._data.reading.labels import Labels, labels_in

#: An outline still has a label if all but this share of the units in it have that label.
_MOST_OTHERS = 0.02
#: In the place of a label's number: the units in an outline have none, or no one label.
_NONE = -1


@dataclass(frozen=True)
class Areas:
    #: By label and number of the sample.
    of: dict[tuple[str, int], Any]
    #: The labels that have left their outlines, and so have no area.
    astray: list[str]
    #: Points and open lines, by label and number of the sample.
    marks: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        """Some of them may hold no unit."""
        return list(dict.fromkeys(label for label, _ in (*self.of, *self.marks)))

    def doubts(self, name: str) -> list[Doubt]:
        doubt = Doubt(
            f"obs[{name!r}] no longer agrees with the shapes that were drawn for {self.astray[:5]}, since labels, "
            "samples or coordinates have changed. Going by the labels alone. Run vrmle.pp.regions again to use the "
            "outlines."
        )
        return [doubt] if self.astray else []


def _drawings(adata: AnnData) -> dict[str, Any]:
    """By today's name of their column. One that is gone is taken for renamed if another has just its labels."""
    stored = entries.read_entry(adata, keys.DRAWINGS).get("columns", {})
    obs = in_memory(adata.obs)
    found = {}
    for name, drawing in stored.items():
        drawn = set(drawing["shapes"]["label"]) if "shapes" in drawing else set()
        others = (other for other in obs if other not in stored and _has_only(obs[other], drawn))
        found[name if name in obs else next(others, name)] = drawing
    return found


def _has_only(values: pd.Series, labels: set[str]) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) and set() < set(map(str, values.cat.categories)) <= labels


def drawn_columns(adata: AnnData) -> list[str]:
    return list(_drawings(adata))


def drawn_labels(adata: AnnData, name: str) -> list[str]:
    """As they were drawn, whether or not any unit has them."""
    shapes = _drawings(adata).get(name, {}).get("shapes")
    return [] if shapes is None else list(pd.unique(shapes["label"].astype(object)))


def keep_shapes(update: Update, adata: AnnData, name: str, shapes: pd.DataFrame) -> None:
    """``shapes`` has the columns label, sample and geometry, in the data's coordinates.

    It is empty for a list of units.
    """
    stored = shapes[["label", "sample"]].assign(wkb=shapely.to_wkb(shapes["geometry"].to_numpy(), hex=True))
    own = {"shapes": stored.astype(object).reset_index(drop=True) if len(stored) else None, "n_shapes": len(stored)}
    update.uns[keys.DRAWINGS] = {"columns": entries.read_entry(adata, keys.DRAWINGS).get("columns", {}) | {name: own}}


def drawn_areas(adata: AnnData, layout: Layout, name: str, labels: Labels) -> Areas:
    """The outlines behind the column ``name``, which holds these ``labels``. There are none if it was not drawn.

    An outline follows the units in it: it is renamed with them, and dropped once they have lost their label.
    """
    shapes = _drawings(adata).get(name, {}).get("shapes")
    if shapes is None:
        return Areas({}, [])
    shapes = shapes.astype(object)
    # Samples may have been named, renamed or left out since. Such shapes belong where they hold their label.
    homeless = shapes[~shapes["sample"].isin(layout.sample_names)]
    areas: dict[tuple[str, int], Any] = {}
    marks: dict[tuple[str, int], np.ndarray] = {}
    astray = set()
    for number, (sample, rows) in enumerate(zip(layout.sample_names, layout.members, strict=True)):
        own = shapes[shapes["sample"] == sample]
        section = _Section(layout.xy[rows], labels.codes[rows], labels.names, _reach(layout, number))
        by_label, own_marks, strays = section.match(own if len(own) else homeless, needs_units=own.empty)
        areas |= {(label, number): area for label, area in by_label.items()}
        marks |= {(label, number): each for label, each in own_marks.items()}
        astray |= strays
    return Areas({key: area for key, area in areas.items() if key[0] not in astray}, sorted(astray), marks)


def _reach(layout: Layout, sample: int) -> float:
    """How far a unit may lie on the wrong side of an outline. A bin has the label of its cells, not of its centre."""
    if layout.shape == "points":
        return 1e-6 * float(np.abs(layout.xy).max())
    return float(np.hypot(*layout.pitch[sample]))


@dataclass(frozen=True)
class _Section:
    """One sample's units, with today's labels."""

    xy: np.ndarray
    codes: np.ndarray
    names: list[str]
    reach: float

    def match(self, shapes: pd.DataFrame, needs_units: bool) -> tuple[dict[str, Any], dict[str, np.ndarray], set[str]]:
        """Each label's area and its marks, and the labels that have units beyond their area."""
        stored = np.array([bytes.fromhex(text) for text in shapes["wkb"]], dtype=object)  # GEOS is slow at hexadecimal
        parts, shape = simple_parts(shapely.from_wkb(stored))
        is_area = shapely.get_dimensions(parts) == 2
        drawn_as = shapes["label"].to_numpy()[shape]
        part_of_unit = np.append(np.flatnonzero(is_area), -1)[holder(parts[is_area], self.xy)]
        today = self._labels_today(parts, drawn_as, part_of_unit)
        if needs_units:
            today[~self._belong_here(parts, today)] = None
        members = pd.Series(today).groupby(today, sort=False).indices
        areas = {label: merged(parts[own[is_area[own]]]) for label, own in members.items() if is_area[own].any()}
        marks = {label: parts[own[~is_area[own]]] for label, own in members.items() if not is_area[own].all()}

        label_of_unit = np.array([*self.names, None], dtype=object)[self.codes]
        elsewhere = (self.codes >= 0) & (np.array([*today, None], dtype=object)[part_of_unit] != label_of_unit)
        their_areas = np.array([areas.get(label) for label in label_of_unit[elsewhere]], dtype=object)
        shapely.prepare(their_areas)
        is_near = shapely.dwithin(their_areas, shapely.points(self.xy[elsewhere]), self.reach)
        return areas, marks, set(label_of_unit[elsewhere][~is_near])

    def _labels_today(self, parts: np.ndarray, drawn_as: np.ndarray, part_of_unit: np.ndarray) -> np.ndarray:
        """The label of the units in each part, or ``None``. A part without units keeps that of its fellows."""
        votes = pd.DataFrame({"part": part_of_unit, "code": self.codes})[part_of_unit >= 0]
        as_drawn = pd.Index(self.names).get_indexer(drawn_as)[votes["part"]]
        dissent = votes[(votes["code"] != as_drawn) | (as_drawn < 0)]
        borders = shapely.boundary(parts[dissent["part"]])
        is_at_border = shapely.dwithin(borders, shapely.points(self.xy[dissent.index]), self.reach)
        votes = votes.drop(dissent.index[is_at_border])

        shares = votes.groupby("part")["code"].value_counts(normalize=True).reset_index()
        winners = shares[shares["proportion"] >= 1 - _MOST_OTHERS]
        code_of_part = np.full(len(parts), _NONE)
        code_of_part[winners["part"]] = winners["code"]
        voted = np.array([*self.names, None], dtype=object)[code_of_part]

        has_votes = np.isin(np.arange(len(parts)), votes["part"])
        pairs = zip(drawn_as[has_votes], voted[has_votes], strict=True)
        renamed = {then: now for then, now in pairs if then not in self.names}
        followed = np.array([renamed.get(label, label) for label in drawn_as], dtype=object)
        return np.where(has_votes, voted, followed)

    def _belong_here(self, parts: np.ndarray, today: np.ndarray) -> np.ndarray:
        """Those that lie by their label. If any do, so do those among the units that have no label to go by."""
        found = np.zeros(len(parts), dtype=bool)
        for code, label in enumerate(self.names):
            own = today == label
            found[own] = shapely.dwithin(parts[own], shapely.multipoints(self.xy[self.codes == code]), self.reach)
        if found.any():
            found |= shapely.intersects(parts, shapely.box(*self.xy.min(axis=0), *self.xy.max(axis=0)))
        return found


def outlines(adata: AnnData, layout: Layout, name: str) -> tuple[dict[tuple[str, int], Any], list[Doubt]]:
    """To draw: the areas as they were drawn, or else those that each label's bins or spots cover."""
    try:
        labels = labels_in(adata, name, "groupby")
    except (KeyError, ValueError):  # the column is gone, or holds no labels any more
        return {}, []
    areas = drawn_areas(adata, layout, name, labels)
    found = dict(areas.of)
    for number, rows in enumerate(layout.members):
        if layout.shape == "points" and len(rows) >= 20_000:  # so many are cells, and have no area to speak of
            continue
        for code in np.unique(labels.codes[rows]):
            if code >= 0 and (labels.names[code], number) not in found:
                found[labels.names[code], number] = outline_of_units(layout, rows[labels.codes[rows] == code])
    return found, areas.doubts(name)
