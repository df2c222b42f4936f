"use strict";
// Users' text only ever reaches the page through text nodes and attributes.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const rowsOf = (columns) => Object.values(columns)[0].map((_, at) => {
  const row = { at };
  for (const name in columns) row[name] = columns[name][at];
  return row;
});
const edges = rowsOf(data.edges);
const genes = new Map(rowsOf(data.targets).map((row) => [row.gene, row]));
const words = (name) => name.replace("well_", "well-").replaceAll("_", " ");
const number = (v) => v === null ? "–" : v !== 0 && Math.abs(v) < 0.001 ? v.toExponential(1) : String(+v.toPrecision(2));
const clipped = (text, most) => text.length > most ? text.slice(0, most - 1) + "…" : text;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const verdictOf = (edge) => html("span", { class: `verdict ${edge.verdict}` }, words(edge.verdict));
const geneLink = (gene) => html("button", { class: "link", onclick: () => showGene(gene, true) }, gene);

// The table of edges

const PAGE = 15;
const verdictOrder = { well_specified: 0, inconclusive: 1, not_well_specified: 2 };
const columns = [
  { name: "predictor", title: "Predictor", show: (e) => geneLink(e.predictor) },
  { name: "target", title: "Target", show: (e) => geneLink(e.target) },
  { name: "verdict", title: "Verdict", show: verdictOf, key: (e) => verdictOrder[e.verdict] },
  { name: "effect", title: "Effect", key: (e) => e.effect === null ? null : Math.abs(e.effect), largestFirst: true },
  { name: "rank", title: "Rank", show: (e) => String(e.rank ?? "–") },
  { name: "stability", title: "Stability", largestFirst: true },
  { name: "global_p", title: "Global p" },
  { name: "forward_p", title: "Forward p" },
  { name: "reverse_p", title: "Reverse p" },
  { name: "reason", title: "Reason", show: (e) => html("span", { class: "note" }, e.reason) },
].filter((column) => !edges.length || edges.some((edge) => edge[column.name] !== null && edge[column.name] !== ""));
const view = { rows: [], page: 0, column: null, sign: 1 };

function sortBy(column) {
  view.sign = view.column === column ? -view.sign : column.largestFirst ? -1 : 1;
  view.column = column;
  const key = column.key ?? ((edge) => edge[column.name]);
  edges.sort((one, other) => {
    const a = key(one), b = key(other);
    return (a === null) - (b === null) || view.sign * (a < b ? -1 : a > b ? 1 : 0);
  });
  for (const each of columns) each.header.removeAttribute("aria-sort");
  column.header.setAttribute("aria-sort", view.sign > 0 ? "ascending" : "descending");
  filter();
}

function filter() {
  const text = byId("search").value.trim().toLowerCase(), verdict = byId("verdict").value;
  const least = +byId("least").value, confirmed = byId("confirmed").checked;
  view.rows = edges.filter((e) =>
    (!text || e.target.toLowerCase().includes(text) || e.predictor.toLowerCase().includes(text)) &&
    (!verdict || e.verdict === verdict) && Math.abs(e.effect) >= least &&
    (!confirmed || (e.forward_p !== null && e.forward_p <= data.level)));
  showPage(0);
}

function showPage(page) {
  const count = view.rows.length;
  view.page = Math.max(0, Math.min(page, Math.ceil(count / PAGE) - 1));
  const first = view.page * PAGE, rows = view.rows.slice(first, first + PAGE);
  byId("table").tBodies[0].replaceChildren(...rows.map((edge) =>
    html("tr", {}, ...columns.map((c) => html("td", {}, c.show ? c.show(edge) : number(edge[c.name]))))));
  byId("shown").textContent = count ? `${first + 1} to ${first + rows.length} of ${count.toLocaleString("en")}` : "No edge matches.";
}

// Plots

let sketchLines;
function sketchOf(edge) {
  sketchLines ??= byId("sketches").textContent.split("\n");
  const unpack = (p) => p && Array.from(atob(p[2]), (c) => p[0] + c.charCodeAt(0) / 255 * (p[1] - p[0]));
  return JSON.parse(sketchLines[edge.at])?.map(unpack);
}

function scale(values, from, to) {
  const low = Math.min(...values), high = Math.max(...values), pad = (high - low || 1) * 0.05;
  const place = (value) => from + (value - low + pad) / (high - low + 2 * pad) * (to - from);
  const rough = (high - low || 1) / 4, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough);
  place.ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) place.ticks.push(+(k * step).toPrecision(8));
  return place;
}

function plot(caption, xLabel, yLabel, xTicks, y, marks) {
  const label = (x, at, text, more = {}) => svg("text", { x, y: at, "text-anchor": "middle", ...more }, String(text));
  return html("figure", {}, html("figcaption", {}, caption), svg("svg", { viewBox: "0 0 290 200", role: "img", "aria-label": caption },
    ...marks, svg("path", { d: "M52 5V165H285", fill: "none", stroke: "#889" }),
    ...xTicks.map(([at, text]) => label(at, 179, text)),
    ...y.ticks.map((tick) => label(48, y(tick) + 4, tick, { "text-anchor": "end" })),
    label(168, 195, clipped(xLabel, 40)), label(-85, 11, clipped(yLabel, 26), { transform: "rotate(-90)" })));
}

