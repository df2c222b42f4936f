"use strict";
// The data, and what every part of the page is built from.
// Users' text only ever reaches the page through text nodes and attributes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

// A column of text is stored as its distinct values, and a code for each row.
function rowsOf(table) {
  const columns = Object.entries(table).map(([name, column]) =>
    [name, column.levels ? column.codes.map((code) => column.levels[code]) : column]);
  return columns[0][1].map((_, at) => {
    const row = { at };
    for (const [name, values] of columns) row[name] = values[at];
    return row;
  });
}

// The edges come with the best supported first.
const edges = rowsOf(data.edges);
const genes = new Map(rowsOf(data.targets).map((row) => [row.gene, row]));
const perturbations = new Map(rowsOf(data.perturbations).map((row) => [row.perturbation, row]));
const paths = rowsOf(data.paths);
const guides = rowsOf(data.guides);

function number(value) {
  if (value === null) return "–";
  if (value !== 0 && Math.abs(value) < 0.001) return value.toExponential(1);
  return String(+value.toPrecision(2));
}
const whole = (value) => value === null ? "–" : value.toLocaleString("en");
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const percent = (value) => value === null ? "–" : `${Math.round(100 * value)}%`;
const rate = (value) => value !== null && value < 0.01 ? "<1%" : percent(value);
const signed = (value) => value === null ? "–" : ((value > 0 ? "+" : "") + value.toFixed(2)).replace(/^[+-](0\.00)$/, "$1");
// A change that could well be noise is not shown as if it were a finding.
const ifClear = (value, isClear) => value === null || isClear ? signed(value) : "n.s.";
const size = (value) => value === null ? null : Math.abs(value);
const words = (name) => name.replace("well_", "well-").replaceAll("_", " ");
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

const note = (...children) => html("p", { class: "note" }, ...children);
const badge = (verdict) => verdict ? html("span", { class: `verdict ${verdict}` }, words(verdict)) : "–";
const signColour = (value) => value < 0 ? data.colours.down : data.colours.up;

// The address of a gene's page, on which the edge from `predictor` comes first.
const addressOf = (gene, predictor) => "#" + new URLSearchParams(predictor ? { gene, predictor } : { gene });
const geneLink = (gene, predictor) => html("a", { href: addressOf(gene, predictor) }, gene);
