// Draw values on the tissue: a canvas for each sample, a scale bar and a colour bar.

// The colour scale runs from black to pale yellow, so places without data are dark, and of a hue that it lacks.
const BACKDROP = "rgb(32, 42, 48)";
const opaque = ([red, green, blue]) => ((255 << 24) | (Math.min(blue, 255) << 16) | (Math.min(green, 255) << 8) | Math.min(red, 255)) >>> 0;
const THIN = opaque([58, 68, 72]);
const paletteColour = (share) => DATA.palette.slice(3 * Math.round(255 * share), 3 * Math.round(255 * share) + 3);
const PALETTE = Uint32Array.from({ length: 256 }, (_, step) => opaque(paletteColour(step / 255)));

// A view has one zoom, and for each sample the shift of its centre, in the unit of the coordinates.
const wholeView = () => ({ zoom: 1, shifts: UNITS.pitch.map(() => [0, 0]) });

// How a canvas of this width shows a sample: pixels for each unit of length, and the place at its top left corner.
function frameOf(sample, width, view) {
  const [left, top] = [0, 1].map((axis) => (UNITS.extent[sample][axis] - UNITS.box[axis] / view.zoom) / 2 + view.shifts[sample][axis]);
  const height = Math.max(1, Math.round((UNITS.box[1] * width) / UNITS.box[0]));
  return { sample, width, height, left, top, scale: (view.zoom * width) / UNITS.box[0] };
}

const toPixels = ({ left, top, scale }, [x, y]) => [(x - left) * scale, (y - top) * scale];
const rasters = new Map();

// Which unit each pixel shows, or -1. Drawing and pointing are then both look-ups.
function raster({ sample, width, height, left, top, scale }) {
  const [key, seen] = [`${sample}/${width}`, `${left}/${top}/${scale}`];
  if (rasters.get(key)?.seen === seen) return rasters.get(key).units;
  const [across, down] = UNITS.pitch[sample].map((pitch) => pitch * scale);
  const square = UNITS.shape === "square";
  const radius = Math.max(0.75, across * (UNITS.shape === "hex" ? 0.58 : 0.71));
  const [reachX, reachY] = square ? [across, down].map((side) => Math.max(0.52 * side, 0.5)) : [radius, radius];
  const units = new Int32Array(width * height).fill(-1);
  const nearest = new Float32Array(width * height).fill(square ? Infinity : radius ** 2);
  for (const unit of UNITS.members[sample]) {
    const x = (UNITS.x[unit] - left) * scale - 0.5;
    const y = (UNITS.y[unit] - top) * scale - 0.5;
    const [first, last] = [Math.max(0, Math.ceil(x - reachX)), Math.min(width - 1, x + reachX)];
    for (let row = Math.max(0, Math.ceil(y - reachY)); row <= y + reachY && row < height; row++) {
      for (let column = first; column <= last; column++) {
        const distance = (column - x) * (column - x) + (row - y) * (row - y);
        if (distance < nearest[row * width + column]) {
          nearest[row * width + column] = distance;
          units[row * width + column] = unit;
        }
      }
    }
  }
  rasters.set(key, { seen, units });
  return units;
}

// The range of a colour bar. The top half per cent is left out, and a nearly flat map must not look high everywhere.
// Fold changes lie about one, so their bar need not start at zero.
function rangeOf(values, fromZero = true) {
  const step = 1 + 2 * Math.floor(values.length / 40000); // of a large section, a sample will do
  const shown = [];
  for (let unit = 0; unit < values.length; unit += step) if (!UNITS.thin[unit]) shown.push(values[unit]);
  const sorted = Float32Array.from(shown).sort();
  const mean = sorted.reduce((sum, value) => sum + value, 0) / sorted.length;
  const [low, high] = [0.005, 0.995].map((share) => sorted[Math.floor(share * (sorted.length - 1))]);
  if (!fromZero) return [Math.min(low, 0.8), Math.max(high, 1.25)];
  if (low < 0) return [low, high > low ? high : low + 1];
  return [0, Math.max(high, Math.min(2 * mean, 1e4)) || 1];
}

const level = (value, range) => Math.max(0, Math.min(1, (value - range[0]) / (range[1] - range[0])));

