// The embedded results, and small helpers. Names only ever reach the page as text nodes.

const DATA = JSON.parse(document.getElementById("data").textContent);
const GENES = DATA.genes;
const NOUN = DATA.words.noun;
// Such as "per 10,000" or "per bin".
const PER = DATA.words.scale.replace(/^\S+ /, "");
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const PROGRAM_OF = new Map(DATA.programs.flatMap((program) => program.genes.map((gene) => [gene, program.name])));

const byId = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function format(value, digits = 3) {
  if (value === null || !Number.isFinite(value)) return "–";
  if (value !== 0 && Math.abs(value) < 0.001) return value.toExponential(0);
  return Math.abs(value) >= 10 ** digits ? Math.round(value).toLocaleString("en") : String(Number(value.toPrecision(digits)));
}

const fixed = (value) => (value === null ? "–" : value.toFixed(2));
const formatP = (value) => (value !== null && value < 1e-10 ? "<1e-10" : format(value, 2));

function bytesOf(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return bytes;
}

const inflate = (text) => new Response(new Blob([bytesOf(text)]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();

// Rows of 8-bit values, each with its own low end, high end and power. Each byte is the step from the one before, and
// rows that are alike are stored less the first.
async function decode({ bytes, scales, areAlike }) {
  const levels = new Uint8Array(await inflate(bytes));
  const length = levels.length / scales.length;
  for (let at = 1; at < levels.length; at++) levels[at] += levels[at - 1];
  for (let at = length; areAlike && at < levels.length; at++) levels[at] += levels[at % length];
  return scales.map(([low, high, power], row) => {
    const values = Float64Array.from({ length: 256 }, (_, level) => low + (high - low) * (level / 255) ** power);
    const decoded = new Float32Array(length);
    for (let at = 0; at < length; at++) decoded[at] = values[levels[row * length + at]];
    return decoded;
  });
}

// Counts, from one plane for each of their bytes. The result gives one of `rows` rows.
async function decodeCounts({ bytes, planes, step }, rows = 1) {
  const stored = new Uint8Array(await inflate(bytes));
  const length = stored.length / planes / rows;
  return (row) => {
    const counts = new Float64Array(length);
    for (let plane = 0; plane < planes; plane++) {
      const [start, worth] = [(plane * rows + row) * length, step * 256 ** plane];
      for (let at = 0; at < length; at++) counts[at] += worth * stored[start + at];
    }
    return counts;
  };
}

// The bins or spots. `loadUnits` adds an array for each of their columns.
const UNITS = DATA.units;
const PLACE = UNITS.shape === "points" ? "spot" : "bin";

async function loadUnits() {
  const names = ["x", "y", "sample", "library", "cells", "thin", "exposure", "column", "row"];
  const values = new Float64Array(await inflate(UNITS.columns));
  UNITS.count = values.length / names.length;
  names.forEach((name, row) => (UNITS[name] = values.subarray(row * UNITS.count, (row + 1) * UNITS.count)));
  UNITS.members = UNITS.pitch.map(() => []);
  UNITS.extent = UNITS.pitch.map(() => [0, 0]);
  UNITS.sample.forEach((sample, unit) => {
    const [width, height] = UNITS.extent[sample];
    UNITS.members[sample].push(unit);
    UNITS.extent[sample] = [Math.max(width, UNITS.x[unit]), Math.max(height, UNITS.y[unit])];
  });
  // One box for every sample, so that all are drawn at one scale.
  const [width, height] = [0, 1].map((axis) => Math.max(...UNITS.extent.map((size, s) => size[axis] + 1.5 * UNITS.pitch[s][axis])));
  UNITS.box = [Math.max(width, height / 1.4), height];
  for (const image of [...UNITS.images, ...UNITS.stained].filter(Boolean)) {
    image.bitmap = await createImageBitmap(new Blob([bytesOf(image.jpeg)], { type: "image/jpeg" }));
  }
}

const perTenThousand = (counts, library) => counts.map((count, at) => (library[at] > 0 ? (1e4 * count) / library[at] : 0));

// A gene's values in every unit.
async function loadGene(gene) {
  const stored = DATA.maps[gene];
  if ("bundle" in stored) return loadSketch(stored);
  const [countsOf, smooth] = await Promise.all([decodeCounts(stored.counts), stored.smooth ? decode(stored.smooth) : []]);
  const [counts, [mean, low, high]] = [countsOf(0), smooth];
  return { mean, low, high, counts, observed: perTenThousand(counts, UNITS.exposure) };
}
