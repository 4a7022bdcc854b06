// The chosen gene: its maps, the value under the pointer, its subjects, and the overlay.

let chosenGene = 0;
const overlaid = [];
// They add up to nearly white, and stay distinct under the common kinds of colour blindness.
const OVERLAY_COLOURS = [[255, 40, 160], [40, 255, 40], [0, 130, 255]];
const MAP_UNIT = UNITS.counts ? "per 10,000" : "value";
const HINT = "Point at a map, or focus it and use the arrow keys, to read its values.";

function chooseGene(gene) {
  history.replaceState(null, "", `#gene=${encodeURIComponent(GENES.name[gene])}`);
  return showGene(gene).then(revealViewer);
}

function revealViewer() {
  const { top } = byId("viewer").getBoundingClientRect();
  if (top < 0 || top > innerHeight / 2) byId("viewer").scrollIntoView();
}

// The gene that the address names: undefined if it names none, and -1 if there is no such gene.
function geneInAddress() {
  if (!location.hash.startsWith("#gene=")) return undefined;
  let name = location.hash.slice("#gene=".length);
  try {
    name = decodeURIComponent(name);
  } catch {
    // A lone "%" is part of the name.
  }
  const exact = GENES.name.indexOf(name);
  return exact >= 0 ? exact : GENES.name.findIndex((other) => other.toLowerCase() === name.toLowerCase());
}

async function followAddress() {
  const gene = geneInAddress();
  if (gene === undefined) return;
  if (gene >= 0) await showGene(gene);
  else byId("readout").textContent = "The gene in the address is not in this report.";
  revealViewer();
}

async function showGene(gene) {
  chosenGene = gene;
  const values = await loadGene(gene);
  if (gene !== chosenGene) return; // another was chosen meanwhile
  const name = GENES.name[gene];
  const options = { range: rangeOf(values.mean ?? values.observed), onPoint: (unit) => readOut(values, unit) };
  const map = (title, shown) => element("div", {}, element("h4", {}, title), ...drawValues(`${name}, ${title}`, shown, MAP_UNIT, options));
  byId("gene-maps").replaceChildren(...(values.mean ? [map("Smoothed", values.mean)] : []), map("Observed", values.observed));
  byId("gene-name").textContent = name;
  byId("gene-facts").textContent = facts(gene);
  byId("gene-within").textContent = withinFacts(gene);
  byId("gene-subjects").replaceChildren(DATA.conditions ? subjectChart(gene) : "");
  byId("readout").textContent = HINT;
  for (const row of document.querySelectorAll("tr[data-gene]")) row.classList.toggle("chosen", Number(row.dataset.gene) === gene);
  updateOverlayButton();
}

function facts(gene) {
  if (GENES.fdr[gene] === null) return "Not tested: it has too few counts, or was left out of the screen.";
  const parts = [`Rank ${GENES.rank[gene]}`, `FDR ${formatP(GENES.fdr[gene])}`];
  if (GENES.strength[gene] !== null) {
    parts.push(`strength ${fixed(GENES.strength[gene])} (${fixed(GENES.low[gene])} to ${fixed(GENES.high[gene])})`);
  }
  if (PROGRAM_OF.has(gene)) parts.push(`program ${PROGRAM_OF.get(gene)}`);
  return parts.join(" · ");
}

function withinFacts(gene) {
  const among = (list) => DATA.within.filter((type) => type[list].includes(gene)).map((type) => type.name).join(", ");
  return [among("own") && `Varies within ${among("own")}.`, among("leaked") && `Likely spill-over in ${among("leaked")}.`].join(" ").trim();
}

function readOut({ mean, low, high, observed, counts }, unit) {
  const line = byId("readout");
  line.dataset.unit = unit;
  if (unit < 0) line.textContent = HINT;
  else if (UNITS.thin[unit]) line.textContent = `Too few counts here to say: ${format(UNITS.library[unit])} of all genes.`;
  else {
    const smoothed = mean ? `Smoothed ${format(mean[unit], 4)} ${MAP_UNIT} (95% interval ${format(low[unit], 4)} to ${format(high[unit], 4)}) · ` : "";
    const raw = counts ? ` (${format(Math.round(counts[unit]))} of ${format(UNITS.library[unit])} counts)` : "";
    line.textContent = `${smoothed}Observed ${format(observed[unit])}${raw}`;
  }
}

// A row for each condition, and a dot for each subject. Lines join a subject that is seen in several.
function subjectChart(gene) {
  const { names, subjects, strengths } = DATA.conditions;
  const values = strengths[gene];
  const top = 1.05 * Math.max(...values, 0.1);
  const [left, width, height] = [130, 390, 26 * names.length];
  const x = (value) => left + (width * value) / top;
  const y = (condition) => 33 + 26 * names.indexOf(condition);
  const chart = shape("svg", { viewBox: `0 0 540 ${height + 40}`, role: "img" }, shape("text", { x: 0, y: 12, "font-weight": 600 }, "Strength of pattern in each subject"));
  for (const name of names) {
    chart.append(shape("line", { x1: left, x2: left + width, y1: y(name), y2: y(name) }), shape("text", { x: 0, y: y(name) + 4 }, name.slice(0, 19)));
  }
  for (const share of [0, 0.5, 1]) chart.append(shape("text", { x: x(share * top), y: height + 34, "text-anchor": "middle" }, format(share * top, 2)));
  const known = values.map((_, unit) => unit).filter((unit) => values[unit] !== null);
  const place = (unit) => ({ cx: x(values[unit]), cy: y(subjects.condition[unit]) });
  for (const subject of new Set(subjects.subject)) {
    const points = known.filter((unit) => subjects.subject[unit] === subject).map((unit) => Object.values(place(unit)));
    chart.append(shape("polyline", { points: points.join(" ") }));
  }
  for (const unit of known) chart.append(shape("circle", { ...place(unit), r: 5 }, shape("title", {}, `${subjects.subject[unit]}: ${values[unit]}`)));
  return chart;
}

function updateOverlayButton() {
  byId("add-overlay").disabled = overlaid.includes(chosenGene) || overlaid.length === OVERLAY_COLOURS.length;
}

async function showOverlay() {
  const genes = [...overlaid];
  const layers = (await Promise.all(genes.map(loadGene))).map((values) => values.mean ?? values.observed);
  if (String(genes) !== String(overlaid)) return;
  const ranges = layers.map((layer) => rangeOf(layer));
  const colourOf = (unit) => {
    const channel = (c) => layers.reduce((sum, layer, k) => sum + OVERLAY_COLOURS[k][c] * level(layer[unit], ranges[k]), 22);
    return UNITS.thin[unit] ? [60, 60, 60] : [channel(0), channel(1), channel(2)];
  };
  const chips = genes.map((gene, k) => {
    const swatch = element("span", { className: "swatch" });
    swatch.style.background = `rgb(${OVERLAY_COLOURS[k]})`;
    const remove = () => {
      overlaid.splice(k, 1);
      showOverlay();
    };
    return element("button", { type: "button", className: "chip plain", title: "Remove", onclick: remove }, swatch, `${GENES.name[gene]} ×`);
  });
  const legend = element("span", {}, genes.length < 2 ? "Choose another gene and add it" : "Each gene on its own scale");
  byId("overlay").hidden = !genes.length;
  byId("overlay-genes").replaceChildren(...chips);
  byId("overlay-maps").replaceChildren(...(genes.length ? drawTissue("Overlay", colourOf, { legend }) : []));
  updateOverlayButton();
}
