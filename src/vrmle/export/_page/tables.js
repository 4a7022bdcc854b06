// A sortable table whose rows each stand for a gene. Long tables grow as they are scrolled.

const MITOCHONDRIAL = new Set(GENES.mitochondrial);
const firstGene = () => Math.max(GENES.name.findIndex((_, gene) => !MITOCHONDRIAL.has(gene)), 0);

// A column has a title, a few words `about` it, a `value` for each row, and perhaps a way to `show` it.
function geneTable(table, name, columns, count, geneOf, page = 400) {
  const state = { column: columns.find((column) => column.sorted), descending: false, keep: () => true, rows: [], shown: 0 };
  const body = element("tbody");
  const more = element("button", { type: "button", onclick: grow });
  const foot = element("tfoot", {}, element("tr", {}, element("td", { colSpan: columns.length }, more)));
  const heads = columns.map((column) => {
    const button = element("button", { type: "button" }, column.title);
    const head = element("th", { scope: "col", className: column.show ? "number" : "" }, button, element("small", {}, column.about ?? ""));
    head.onclick = () => {
      state.descending = state.column === column ? !state.descending : Boolean(column.largestFirst);
      state.column = column;
      refresh();
    };
    return head;
  });
  table.append(element("thead", {}, element("tr", {}, ...heads)), body, foot);
  // The rows as they are filtered and sorted, all of them, with the numbers behind what is shown.
  const headers = columns.map(({ title, header }) => header ?? title);
  const download = () => saveTable(name, [headers, ...state.rows.map((row) => columns.map(({ value }) => value(row)))]);
  table.prepend(element("caption", {}, element("button", { type: "button", onclick: download }, "Download table")));
  table.parentElement.onscroll = ({ target }) => target.scrollTop + 2 * target.clientHeight > target.scrollHeight && grow();

  // Missing values go last, whichever way the rest is sorted.
  function compare(a, b) {
    const [first, second] = [state.column.value(a), state.column.value(b)];
    if (first === null || second === null) return (first === null) - (second === null);
    const order = state.column.show ? first - second : first.localeCompare(second, "en", { numeric: true });
    return state.descending ? -order : order;
  }

  function makeRow(row) {
    const cells = columns.map(({ value, show, isGene }) => {
      if (show) return element("td", { className: "number" }, show(value(row), row));
      const text = value(row) ?? "";
      if (!isGene) return element("td", { title: text }, text);
      const marks = MITOCHONDRIAL.has(geneOf(row)) ? [element("abbr", { className: "mark", title: "Mitochondrial" }, "mito")] : [];
      return element("td", { title: text }, element("button", { type: "button" }, text), ...marks);
    });
    const line = element("tr", { className: geneOf(row) === chosenGene ? "chosen" : "" }, ...cells);
    line.dataset.gene = geneOf(row);
    line.onclick = () => chooseGene(geneOf(row));
    return line;
  }

  function grow() {
    body.append(...state.rows.slice(state.shown, (state.shown += page)).map(makeRow));
    foot.hidden = state.shown >= state.rows.length;
    more.textContent = `Show more (${format(state.rows.length - state.shown)} left)`;
  }

  function refresh() {
    heads.forEach((head, place) => {
      head.ariaSort = columns[place] === state.column ? (state.descending ? "descending" : "ascending") : null;
    });
    state.rows = Array.from({ length: count }, (_, row) => row).filter(state.keep).sort(compare);
    state.shown = table.parentElement.scrollTop = 0;
    body.replaceChildren();
    grow();
  }

  refresh();
  return {
    filter(keep) {
      state.keep = keep;
      refresh();
      return state.rows;
    },
  };
}

