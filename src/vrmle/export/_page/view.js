// The chosen gene's maps move together: by wheel, drag, pinch and keyboard. The view stays when the gene changes.

const OUTLINE_COLOURS = ["#00e5ff", "#7cff4f", "#4f8cff", "#ffe94f", "#b0ffd9", "#ff9ecf", "#a0a0a0"];
const OUTLINE_NAMES = [...new Set(DATA.outlines.map(({ name }) => name))];
const outlineColour = (name) => OUTLINE_COLOURS[OUTLINE_NAMES.indexOf(name) % OUTLINE_COLOURS.length];
const ZOOM_STEP = 1.5;

let view;
// Each has its `colours`, `title` and `range`, and the parts that `layOut` gave it.
let shownMaps = [];
// The unit that the arrow keys have reached, if any.
let cursor = -1;

function stroke(context, frame, ring, colour, closed = true) {
  context.beginPath();
  for (const point of ring) context.lineTo(...toPixels(frame, point));
  if (closed) context.closePath();
  context.lineJoin = context.lineCap = "round";
  for (const [style, width] of [["#111", 0.008], [colour, 0.0042]]) {
    Object.assign(context, { strokeStyle: style, lineWidth: width * frame.width }).stroke();
  }
}

function drawMarks(canvas, frame) {
  const context = canvas.getContext("2d");
  const here = ({ sample }) => sample === frame.sample;
  for (const { name, rings, unit } of byId("show-outlines").checked ? DATA.outlines.filter(here) : []) {
    for (const ring of rings) stroke(context, frame, ring.map(([x, y]) => [x * unit, y * unit]), outlineColour(name));
  }
  for (const { points } of regions.filter(here)) stroke(context, frame, points, "#fff");
  if (sketching && here(sketching)) stroke(context, frame, [sketching.points[0], ...sketching.points], "#fff", false);
  if (cursor >= 0 && UNITS.sample[cursor] === frame.sample) {
    const reach = frame.width / 90 / frame.scale;
    const corner = (turn) => [UNITS.x[cursor] + reach * Math.cos((turn * Math.PI) / 6), UNITS.y[cursor] + reach * Math.sin((turn * Math.PI) / 6)];
    stroke(context, frame, Array.from({ length: 12 }, (_, turn) => corner(turn)), "#3ee0d0");
  }
}

function redraw() {
  for (const { colours, panels, ruler, columns } of shownMaps) {
    for (const { canvas, sample, width } of panels) {
      const frame = frameOf(sample, width, view);
      paint(canvas, frame, colours, byId("opacity").value / 100);
      drawMarks(canvas, frame);
    }
    fitRuler(ruler, columns, view.zoom);
  }
  byId("reset-view").disabled = view.zoom === 1;
}

// The view never leaves the tissue's box.
function pan(sample, by) {
  view.shifts[sample] = view.shifts[sample].map((shift, axis) => {
    const room = (UNITS.box[axis] * (1 - 1 / view.zoom)) / 2;
    return Math.max(-room, Math.min(room, shift + by[axis]));
  });
}

// `fixed` is the point that stays where it is, as shares of the canvas from its centre.
function zoom(factor, fixed = [0, 0]) {
  const before = view.zoom;
  view.zoom = Math.max(1, Math.min(before * factor, Math.max(2, UNITS.box[0] / UNITS.pitch[0][0] / 6)));
  view.shifts.forEach((_, sample) => pan(sample, fixed.map((share, axis) => share * UNITS.box[axis] * (1 / before - 1 / view.zoom))));
  redraw();
}

function resetView() {
  view = wholeView();
  redraw();
}

// The next unit from the cursor in a direction. The view follows it.
function stepCursor(sample, [dx, dy], width) {
  const { left, top, scale, height } = frameOf(sample, width, view);
  const isNew = cursor < 0 || UNITS.sample[cursor] !== sample;
  const [x, y] = isNew ? [left + width / scale / 2, top + height / scale / 2] : [UNITS.x[cursor], UNITS.y[cursor]];
  let least = Infinity;
  for (const unit of UNITS.members[sample]) {
    const [ahead, aside] = [(UNITS.x[unit] - x) * dx + (UNITS.y[unit] - y) * dy, (UNITS.x[unit] - x) * dy - (UNITS.y[unit] - y) * dx];
    const cost = ahead + 3 * Math.abs(aside);
    if (ahead > UNITS.pitch[sample][0] / 10 && cost < least) [least, cursor] = [cost, unit];
  }
  const beyond = (place, start, length) => Math.min(0, place - start - length / 10) + Math.max(0, place - start - 0.9 * length);
  if (cursor >= 0) pan(sample, [beyond(UNITS.x[cursor], left, width / scale), beyond(UNITS.y[cursor], top, height / scale)]);
}