function fitPlot(caption, edge, yLabel, xs, line, bands, cells) {
  const grid = xs.slice(0, data.bins), x = scale(grid, 52, 285), y = scale([...bands.flat(), ...line, ...cells], 165, 5);
  const path = (values) => values.map((value, at) => `${x(grid[at])},${y(value)}`);
  return plot(caption, edge.predictor, yLabel, x.ticks.map((tick) => [x(tick), tick]), y, [
    svg("polygon", { points: [...path(bands[0]), ...path(bands[1]).reverse()].join(" "), fill: "var(--verdict)", opacity: 0.14 }),
    ...cells.map((value, at) => svg("circle", { cx: x(xs[data.bins + at]), cy: y(value), r: 1.6, fill: "#556", opacity: 0.45 })),
    svg("polyline", { points: path(line).join(" "), fill: "none", stroke: "var(--verdict)", "stroke-width": 2.5 })]);
}

function knockdownPlot(direction, knocked, measured, quantiles, p, cells) {
  if (!quantiles) return html("p", { class: "note" }, `${direction}: not tested, as no cells have ${knocked} knocked down.`);
  const y = scale(quantiles, 165, 5);
  const box = (at, [low, q1, median, q3, high], colour) => svg("g", { stroke: "#223" },
    svg("path", { d: `M${at} ${y(low)}V${y(high)}` }),
    svg("rect", { x: at - 28, width: 56, y: y(q3), height: y(q1) - y(q3), fill: colour }),
    svg("path", { d: `M${at - 28} ${y(median)}h56`, "stroke-width": 2.5 }));
  return plot(`${direction}: ${knocked} knocked down, p = ${number(p)}`, "", measured,
    [[112, "controls"], [226, `knockdown (${cells} cells)`]], y,
    [box(112, quantiles.slice(0, 5), "#e3e6ea"), box(226, quantiles.slice(5), "#f0cf85")]);
}

function predictorPanel(edge) {
  const sketch = sketchOf(edge), bins = data.bins;
  let plots = [html("p", { class: "note" }, "The plots need the run's cache.zarr, which was not there when this page was made.")];
  if (sketch) {
    const [xs, fitted, residuals, forward, reverse] = sketch, curve = fitted.slice(0, bins);
    const [low, median, high] = [0, 1, 2].map((at) => residuals.slice(at * bins, (at + 1) * bins));
    const around = (band) => band.map((value, at) => value + curve[at]);
    plots = [
      fitPlot("Fitted effect in the controls, other predictors averaged out", edge, edge.target, xs, curve,
        [around(low), around(high)], fitted.slice(bins)),
      fitPlot("Residuals: a band of even width and level suggests a good model", edge, "residual", xs, median,
        [low, high], residuals.slice(3 * bins)),
      knockdownPlot("Forward", edge.predictor, edge.target, forward, edge.forward_p, edge.n_forward),
      knockdownPlot("Reverse", edge.target, edge.predictor, reverse, edge.reverse_p, edge.n_reverse)];
  }
  return html("article", { class: edge.verdict },
    html("h3", {}, geneLink(edge.predictor), ` → ${edge.target}: `, verdictOf(edge), `, effect ${number(edge.effect)}`),
    html("p", { class: "note" }, edge.reason && `Why: ${edge.reason}. `,
      edge.verdict === "well_specified" && edge.global_p <= data.alpha
        ? "The model as a whole was rejected, but the blame fell on other predictors. " : "",
      edge.adjusted_for && `Adjusted for ${edge.adjusted_for.replaceAll("|", ", ")}. `,
      `The residual depended on ${edge.predictor} in ${edge.selected_count} of ${data.fits} half samples `,
      html("meter", { max: data.fits, value: edge.selected_count, "aria-label": "Selection count" })),
    html("div", { class: "plots" }, ...plots));
}

// The network around one gene