function listGenes() {
  const from = (name) => (gene) => GENES[name][gene];
  const programOf = (gene) => PROGRAM_OF.get(gene) ?? null;
  const columns = [
    { title: "Rank", about: "clearest first", value: from("rank"), show: (rank) => String(rank ?? "–"), sorted: true },
    { title: capitalised(NOUN), value: from("name"), isGene: true },
    UNITS.counts && { title: "Strength", about: "0 is flat", value: from("strength"), show: fixed, largestFirst: true },
    UNITS.counts && { title: "Abundance", about: `counts per ${UNITS.hasCells ? "cell" : PLACE}`, value: from("abundance"), show: (value) => format(value, 2), largestFirst: true },
    { title: "FDR", about: `spatial if under ${DATA.level}`, value: from("fdr"), show: formatP },
    DATA.programs.length && { title: "Program", about: "shared pattern", value: programOf },
    GENES.type && { title: "Cell type", about: "has most of its counts", value: from("type") },
  ].filter(Boolean);
  const table = geneTable(byId("gene-table"), `${NOUN}s`, columns, GENES.name.length, (row) => row);

  // A search looks at genes' names, and turns to programs and types only if no name has the text.
  const search = byId("search");
  // Mitochondrial genes are abundant, and so would fill the top. They keep their ranks, and a search finds them.
  const unfold = byId("show-mitochondrial");
  unfold.parentElement.hidden = !MITOCHONDRIAL.size;
  unfold.nextElementSibling.textContent = `Show ${MITOCHONDRIAL.size} mitochondrial`;
  unfold.onchange = () => search.oninput();
  let found = [];
  search.oninput = () => {
    const text = search.value.trim().toLowerCase();
    const has = (name) => Boolean(name?.toLowerCase().includes(text));
    const matches = GENES.name.some(has) ? (gene) => has(GENES.name[gene]) : (gene) => has(programOf(gene)) || has(GENES.type?.[gene]);
    const isFolded = (gene) => !text && !unfold.checked && MITOCHONDRIAL.has(gene);
    found = table.filter((gene) => matches(gene) && !isFolded(gene));
    byId("matches").textContent = `${format(found.length)} of ${format(GENES.name.length)}`;
  };
  search.onkeydown = ({ key }) => {
    const exact = found.find((gene) => GENES.name[gene].toLowerCase() === search.value.trim().toLowerCase());
    if (key === "Enter" && found.length) chooseGene(exact ?? found[0]);
  };
  search.oninput();
}

const fold = (change) => (change === null ? "–" : `×${format(2 ** change)}`);

// A section on regions, on a distance, or on changes within cell types.
function listSection({ id, genes, columns }) {
  const shows = { fold, number: (value) => format(value), p: formatP };
  const own = columns.map(({ title, about, kind, values }) => ({
    title, about, header: kind === "fold" ? `log2 ${title.toLowerCase()}` : title, value: (row) => values[row], show: shows[kind], largestFirst: kind === "fold",
  }));
  const order = { title: "Row", value: (row) => row + 1, show: String, sorted: true };
  const gene = { title: capitalised(NOUN), value: (row) => GENES.name[genes[row]], isGene: true };
  geneTable(byId(`${id}-table`), id, [order, gene, ...own], genes.length, (row) => genes[row], 100);
}

function listConditions() {
  const { rows, names } = DATA.conditions;
  const [quantity] = DATA.words.quantity.split(" ");
  const from = (name) => (row) => rows[name][row];
  const columns = [
    { title: capitalised(NOUN), value: (row) => GENES.name[rows.gene[row]], isGene: true },
    { title: "Condition", about: `against ${names[0]}`, value: from("condition") },
    { title: "Change in strength", header: "log2 change in strength", about: "above ×1 is more patterned", value: from("change"), show: fold, largestFirst: true },
    { title: "95% interval", header: "log2 lower limit", about: "of that change", value: from("low"), show: (low, row) => `${fold(low)} to ${fold(rows.high[row])}`, largestFirst: true },
    { title: "p-value", about: "for one gene alone", value: from("p"), show: formatP, sorted: true },
    { title: "FDR", about: `a finding if under ${DATA.level}`, value: from("fdr"), show: formatP },
    { title: `Change in ${quantity}`, header: `log2 change in ${quantity}`, about: DATA.words.quantity.replace(/^\S+ /, ""), value: from("share"), show: fold, largestFirst: true },
    { title: `FDR of ${quantity}`, value: from("shareFdr"), show: formatP },
  ];
  geneTable(byId("condition-table"), "conditions", columns, rows.gene.length, from("gene"));
}
