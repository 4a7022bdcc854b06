// The embedded results, and small helpers. Names only ever reach the page as text nodes.

const DATA = JSON.parse(document.getElementById("data").textContent);
const GENES = DATA.genes;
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

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

// Rows of 8-bit values, each with its own low end, high end and power.
async function decode({ bytes, scales }) {
  const levels = new Uint8Array(await inflate(bytes));
  const length = levels.length / scales.length;
  return scales.map(([low, high, power], row) => {
    const values = Float64Array.from({ length: 256 }, (_, level) => low + (high - low) * (level / 255) ** power);
    return Float32Array.from(levels.subarray(row * length, (row + 1) * length), (level) => values[level]);
  });
}

// The bins or spots. `loadUnits` adds an array for each of their columns.
const UNITS = DATA.units;

async function loadUnits() {
  const names = ["x", "y", "sample", "library", "cells", "thin", "pool"];
  const values = new Float32Array(await inflate(UNITS.columns));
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
}

// A gene's values in every unit. One without a full map has only pooled observations.
async function loadGene(gene) {
  const stored = DATA.maps[gene];
  const rows = await decode(stored);
  if (rows.length === 1) return { observed: UNITS.pool.map((pool) => rows[0][pool]) };
  const [mean, low, high, counts] = rows;
  const observed = counts.map((count, unit) => (UNITS.library[unit] > 0 ? (1e4 * count) / UNITS.library[unit] : 0));
  return stored.empty ? { observed, counts } : { mean, low, high, observed, counts };
}