function network(gene) {
  const linked = new Set([gene, ...edges.filter((e) => e.target === gene).map((e) => e.predictor)]);
  const others = [...linked].slice(1), place = new Map([[gene, [380, 160]]]);
  others.forEach((other, at) => {
    const angle = Math.PI + 2 * Math.PI * at / others.length;
    place.set(other, [380 + 270 * Math.cos(angle), 160 + 130 * Math.sin(angle)]);
  });
  const halfWidth = (name) => 4.3 * clipped(name, 18).length + 12;
  const arrows = edges.filter((e) => linked.has(e.target) && linked.has(e.predictor)).map((edge) => {
    const [ax, ay] = place.get(edge.predictor), [bx, by] = place.get(edge.target);
    const length = Math.hypot(bx - ax, by - ay), angle = Math.atan2(by - ay, bx - ax);
    const clear = (name) => Math.min(halfWidth(name) / Math.abs(Math.cos(angle)), 17 / Math.abs(Math.sin(angle))) + 7;
    const tip = length - clear(edge.target), central = edge.target === gene || edge.predictor === gene;
    const dashes = { well_specified: "none", not_well_specified: "8 5", inconclusive: "2 4" }[edge.verdict];
    return svg("g", { class: edge.verdict, opacity: central ? 1 : 0.35, transform: `translate(${ax} ${ay}) rotate(${angle * 180 / Math.PI}) translate(0 6)` },
      svg("title", {}, `${edge.predictor} → ${edge.target}: ${words(edge.verdict)}, effect ${number(edge.effect)}`),
      svg("path", { d: `M${clear(edge.predictor)} 0H${tip - 10}`, stroke: "var(--verdict)", "stroke-dasharray": dashes,
        "stroke-width": 1.5 + Math.min(Math.abs(edge.effect), 2) * 1.5 }),
      svg("path", { d: `M${tip} 0l-12 -5.5v11z`, fill: "var(--verdict)" }));
  });
  const nodes = [...place].map(([name, [x, y]]) => svg("g", {
    role: "button", tabindex: 0, "aria-label": `Show ${name}`, onclick: () => showGene(name, true),
    onkeydown: (event) => { if (event.key === "Enter" || event.key === " ") { event.preventDefault(); showGene(name, true); } },
  }, svg("rect", { x: x - halfWidth(name), y: y - 14, width: 2 * halfWidth(name), height: 28, rx: 14, stroke: "#556", fill: name === gene ? "#f0cf85" : "#f1f3f6" }),
  svg("text", { x, y: y + 4.5, "text-anchor": "middle" }, clipped(name, 18))));
  return [svg("svg", { viewBox: others.length > 2 ? "0 0 760 320" : "0 125 760 70", role: "group", "aria-label": `The network around ${gene}` }, ...arrows, ...nodes),
    html("p", { class: "note" }, "Arrows run from predictor to target, thicker for larger effects. Solid blue: well-specified. " +
      `Dashed orange: not well-specified. Dotted grey: inconclusive. Axes show each gene's ${data.scale}. Bands hold the middle 80% of all controls, ` +
      "dots are a sample of them, and whiskers run from the 5th to the 95th percentile.")];
}

function showGene(gene, moveFocus) {
  const row = genes.get(gene), own = edges.filter((edge) => edge.target === gene);
  byId("gene-name").textContent = byId("choice").value = gene;
  byId("gene-status").textContent = row.status === "assessed"
    ? `${own.length} predictor(s); global p with all of them ${number(row.global_p)}; blanket agreement ${number(row.blanket_agreement)}`
    : `Not assessed: ${row.reason}.`;
  byId("network").replaceChildren(...(own.length ? network(gene) : []));
  own.sort((a, b) => verdictOrder[a.verdict] - verdictOrder[b.verdict] || a.at - b.at);
  byId("predictors").replaceChildren(...own.map(predictorPanel));
  if (moveFocus) { byId("gene").focus({ preventScroll: true }); byId("gene").scrollIntoView(); }
}

function listUnassessed() {
  const groups = new Map();
  for (const row of genes.values()) {
    if (row.status === "assessed") continue;
    const reason = `${words(row.status)}: ${row.reason}`;
    if (!groups.has(reason)) groups.set(reason, []);
    groups.get(reason).push(row.gene);
  }
  byId("unassessed").append(...[...groups].map(([reason, names]) => html("details", {},
    html("summary", {}, `${names.length.toLocaleString("en")} ${reason}`), html("p", { class: "note" }, names.join(", ")))));
  if (!groups.size) byId("unassessed").append("None.");
}

for (const column of columns) {
  column.header = html("th", { scope: "col" },
    html("button", { class: "link", title: data.meanings[column.name], onclick: () => sortBy(column) }, column.title));
  byId("table").tHead.rows[0].append(column.header);
}
for (const id of ["search", "verdict", "least", "confirmed"]) byId(id).addEventListener("input", filter);
byId("previous").addEventListener("click", () => showPage(view.page - 1));
byId("next").addEventListener("click", () => showPage(view.page + 1));
const matching = (text) => [...genes.keys()].filter((gene) => gene.toLowerCase().includes(text.trim().toLowerCase()));
byId("choice").addEventListener("input", (event) =>
  byId("suggestions").replaceChildren(...matching(event.target.value).slice(0, 20).map((value) => html("option", { value }))));
byId("chooser").addEventListener("submit", (event) => {
  event.preventDefault();
  const text = byId("choice").value;
  const gene = genes.has(text) ? text : matching(text).find((name) => name.length === text.trim().length);
  if (gene === undefined) byId("gene-status").textContent = `The input has no gene called ${text}.`;
  else showGene(gene, false);
});
edges.sort((a, b) => (a.rank ?? Infinity) - (b.rank ?? Infinity) || Math.abs(b.effect) - Math.abs(a.effect));
sortBy(columns[2]);
showGene(edges[0]?.verdict === "well_specified" ? edges[0].target : data.featured ?? data.targets.gene[0], false);
listUnassessed();