function coloursOf(values, range, grey = true) {
  const colours = new Uint32Array(UNITS.count);
  for (let unit = 0; unit < colours.length; unit++) colours[unit] = grey && UNITS.thin[unit] ? THIN : PALETTE[Math.round(255 * level(values[unit], range))];
  return colours;
}

const layer = element("canvas");

// With an `opacity`, the tissue's image lies under the map, if there is one.
function paint(canvas, frame, colours, opacity) {
  const { sample, width, height, scale } = frame;
  const units = raster(frame);
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  for (let pixel = 0; pixel < units.length; pixel++) if (units[pixel] >= 0) pixels[pixel] = colours[units[pixel]];
  Object.assign(layer, { width, height }).getContext("2d", { willReadFrequently: true }).putImageData(image, 0, 0);

  const context = Object.assign(canvas, { width, height }).getContext("2d", { willReadFrequently: true });
  context.fillStyle = BACKDROP;
  context.fillRect(0, 0, width, height);
  const picture = (byId("show-stained").checked && UNITS.stained[sample]) || UNITS.images[sample];
  if (opacity !== undefined && picture) {
    const origin = toPixels(frame, UNITS.corners[sample].map((place) => -place));
    context.drawImage(picture.bitmap, ...origin, ...picture.size.map((length) => length * scale));
    context.globalAlpha = opacity;
  }
  context.drawImage(layer, 0, 0);
  context.globalAlpha = 1;
}

// A round length for a scale bar, with its label.
function barLength(room) {
  const power = 10 ** Math.floor(Math.log10(room));
  const length = power * [5, 2, 1].find((step) => step * power <= room);
  return [length, UNITS.unit === "µm" && length >= 1000 ? `${length / 1000} mm` : `${format(length)} ${UNITS.unit}`];
}

function fitRuler(ruler, columns, zoom) {
  const [length, label] = barLength((0.3 * UNITS.box[0] * Math.min(columns, 3)) / zoom);
  ruler.textContent = label;
  ruler.style.width = `calc((100% - ${0.3 * (columns - 1)}rem) * ${(length * zoom) / UNITS.box[0] / columns})`;
}

const rampTexts = (range, label) => [format(range[0], 2), label, `≥${format(range[1], 2)}`];

function ramp(range, label) {
  const stops = Array.from({ length: 16 }, (_, stop) => `rgb(${paletteColour(stop / 15)})`);
  const strip = element("i");
  strip.style.background = `linear-gradient(to right, ${stops})`;
  return element("div", { className: "ramp" }, strip, element("div", {}, ...rampTexts(range, label).map((text) => element("span", {}, text))));
}

// The canvases of the samples, and the legend. `small` maps have no headings for conditions.
function layOut(description, { legend, small = false, samples = DATA.samples }) {
  const columns = Math.ceil(Math.sqrt(samples.length * (small ? 1 : 0.8)));
  const grid = element("div", { className: "samples" });
  grid.style.setProperty("--columns", columns);
  const panels = samples.map(({ name, number, condition }, place) => {
    if (!small && condition !== null && condition !== samples[place - 1]?.condition) grid.append(element("div", { className: "condition" }, condition));
    const canvas = element("canvas", { role: "img", ariaLabel: samples.length > 1 ? `${description}, ${name}` : description });
    grid.append(element("figure", { className: "sample" }, canvas, samples.length > 1 ? element("figcaption", { title: name }, name) : ""));
    return { canvas, name, sample: number, width: Math.max(160, Math.round((small ? 560 : 720) / Math.sqrt(columns))) };
  });
  const ruler = element("div", { className: "ruler" });
  return { panels, ruler, columns, nodes: [grid, element("div", { className: "legend" }, ruler, legend ?? "")] };
}

// A map of the whole tissue, which does not move.
function drawTissue(description, colours, options) {
  const { panels, ruler, columns, nodes } = layOut(description, options);
  for (const { canvas, sample, width } of panels) paint(canvas, frameOf(sample, width, wholeView()), colours);
  fitRuler(ruler, columns, 1);
  return nodes;
}

function drawValues(description, values, label, { range = rangeOf(values), grey = true, ...options } = {}) {
  return drawTissue(description, coloursOf(values, range, grey), { legend: ramp(range, label), ...options });
}
