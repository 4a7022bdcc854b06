// Regions that the reader draws: what is in them, and their download. They follow the rules of `pp.regions`.

// Each has a `name`, a `sample`, its `points`, and the `units` that it holds.
const regions = [];
// The outline in hand, while one is being drawn.
let sketching = null;
let describedRegion = null;
let regionsDrawn = 0;
const DRAWING_HINT = "Click the corners on a map, or drag round the region. A double click or Enter ends it, and Escape cancels."
  + (UNITS.images.some(Boolean) ? " Slide to Image to draw on the tissue alone." : "");

function setDrawing(on) {
  sketching = on ? { sample: null, points: [] } : null;
  byId("draw").ariaPressed = String(on);
  byId("gene-maps").classList.toggle("drawing", on);
  byId("readout").textContent = on ? DRAWING_HINT : HINT;
  redraw();
}

// An outline stays on the sample on which it began. A corner at the last one's place, as from a double click, is ignored.
function addCorner(sample, [x, y]) {
  sketching.sample ??= sample;
  const last = sketching.points.at(-1);
  if (sample !== sketching.sample || (last && Math.hypot(x - last[0], y - last[1]) < UNITS.box[0] / view.zoom / 200)) return;
  sketching.points.push([x, y]);
  redraw();
}

function finishDrawing() {
  const { sample, points } = sketching;
  if (points.length < 3) {
    byId("readout").textContent = "A region needs three corners. Add more, or press Escape.";
    return;
  }
  regions.push((describedRegion = { name: `Region ${++regionsDrawn}`, sample, points }));
  setDrawing(false);
  listRegions();
}

// By the winding number, so that an outline that crosses itself holds all that it goes round.
function encloses(points, x, y) {
  let winding = 0;
  for (let at = 0, before = points.length - 1; at < points.length; before = at++) {
    const [from, to] = [points[before], points[at]];
    if (from[1] <= y === to[1] <= y) continue;
    const side = (to[0] - from[0]) * (y - from[1]) - (x - from[0]) * (to[1] - from[1]);
    if (side > 0 === to[1] > from[1]) winding += to[1] > from[1] ? 1 : -1;
  }
  return winding !== 0;
}

const areaOf = (points) => Math.abs(points.reduce((sum, [x, y], at) => sum + x * points.at(at - 1)[1] - y * points.at(at - 1)[0], 0));

// Where regions overlap, the smaller one wins.
function assignUnits() {
  const taken = new Uint8Array(UNITS.count);
  for (const region of [...regions].sort((a, b) => areaOf(a.points) - areaOf(b.points))) {
    region.units = UNITS.members[region.sample].filter((unit) => !taken[unit] && encloses(region.points, UNITS.x[unit], UNITS.y[unit]));
    for (const unit of region.units) taken[unit] = 1;
  }
}

function listRegions() {
  assignUnits();
  byId("drawn").hidden = !regions.length;
  byId("drawn-list").replaceChildren(...regions.map((region) => {
    const name = element("input", { type: "text", value: region.name, ariaLabel: "Name of the region", oninput: () => (region.name = name.value) });
    const size = `${format(region.units.length)} ${PLACE}${region.units.length === 1 ? "" : "s"}${DATA.samples.length > 1 ? ` of ${sampleName(region.sample)}` : ""}`;
    const show = () => {
      describedRegion = region;
      listRegions();
    };
    const remove = () => {
      regions.splice(regions.indexOf(region), 1);
      if (describedRegion === region) describedRegion = regions.at(-1);
      listRegions();
    };
    const buttons = [element("button", { type: "button", onclick: show, disabled: region === describedRegion }, "Describe"), element("button", { type: "button", onclick: remove }, "Remove")];
    return element("div", { className: "tools region" }, name, element("span", { className: "muted size" }, size), ...buttons);
  }));
  redraw();
  if (describedRegion) describe(describedRegion);
}

