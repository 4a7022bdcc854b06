// The other sections, and the start.

// Genes as buttons. Those beyond the first few are behind one more.
function geneChips(genes, few, className = "chip", describe = () => "") {
  const chip = (gene, place) => element("button", { type: "button", className, title: describe(place), onclick: () => chooseGene(gene) }, GENES.name[gene]);
  const row = element("div", { className: "chips" }, ...genes.slice(0, few).map(chip));
  if (genes.length > few) {
    const showAll = () => {
      row.replaceChildren(...genes.map(chip));
      row.children[few].focus();
    };
    row.append(element("button", { type: "button", className: "chip plain", onclick: showAll }, `+${genes.length - few} more`));
  }
  return row;
}

const heading = (name, note) => element("h3", {}, `${name} `, element("small", {}, note));

const [FIRST_PROGRAMS, SAMPLES_A_CARD] = [10, 4];

// A card has room for a few sections: those in which the program varies most.
function mostVaried(score) {
  const spread = ({ number }) => UNITS.members[number].reduce((sum, unit) => sum + Math.abs(score[unit] - 1), 0) / UNITS.members[number].length;
  const best = DATA.samples.map((sample) => [spread(sample), sample]).sort((a, b) => b[0] - a[0]);
  return DATA.samples.filter((sample) => best.slice(0, SAMPLES_A_CARD).some(([, other]) => other === sample));
}

// Programs that were stored before firmness was measured have none.
function firmnessOf(firmness) {
  if (firmness === null) return [];
  const word = firmness >= 0.5 ? "Firm" : "Tentative";
  return [element("p", { className: `muted firmness ${word.toLowerCase()}` }, `${word}: ${firmness.toFixed(2)}`)];
}

async function showPrograms(from, to) {
  const cards = DATA.programs.slice(from, to).map(async ({ name, genes, firmness }, place) => {
    const [score] = await decode(DATA.programMaps[from + place]);
    const samples = mostVaried(score);
    const map = drawValues(`Program ${name}`, score, "fold", { small: true, samples, range: rangeOf(score, false) });
    const note = samples.length < DATA.samples.length ? `; its ${samples.length} clearest sections` : "";
    return element("article", { className: "card" }, heading(name, `${genes.length} ${NOUN}s${note}`), ...firmnessOf(firmness), ...map, geneChips(genes, 7));
  });
  byId("program-cards").append(...(await Promise.all(cards)));
  byId("all-programs").hidden = to >= DATA.programs.length;
  byId("all-programs").onclick = ({ target }) => {
    target.hidden = true;
    showPrograms(to, Infinity);
  };
}

function showTypes() {
  const note = (text) => element("p", { className: "muted" }, text);
  const cards = DATA.within.map(({ name, cells, own, leaked, sources, nOwn, nLeaked }) => {
    const card = element("article", { className: "card" }, heading(name, `${format(cells)} cells`));
    card.append(note(nOwn ? `Its own patterns (${nOwn})` : "No pattern of its own was found."), geneChips(own, 12));
    if (nLeaked) {
      const share = (source) => sources.filter((other) => other === source).length;
      const commonest = [...new Set(sources)].sort((a, b) => share(b) - share(a))[0];
      card.append(note(`Likely spill-over (${nLeaked}), most often from ${commonest}`));
      card.append(geneChips(leaked, 5, "chip plain", (place) => `From ${sources[place]}`));
    }
    return card;
  });
  byId("type-cards").append(...cards);
}

function showQuality() {
  const map = (title, values, label) => element("div", {}, element("h4", {}, title), ...drawValues(title, values, label, { grey: false }));
  if (UNITS.library.some(Boolean)) byId("quality-maps").append(map(`Counts per ${PLACE}`, UNITS.library, "counts"));
  if (UNITS.hasCells) byId("quality-maps").append(map("Cells per bin", UNITS.cells, "cells"));
  byId("quality-maps").hidden = !byId("quality-maps").children.length;
}

function copyMethods() {
  getSelection().selectAllChildren(byId("methods-text"));
  byId("copy").textContent = document.execCommand("copy") ? "Copied" : "Selected: now copy it";
}

async function start() {
  await loadUnits();
  startView();
  startDrawing();
  byId("download-map").onclick = downloadMap;
  byId("download-picture").onclick = downloadPicture;
  listGenes();
  DATA.sections.forEach(listSection);
  if (DATA.conditions) listConditions();
  if (DATA.within.length) showTypes();
  const asked = geneInAddress() ?? -1;
  await showGene(asked >= 0 ? asked : firstGene());
  if (DATA.programs.length) await showPrograms(0, DATA.programs.length <= 1.5 * FIRST_PROGRAMS ? Infinity : FIRST_PROGRAMS);
  showQuality();
  byId("copy").onclick = copyMethods;
  byId("add-overlay").onclick = () => {
    if (!overlaid.includes(chosenGene) && overlaid.length < OVERLAY_COLOURS.length) overlaid.push(chosenGene);
    showOverlay();
  };
  addEventListener("hashchange", followAddress);
  await followAddress();
  await prepareSketches();
  document.body.dataset.ready = "true";
}

start();
