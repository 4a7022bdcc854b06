// Files that the page saves: tables, a gene's map as numbers or as a picture.

function save(name, blob) {
  const link = element("a", { href: URL.createObjectURL(blob), download: name.replace(/[^\w.-]+/g, "_") });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

// Text that a spreadsheet would run as a formula gets an apostrophe in front.
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  const inert = /^[\t\r\n]|^\s*[=+\-@＝＋－＠]/.test(value) ? `'${value}` : value;
  return /[",;\t\r\n]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

const saveTable = (name, rows) => save(`${name}.csv`, new Blob(rows.map((row) => `${row.map(csvCell).join(",")}\r\n`), { type: "text/csv" }));
const sampleName = (number) => DATA.samples.find((sample) => sample.number === number).name;

// A place in a sample, in the data's own coordinates.
const inData = (sample, place) => place.map((value, axis) => value + UNITS.corners[sample][axis]);

function downloadMap() {
  const several = DATA.samples.length > 1;
  const rows = Array.from(shownMaps[0].values, (value, unit) => [
    ...inData(UNITS.sample[unit], [UNITS.x[unit], UNITS.y[unit]]).map((place) => Number(place.toPrecision(12))),
    Number(value.toPrecision(6)),
    ...(several ? [sampleName(UNITS.sample[unit])] : []),
  ]);
  saveTable(GENES.name[chosenGene], [["x", "y", "value", ...(several ? ["sample"] : [])], ...rows]);
}

// The first map as it is shown, under its name and over its scale bar and colour bar.
function downloadPicture() {
  const { panels, columns, range, title } = shownMaps[0];
  const { width, height } = panels[0].canvas;
  const [margin, caption] = [20, panels.length > 1 ? 26 : 0];
  const bottom = 60 + Math.ceil(panels.length / columns) * (height + caption);
  const picture = element("canvas", { width: margin + columns * (width + margin), height: bottom + 70 });
  const context = picture.getContext("2d");
  const write = (text, x, y, textAlign = "left", size = 17) => Object.assign(context, { textAlign, font: `${size}px sans-serif`, fillStyle: "#1d1a27" }).fillText(text, x, y);
  Object.assign(context, { fillStyle: "#fff" }).fillRect(0, 0, picture.width, picture.height);
  write(`${GENES.name[chosenGene]}, ${title.toLowerCase()}`, margin, 40, "left", 26);
  panels.forEach(({ canvas, name }, place) => {
    const [x, y] = [margin + (place % columns) * (width + margin), 60 + Math.floor(place / columns) * (height + caption)];
    context.drawImage(canvas, x, y);
    if (caption) write(name, x + width / 2, y + height + 19, "center");
  });
  const [length, label] = barLength((0.3 * UNITS.box[0]) / view.zoom);
  context.fillRect(margin, bottom + 18, (length * view.zoom * width) / UNITS.box[0], 5);
  write(label, margin, bottom + 50);
  const left = picture.width - margin - 256;
  for (let step = 0; step < 256; step++) Object.assign(context, { fillStyle: `rgb(${paletteColour(step / 255)})` }).fillRect(left + step, bottom + 14, 1, 14);
  rampTexts(range, MAP_UNIT).forEach((text, place) => write(text, left + 128 * place, bottom + 50, ["left", "center", "right"][place]));
  picture.toBlob((blob) => save(`${GENES.name[chosenGene]}.png`, blob));
}
