// Small charts of the chosen gene. They are drawn at the width that they get, so their text keeps its size.

const chartWidth = () => Math.min(540, byId("gene-maps").clientWidth);

// A row for each condition, and a dot for each subject. Lines join a subject that is seen in several.
function subjectChart(gene) {
  const { names, subjects, strengths } = DATA.conditions;
  const values = strengths[gene];
  const top = 1.05 * Math.max(...values, 0.1);
  const [left, width, height] = [chartWidth() / 4, 0.7 * chartWidth(), 26 * names.length];
  const x = (value) => left + (width * value) / top;
  const y = (condition) => 33 + 26 * names.indexOf(condition);
  const chart = shape("svg", { viewBox: `0 0 ${chartWidth()} ${height + 40}`, role: "img" }, shape("text", { x: 0, y: 12, "font-weight": 600 }, "Strength of pattern in each subject"));
  for (const name of names) {
    chart.append(shape("line", { x1: left, x2: left + width, y1: y(name), y2: y(name) }), shape("text", { x: 0, y: y(name) + 4 }, name.slice(0, Math.floor(left / 7))));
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

// The gene's share in bands along the distance, if it is among the rows of that table.
function profileChart(gene) {
  const section = DATA.sections.find(({ profiles }) => profiles);
  const shares = section?.profiles[section.genes.indexOf(gene)];
  if (!shares) return "";
  const { places, along } = section;
  const [left, right, top, most] = [48, chartWidth() - 20, 24, 1.05 * Math.max(...shares) || 1];
  const x = (place) => left + ((right - left) * (place - places[0])) / (places.at(-1) - places[0]);
  const y = (share) => top + 90 * (1 - share / most);
  const chart = shape("svg", { viewBox: `0 0 ${chartWidth()} 134`, role: "img" }, shape("text", { x: 0, y: 12, "font-weight": 600 }, `${capitalised(PER)}, by ${along.replaceAll("_", " ")}`));
  for (const share of [0, most]) {
    chart.append(shape("line", { x1: left, x2: right, y1: y(share), y2: y(share) }), shape("text", { x: left - 6, y: y(share) + 4, "text-anchor": "end" }, format(share, 2)));
  }
  for (const place of [places[0], (places[0] + places.at(-1)) / 2, places.at(-1)]) chart.append(shape("text", { x: x(place), y: 131, "text-anchor": "middle" }, format(place, 2)));
  chart.append(shape("polyline", { points: places.map((place, band) => [x(place), y(shares[band])]).join(" ") }));
  chart.append(...places.map((place, band) => shape("circle", { cx: x(place), cy: y(shares[band]), r: 3 })));
  return chart;
}
