// The chosen gene: its maps, the value under the pointer, its subjects, and the overlay.

let chosenGene = 0;
const overlaid = [];
// They add up to nearly white, and stay distinct under the common kinds of colour blindness.
const OVERLAY_COLOURS = [[255, 40, 160], [40, 255, 40], [0, 130, 255]];
const MAP_UNIT = UNITS.counts ? PER : "value";
const HINT = "Point at a map to read it; scroll to zoom and drag to move. Keys: arrows read, + and − zoom, Shift and arrows move.";

function chooseGene(gene) {
  try {
    history.replaceState(null, "", `#gene=${encodeURIComponent(GENES.name[gene])}`);
  } catch {
    // A notebook's frame has no address of its own.
  }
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
  else byId("readout").textContent = `The ${NOUN} in the address is not in this report.`;
  revealViewer();
}

async function showGene(gene) {
  chosenGene = gene;
  const values = await loadGene(gene);
  if (gene !== chosenGene) return; // another was chosen meanwhile
  const name = GENES.name[gene];
  const range = rangeOf(values.mean ?? values.observed);
  const titles = {
    mean: values.side ? "Smoothed (approximate)" : "Smoothed",
    observed: values.side > 1 ? `Observed, in squares of ${values.side} × ${values.side}` : "Observed",
  };
  shownMaps = Object.entries(titles).filter(([part]) => values[part]).map(([part, title]) => ({
    title, range, values: values[part], colours: coloursOf(values[part], range), ...layOut(`${name}, ${title}`, { legend: ramp(range, MAP_UNIT) }),
  }));
  for (const panel of shownMaps.flatMap(({ panels }) => panels)) follow(panel, (unit) => readOut(values, unit));
  redraw();
  byId("gene-maps").replaceChildren(...shownMaps.map(({ title, nodes }) => element("div", {}, element("h4", {}, title), ...nodes)));
  byId("gene-name").textContent = name;
  byId("gene-facts").textContent = facts(gene);
  byId("gene-within").textContent = withinFacts(gene);
  byId("gene-subjects").replaceChildren(DATA.conditions ? subjectChart(gene) : "");
  byId("gene-profile").replaceChildren(profileChart(gene));
  byId("readout").textContent = sketching ? DRAWING_HINT : HINT;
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
  if (GENES.note) parts.push(GENES.note[gene]);
  return parts.join(" · ");
}

function withinFacts(gene) {
  const among = (list) => DATA.within.filter((type) => type[list].includes(gene)).map((type) => type.name).join(", ");
  return [among("own") && `Varies within ${among("own")}.`, among("leaked") && `Likely spill-over in ${among("leaked")}.`].join(" ").trim();
}

function readOut({ mean, low, high, observed, counts }, unit) {
  const line = byId("readout");
  line.dataset.unit = unit;
  if (sketching) line.textContent = DRAWING_HINT;
  else if (unit < 0) line.textContent = HINT;
  else if (UNITS.thin[unit] === 2) line.textContent = `Set aside, as it would outweigh the tissue: ${format(UNITS.library[unit])} counts in all.`;
  else if (UNITS.thin[unit]) line.textContent = `Too few counts here to say: ${format(UNITS.library[unit])} in all.`;
  else {
    const doubt = low ? `95% interval ${format(low[unit], 4)} to ${format(high[unit], 4)}` : "approximate";
    const smoothed = mean ? `Smoothed ${format(mean[unit], 4)} ${MAP_UNIT} (${doubt}) · ` : "";
    const raw = counts ? ` (${format(Math.round(counts[unit]))} of ${format(UNITS.library[unit])} counts)` : "";
    line.textContent = `${smoothed}Observed ${format(observed[unit])}${raw}`;
  }
}

function updateOverlayButton() {
  byId("add-overlay").disabled = overlaid.includes(chosenGene) || overlaid.length === OVERLAY_COLOURS.length;
}

async function showOverlay() {
  const genes = [...overlaid];
  const layers = (await Promise.all(genes.map(loadGene))).map((values) => values.mean ?? values.observed);
  if (String(genes) !== String(overlaid)) return;
  const ranges = layers.map((values) => rangeOf(values));
  const colourOf = (unit) => {
    const channel = (c) => layers.reduce((sum, values, k) => sum + OVERLAY_COLOURS[k][c] * level(values[unit], ranges[k]), 0);
    return UNITS.thin[unit] ? THIN : opaque([channel(0), channel(1), channel(2)]);
  };
  const chips = genes.map((gene, k) => {
    const remove = () => {
      overlaid.splice(k, 1);
      showOverlay();
    };
    return element("button", { type: "button", className: "chip plain", title: "Remove", onclick: remove }, swatch(`rgb(${OVERLAY_COLOURS[k]})`), `${GENES.name[gene]} ×`);
  });
  const legend = element("span", {}, genes.length < 2 ? `Choose another ${NOUN} and add it` : "Each on its own scale");
  byId("overlay").hidden = !genes.length;
  byId("overlay-genes").replaceChildren(...chips);
  byId("overlay-maps").replaceChildren(...(genes.length ? drawTissue("Overlay", Uint32Array.from(UNITS.x, (_, unit) => colourOf(unit)), { legend }) : []));
  updateOverlayButton();
}