// Make a canvas answer the pointer and the keyboard. `onPoint` hears which unit is meant.
function follow({ canvas, sample, width }, onPoint) {
  const pressed = new Map();
  // An event's place as shares of the canvas.
  const shares = ({ clientX, clientY }) => {
    const box = canvas.getBoundingClientRect();
    return [(clientX - box.left) / box.width, (clientY - box.top) / box.height];
  };
  const placeOf = ([x, y]) => {
    const { left, top, scale, height } = frameOf(sample, width, view);
    return [left + (x * width) / scale, top + (y * height) / scale];
  };
  const point = ([x, y]) => {
    const frame = frameOf(sample, width, view);
    onPoint(x >= 0 && x < 1 ? (raster(frame)[Math.floor(y * frame.height) * width + Math.floor(x * width)] ?? -1) : -1);
  };

  canvas.tabIndex = 0;
  canvas.onpointerdown = (event) => {
    pressed.set(event.pointerId, shares(event));
    if (event.isTrusted) canvas.setPointerCapture(event.pointerId);
    if (sketching && pressed.size === 1) addCorner(sample, placeOf(shares(event)));
    else point(shares(event));
  };
  canvas.onpointermove = (event) => {
    const [now, before] = [shares(event), pressed.get(event.pointerId)];
    if (!before) return point(now);
    const other = [...pressed].find(([id]) => id !== event.pointerId)?.[1];
    pressed.set(event.pointerId, now);
    if (other) {
      const apart = ([x, y]) => Math.hypot((x - other[0]) * UNITS.box[0], (y - other[1]) * UNITS.box[1]) || 1e-9;
      zoom(apart(now) / apart(before), other.map((share) => share - 0.5));
    } else if (sketching) addCorner(sample, placeOf(now));
    else if (view.zoom > 1) {
      pan(sample, before.map((share, axis) => ((share - now[axis]) * UNITS.box[axis]) / view.zoom));
      redraw();
    }
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => pressed.delete(event.pointerId);
  canvas.ondblclick = () => sketching && finishDrawing();
  canvas.addEventListener("wheel", (event) => {
    if (event.deltaY > 0 && view.zoom === 1) return; // there is nothing to zoom out of, so the page scrolls
    event.preventDefault();
    const pixels = Math.max(-300, Math.min(300, event.deltaY * (event.deltaMode ? 30 : 1)));
    zoom(ZOOM_STEP ** (-pixels / (event.ctrlKey ? 30 : 120)), shares(event).map((share) => share - 0.5));
  }, { passive: false });
  canvas.onkeydown = (event) => {
    const direction = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const factor = { "+": ZOOM_STEP, "=": ZOOM_STEP, "-": 1 / ZOOM_STEP, 0: 0 }[event.key];
    if (event.ctrlKey || event.metaKey) return;
    if (direction && event.shiftKey) pan(sample, direction.map((step, axis) => (step * UNITS.box[axis]) / view.zoom / 5));
    else if (direction) stepCursor(sample, direction, width);
    else if (event.key === " " && sketching && cursor >= 0) addCorner(sample, [UNITS.x[cursor], UNITS.y[cursor]].map((place, axis) => place + UNITS.pitch[sample][0] * [0.013, 0.007][axis]));
    else if (factor === undefined) return;
    event.preventDefault();
    zoom(factor ?? 1);
    if (direction && cursor >= 0) onPoint(cursor);
  };
  canvas.onblur = () => cursor >= 0 && ((cursor = -1), redraw());
}

function startView() {
  view = wholeView();
  byId("zoom-in").onclick = () => zoom(ZOOM_STEP);
  byId("zoom-out").onclick = () => zoom(1 / ZOOM_STEP);
  byId("reset-view").onclick = resetView;
  byId("opacity").oninput = byId("show-stained").onchange = byId("show-outlines").onchange = redraw;
  byId("opacity-control").hidden = !UNITS.images.some(Boolean);
  byId("stained-control").hidden = !UNITS.stained.some(Boolean);
  byId("outline-control").hidden = !DATA.outlines.length;
  byId("outline-legend").append(...OUTLINE_NAMES.map((name) => element("span", {}, swatch(outlineColour(name)), name)));
}

function swatch(colour) {
  const node = element("span", { className: "swatch" });
  node.style.background = colour;
  return node;
}
