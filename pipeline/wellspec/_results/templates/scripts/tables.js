// The tables of edges and of perturbations.

// A table that sorts by its headers and shows a page at a time. A column has a `name` and a `title`, and may have
// `show` for its cells, `key` to sort by, and `largestFirst`. Columns that are empty throughout are left out.
class PagedTable {
  constructor(container, allRows, columns, pageSize, emptyText) {
    Object.assign(this, { pageSize, emptyText, allRows: [...allRows], rows: [], page: 0, sortedBy: null, sign: 1 });
    this.accepts = () => true;
    const hasValues = (column) => allRows.some((row) => row[column.name] !== null && row[column.name] !== "");
    this.columns = allRows.length ? columns.filter(hasValues) : columns;
    this.headers = this.columns.map((column) => html("th", { scope: "col" },
      html("button", { class: "link", title: data.meanings[column.name], onclick: () => this.sortBy(column) }, column.title)));
    this.body = html("tbody", {});
    this.status = html("span", { role: "status" });
    this.previous = html("button", { onclick: () => this.showPage(this.page - 1) }, "Previous");
    this.next = html("button", { onclick: () => this.showPage(this.page + 1) }, "Next");
    container.append(
      html("div", { class: "scroll" }, html("table", {}, html("thead", {}, html("tr", {}, ...this.headers)), this.body)),
      html("div", { class: "controls" }, this.previous, this.next, this.status));
    this.filter(this.accepts);
  }

  sortBy(column) {
    if (this.sortedBy === column) this.sign = -this.sign;
    else this.sign = column.largestFirst ? -1 : 1;
    this.sortedBy = column;
    const key = column.key ?? ((row) => row[column.name] === "" ? null : row[column.name]);
    this.allRows.sort((one, other) => {
      const a = key(one), b = key(other);
      return (a === null) - (b === null) || this.sign * ((a > b) - (a < b));
    });
    for (const header of this.headers) header.removeAttribute("aria-sort");
    this.headers[this.columns.indexOf(column)].setAttribute("aria-sort", this.sign > 0 ? "ascending" : "descending");
    this.filter(this.accepts);
  }

  filter(accepts) {
    this.accepts = accepts;
    this.rows = this.allRows.filter(accepts);
    this.showPage(0);
  }

  showPage(page) {
    const count = this.rows.length;
    this.page = Math.max(0, Math.min(page, Math.ceil(count / this.pageSize) - 1));
    const first = this.page * this.pageSize, shown = this.rows.slice(first, first + this.pageSize);
    const cell = (row, column) => html("td", {}, column.show ? column.show(row) : number(row[column.name]));
    this.body.replaceChildren(...shown.map((row) => html("tr", {}, ...this.columns.map((column) => cell(row, column)))));
    this.previous.hidden = this.next.hidden = count <= this.pageSize;
    this.status.textContent = count ? `${whole(first + 1)} to ${whole(first + shown.length)} of ${whole(count)}` : this.emptyText;
  }
}

