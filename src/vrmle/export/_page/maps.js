// Draw values on the tissue: a canvas for each sample, a scale bar and a colour bar.

const GREY = [205, 203, 210];
const rasters = new Map();

// Which unit each pixel shows, or -1. Drawing and pointing are then both look-ups.
function raster(sample, width) {
  const key = `${sample}/${width}`;
  if (rasters.has(key)) return rasters.get(key);
  const scale = width / UNITS.box[0];
  const height = Math.max(1, Math.round(UNITS.box[1] * scale));
  const [left, top] = [0, 1].map((axis) => (UNITS.box[axis] - UNITS.extent[sample][axis]) / 2);
  const centre = (unit) => [(left + UNITS.x[unit]) * scale, (top + UNITS.y[unit]) * scale];
  const [across, down] = UNITS.pitch[sample].map((pitch) => pitch * scale);
  const square = UNITS.shape === "square";
  const radius = Math.max(0.75, across * (UNITS.shape === "hex" ? 0.58 : 0.71));
  const [reachX, reachY] = square ? [across / 2 + 0.01, down / 2 + 0.01].map((reach) => Math.max(reach, 0.5)) : [radius, radius];
  const units = new Int32Array(width * height).fill(-1);
  const nearest = new Float32Array(width * height).fill(square ? Infinity : radius ** 2);
  for (const unit of UNITS.members[sample]) {
    const [x, y] = centre(unit).map((place) => place - 0.5);
    for (let row = Math.max(0, Math.ceil(y - reachY)); row <= Math.min(height - 1, y + reachY); row++) {
      for (let column = Math.max(0, Math.ceil(x - reachX)); column <= Math.min(width - 1, x + reachX); column++) {
        const distance = (column - x) ** 2 + (row - y) ** 2;
        if (distance < nearest[row * width + column]) {
          nearest[row * width + column] = distance;
          units[row * width + column] = unit;
        }
      }
    }
  }
  rasters.set(key, { units, width, height, centre });
  return rasters.get(key);
}

// The range of a colour bar. The top half per cent is left out, and a nearly flat map must not look high everywhere.
// Fold changes lie about one, so their bar need not start at zero.
function rangeOf(values, fromZero = true) {
  const sorted = values.filter((_, unit) => !UNITS.thin[unit]).sort();
  const mean = sorted.reduce((sum, value) => sum + value, 0) / sorted.length;
  const [low, high] = [0.005, 0.995].map((share) => sorted[Math.floor(share * (sorted.length - 1))]);
  if (!fromZero) return [Math.min(low, 0.8), Math.max(high, 1.25)];
  if (low < 0) return [low, high > low ? high : low + 1];
  return [0, Math.max(high, 2 * mean) || 1];
}

const level = (value, [low, high]) => Math.max(0, Math.min(1, (value - low) / (high - low)));

function paletteColour(share) {
  const at = 3 * Math.round(255 * share);
  return DATA.palette.slice(at, at + 3);
}

function paint(canvas, sample, width, colourOf) {
  const { units, height } = raster(sample, width);
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const colours = new Uint32Array(UNITS.count);
  const channels = new Uint8ClampedArray(colours.buffer);
  for (const unit of UNITS.members[sample]) channels.set([...colourOf(unit), 255], 4 * unit);
  for (let pixel = 0; pixel < units.length; pixel++) if (units[pixel] >= 0) pixels[pixel] = colours[units[pixel]];
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// Tell `onPoint` which unit is under the pointer. With the keyboard, the arrows move a cursor from unit to unit.
function follow(canvas, sample, onPoint) {
  const { units, width, height, centre } = raster(sample, canvas.width);
  const cursor = element("span", { className: "cursor", hidden: true });
  let current = UNITS.members[sample][UNITS.members[sample].length >> 1];
  const point = (event) => {
    const box = canvas.getBoundingClientRect();
    const column = Math.floor(((event.clientX - box.left) / box.width) * width);
    const row = Math.floor(((event.clientY - box.top) / box.height) * height);
    onPoint(column >= 0 && column < width ? (units[row * width + column] ?? -1) : -1);
  };
  const step = (event) => {
    const direction = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!direction) return;
    event.preventDefault();
    let [x, y] = centre(current);
    for (; x >= 0 && x < width && y >= 0 && y < height; x += direction[0], y += direction[1]) {
      const unit = units[Math.floor(y) * width + Math.floor(x)];
      if (unit < 0 || unit === current) continue;
      current = unit;
      break;
    }
    [x, y] = centre(current);
    cursor.hidden = false;
    cursor.style.cssText = `left: ${(100 * x) / width}%; top: ${(canvas.clientHeight * y) / height}px`;
    onPoint(current);
  };
  Object.assign(canvas, { tabIndex: 0, onpointermove: point, onpointerdown: point, onkeydown: step });
  canvas.onblur = () => (cursor.hidden = true);
  canvas.after(cursor);
}

function ruler(columns) {
  const room = 0.3 * UNITS.box[0] * Math.min(columns, 3);
  const power = 10 ** Math.floor(Math.log10(room));
  const length = power * [5, 2, 1].find((step) => step * power <= room);
  const inMillimetres = UNITS.unit === "µm" && length >= 1000;
  const bar = element("div", { className: "ruler" }, inMillimetres ? `${length / 1000} mm` : `${format(length)} ${UNITS.unit}`);
  bar.style.width = `calc((100% - ${0.3 * (columns - 1)}rem) * ${length / UNITS.box[0] / columns})`;
  bar.style.marginRight = "1.5rem"; // the label may be longer than the bar
  return bar;
}

function ramp(range, label) {
  const stops = Array.from({ length: 16 }, (_, stop) => `rgb(${paletteColour(stop / 15)})`);
  const strip = element("i");
  strip.style.background = `linear-gradient(to right, ${stops})`;
  const texts = [format(range[0], 2), label, `≥${format(range[1], 2)}`].map((text) => element("span", {}, text));
  return element("div", { className: "ramp" }, strip, element("div", {}, ...texts));
}

// The samples in the colours of `colourOf`, then the legend. `small` maps have no headings for conditions.
function drawTissue(description, colourOf, { legend, onPoint, small = false, samples = DATA.samples }) {
  const count = samples.length;
  const columns = Math.ceil(Math.sqrt(count * (small ? 1 : 0.8)));
  const grid = element("div", { className: "samples" });
  grid.style.setProperty("--columns", columns);
  samples.forEach(({ name, number, condition }, place) => {
    if (!small && condition !== null && condition !== samples[place - 1]?.condition) {
      grid.append(element("div", { className: "condition" }, condition));
    }
    const canvas = element("canvas", { role: "img", ariaLabel: count > 1 ? `${description}, ${name}` : description });
    const figure = element("figure", { className: "sample" }, canvas);
    if (count > 1) figure.append(element("figcaption", { title: name }, name));
    paint(canvas, number, Math.max(120, Math.round((small ? 560 : 900) / columns)), colourOf);
    if (onPoint) follow(canvas, number, onPoint);
    grid.append(figure);
  });
  return [grid, element("div", { className: "legend" }, ruler(columns), legend ?? "")];
}

function drawValues(description, values, label, { range = rangeOf(values), grey = true, ...options } = {}) {
  const colourOf = (unit) => (grey && UNITS.thin[unit] ? GREY : paletteColour(level(values[unit], range)));
  return drawTissue(description, colourOf, { legend: ramp(range, label), ...options });
}