// Each gene's counts inside a region and in the rest of its sample. A square that the outline cuts is shared out by depth.
async function countsAround(region) {
  const [inside, own] = [new Float64Array(UNITS.count), UNITS.sample.map((sample) => Number(sample === region.sample))];
  for (const unit of region.units) inside[unit] = 1;
  const weights = [inside, own.map((value, unit) => value - inside[unit])];
  const dot = (a, b) => {
    let sum = 0;
    for (let at = 0; at < a.length; at++) sum += a[at] * b[at];
    return sum;
  };
  const counts = await Promise.all(DATA.maps.map(async (stored) => {
    const values = stored.counts && (await decodeCounts(stored.counts))(0);
    return values && weights.map((each) => dot(each, values));
  }));
  for (const bundle of DATA.bundles) {
    const { ofUnit, library } = squaresOf(bundle.side);
    const parts = weights.map((each) => sumsBy(ofUnit, each.map((value, unit) => value * UNITS.exposure[unit]), library.length).map((sum, at) => sum / (library[at] || 1)));
    const countsOf = await decodeCounts(bundle.counts, bundle.genes.length);
    bundle.genes.forEach((gene, row) => {
      const values = countsOf(row);
      counts[gene] = parts.map((each) => dot(each, values));
    });
  }
  return { counts, depths: weights.map((each) => dot(each, UNITS.exposure)) };
}

async function describe(region) {
  const [note, place, units] = [byId("drawn-note"), byId("drawn-table"), region.units];
  place.replaceChildren();
  note.textContent = UNITS.counts ? "Counting…" : "The values are not counts, so they cannot be pooled.";
  if (!UNITS.counts) return;
  const { counts, depths } = await countsAround(region);
  if (region !== describedRegion || units !== region.units) return; // something else was asked meanwhile
  if (!depths.every(Boolean)) {
    note.textContent = `There are no counts ${depths[0] ? "outside" : "inside"} this region.`;
    return;
  }
  const folds = counts.map(([inside, rest]) => Math.log2((inside + 0.5) / depths[0] / ((rest + 0.5) / depths[1])));
  // A rare gene's fold is mostly chance, so the order goes by the fold less three of its counting errors.
  const sure = counts.map(([inside, rest], gene) => folds[gene] - (3 * Math.sqrt(1 / (inside + 0.5) + 1 / (rest + 0.5))) / Math.LN2);
  const order = [...folds.keys()].sort((a, b) => sure[b] - sure[a]);
  const isRough = (row) => DATA.bundles[DATA.maps[order[row]].bundle]?.side > 1;
  const share = (side) => (row) => (1e4 * counts[order[row]][side]) / depths[side];
  const columns = [
    { title: "Rank", value: (row) => row + 1, show: String, sorted: true },
    { title: capitalised(NOUN), value: (row) => GENES.name[order[row]], isGene: true },
    { title: "log2 fold", about: "inside over the rest", value: (row) => folds[order[row]], show: (fold, row) => `${isRough(row) ? "≈" : ""}${fixed(fold)}`, largestFirst: true },
    { title: "Inside", about: PER, value: share(0), show: (value) => format(value), largestFirst: true },
    { title: "Rest", about: PER, value: share(1), show: (value) => format(value), largestFirst: true },
  ];
  place.replaceChildren(element("table", { id: "region-table" }));
  geneTable(place.firstChild, "drawn_region", columns, order.length, (row) => order[row], 30);
  const rough = order.some((_, row) => isRough(row)) ? ` Those marked ≈ are estimated from squares of ${PLACE}s, and understate a small or thin region.` : "";
  note.textContent = `Pooled counts against the rest of its section, with half a count added to each. Folds are exact to the two decimals shown.${rough}`;
}

function downloadRegions() {
  const about = { unit: UNITS.unit, library_key: UNITS.libraryKey };
  const features = regions.map(({ name, sample, points }, number) => ({
    type: "Feature",
    geometry: { type: "Polygon", coordinates: [[...points, points[0]].map((point) => inData(sample, point))] },
    properties: { name: name.trim() || `Region ${number + 1}`, sample: UNITS.libraryKey === null ? null : sampleName(sample), ...about },
  }));
  save("regions.geojson", new Blob([JSON.stringify({ type: "FeatureCollection", ...about, features })], { type: "application/geo+json" }));
}

function startDrawing() {
  byId("draw").onclick = () => setDrawing(!sketching);
  byId("download-regions").onclick = downloadRegions;
  addEventListener("keydown", (event) => {
    if (!sketching || !["Enter", "Escape"].includes(event.key) || event.target.matches("input")) return;
    event.preventDefault();
    if (event.key === "Enter") finishDrawing();
    else setDrawing(false);
  }, true);
}