// As in the run's own CSV files, text that a spreadsheet would run as a formula gets a leading apostrophe.
function csvField(value) {
  if (typeof value !== "string") return value ?? "";
  const guarded = value.replace(/^('*[=+\-@\t\r])/, "'$1");
  return /[",\n\r]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
}

function saveCsv(rows) {
  const names = Object.keys(data.edges);
  const lines = [names, ...rows.map((row) => names.map((name) => csvField(row[name])))];
  const file = new Blob(lines.map((fields) => fields.join(",") + "\n"), { type: "text/csv" });
  html("a", { href: URL.createObjectURL(file), download: "filtered_edges.csv" }).click();
}

const hasClearChange = (edge) => edge.knockdown_verdict === "confirmed" || size(edge.observed_log2fc) > 2 * edge.observed_log2fc_se;
const clearSize = (edge) => edge.observed_log2fc === null || hasClearChange(edge) ? size(edge.observed_log2fc) : 0;

const VERDICT_ORDER = { well_specified: 0, inconclusive: 1, not_well_specified: 2 };
const EDGE_COLUMNS = [
  { name: "predictor", title: "Predictor", show: (e) => geneLink(e.predictor) },
  { name: "target", title: "Target", show: (e) => geneLink(e.target, e.predictor) },
  { name: "knockdown_verdict", title: "Knockdown", show: (e) => badge(e.knockdown_verdict) },
  { name: "observed_log2fc", title: data.change, show: (e) => ifClear(e.observed_log2fc, hasClearChange(e)), key: clearSize, largestFirst: true },
  { name: "background_rate", title: "Background", show: (e) => rate(e.background_rate) },
  { name: "verdict", title: "Controls", show: (e) => badge(e.verdict), key: (e) => VERDICT_ORDER[e.verdict] },
  { name: "effect", title: "Effect", key: (e) => size(e.effect), largestFirst: true },
  { name: "rank", title: "Rank", show: (e) => whole(e.rank) },
  { name: "global_p", title: "Global p" },
  { name: "forward_p", title: "Forward p" },
  { name: "reverse_p", title: "Reverse p" },
  { name: "reason", title: "Controls' reason", show: (e) => html("span", { class: "note reason" }, e.reason) },
];

function startEdgeTable() {
  const table = new PagedTable(byId("table"), edges, EDGE_COLUMNS, 15, "No edge matches.");
  const filter = () => {
    const text = byId("search").value.trim().toLowerCase(), least = +byId("least").value;
    const evidence = byId("evidence").value, verdict = byId("verdict").value;
    table.filter((edge) =>
      (!text || edge.target.toLowerCase().includes(text) || edge.predictor.toLowerCase().includes(text)) &&
      (!evidence || edge.evidence === evidence) && (!verdict || edge.verdict === verdict) && Math.abs(edge.effect) >= least);
  };
  byId("filters").addEventListener("input", filter);
  byId("filters").addEventListener("submit", (event) => event.preventDefault());
  byId("save").addEventListener("click", () => saveCsv(table.rows));
  for (const link of document.querySelectorAll("a[data-evidence]")) {
    link.addEventListener("click", () => {
      byId("filters").reset();
      byId("evidence").value = link.dataset.evidence;
      filter();
    });
  }
}

function workedText(row) {
  if (row.worked === null) return row.measured ? "not tested" : "gene not measured";
  return row.worked ? "yes" : "not seen";
}

function startPerturbationTable() {
  if (!perturbations.size) return;
  const columns = [
    { name: "perturbation", title: "Perturbation", show: (row) => geneLink(row.perturbation) },
    { name: "n_cells", title: "Cells", show: (row) => whole(row.n_cells), largestFirst: true },
    { name: "worked", title: "Moved its gene", show: workedText },
    { name: "on_target_log2fc", title: `Its ${data.change}`, show: (row) => ifClear(row.on_target_log2fc, row.on_target_p <= 0.05) },
    { name: "on_target_p", title: "p" },
    { name: "genes_moved", title: "Other genes moved", show: (row) => whole(row.genes_moved), largestFirst: true },
    { name: "depth_log2fc", title: "Total RNA, log2FC", show: (row) => signed(row.depth_log2fc) },
    { name: "n_guides", title: "Guides", show: (row) => whole(row.n_guides), largestFirst: true },
    { name: "responding_share", title: "Responding", show: (row) => percent(row.responding_share) },
    { name: "module", title: "Module", show: (row) => words(row.module) },
    { name: "cautions", title: "Cautions", show: (row) => words(row.cautions).replaceAll("|", ", ") },
  ];
  const rows = [...perturbations.values()].sort((one, other) => other.genes_moved - one.genes_moved);
  new PagedTable(byId("perturbation-table"), rows, columns, 10, "");
}
