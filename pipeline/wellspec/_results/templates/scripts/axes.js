// Scales, axes and bars.

// From values to pixels, with round ticks.
function scale(values, from, to) {
  const low = Math.min(...values), high = Math.max(...values), pad = (high - low || 1) * 0.05;
  const place = (value) => from + (value - low + pad) / (high - low + 2 * pad) * (to - from);
  const rough = (high - low || 1) / 5, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough);
  Object.assign(place, { low, high, ticks: [] });
  for (let k = Math.ceil(low / step); k * step <= high; k++) place.ticks.push(+(k * step).toPrecision(8));
  return place;
}

const label = (x, y, text, more = {}) => svg("text", { x, y, "text-anchor": "middle", ...more }, String(text));
const tickMarks = (place, show = String) => place.ticks.map((tick) => [place(tick), show(tick)]);

// The size of a plot, and the edges of the area within its axes.
const frameOf = (width, height) => ({ width, height, left: 52, right: width - 8, top: 6, bottom: height - 35 });

// Each axis has a title, and ticks as pairs of a pixel and a text.
function plot(frame, caption, xAxis, yAxis, marks) {
  const { width, height, left, right, top, bottom } = frame;
  return html("figure", {}, html("figcaption", {}, caption),
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": caption },
      ...marks,
      svg("path", { d: `M${left} ${top}V${bottom}H${right}`, fill: "none", stroke: "#889" }),
      ...xAxis.ticks.map(([at, text]) => label(at, bottom + 14, text)),
      ...yAxis.ticks.map(([at, text]) => label(left - 4, at + 4, text, { "text-anchor": "end" })),
      label((left + right) / 2, height - 4, clipped(xAxis.title, Math.floor(width / 7))),
      label(-(top + bottom) / 2, 11, clipped(yAxis.title, Math.floor(height / 7)), { transform: "rotate(-90)" })));
}

// Rows of a linked name, a bar to either side of zero, and a text.
function barList(rows) {
  const longest = Math.max(...rows.map((row) => Math.abs(row.value))) || 1;
  return html("div", { class: "bars" }, ...rows.flatMap(({ name, value, text }) => {
    const width = 50 * Math.abs(value) / longest;
    const bar = html("i", { style: `width: ${width}%; left: ${value < 0 ? 50 - width : 50}%; background: ${signColour(value)}` });
    return [geneLink(name), html("span", { class: "track" }, bar), html("span", {}, text)];
  }));
}

// A gene in a network, which links to its page.
const NODE_LETTERS = 18;
const halfWidth = (name) => 4.3 * clipped(name, NODE_LETTERS).length + 10;
function geneNode(name, [x, y], isChosen) {
  const box = { x: x - halfWidth(name), y: y - 12, width: 2 * halfWidth(name), height: 24, rx: 12 };
  return svg("a", { href: addressOf(name), "aria-label": `Show ${name}`, class: "node" },
    svg("title", {}, name),
    svg("rect", { ...box, stroke: "#556", fill: isChosen ? "#f0cf85" : "#f1f3f6" }),
    label(x, y + 4.5, clipped(name, NODE_LETTERS)));
}

// From the rim of one gene's node to the other's, bowed to the side by `bow` pixels.
// `endToEnd` joins their facing ends instead, so that a steep arrow stays clear of the genes above and below them.
function arrow(edge, places, bow, stroke, endToEnd = false) {
  const from = places.get(edge.predictor), to = places.get(edge.target);
  const heading = Math.atan2(to[1] - from[1], to[0] - from[0]);
  const control = [(from[0] + to[0]) / 2 - bow * Math.sin(heading), (from[1] + to[1]) / 2 + bow * Math.cos(heading)];
  const rim = (name, [centre, y], gap) => {
    const x = endToEnd ? centre + Math.sign(control[0] - centre) * halfWidth(name) : centre;
    const angle = Math.atan2(control[1] - y, control[0] - x);
    const toRim = endToEnd ? 0 : Math.min(halfWidth(name) / Math.abs(Math.cos(angle)), 12 / Math.abs(Math.sin(angle)));
    const reach = toRim + gap;
    return { point: [x + reach * Math.cos(angle), y + reach * Math.sin(angle)], degrees: angle * 180 / Math.PI };
  };
  const start = rim(edge.predictor, from, 2), end = rim(edge.target, to, 11), tip = rim(edge.target, to, 2);
  return [
    svg("path", { d: `M${start.point}Q${control} ${end.point}`, fill: "none", ...stroke }),
    svg("path", { d: "M0 0l11 -5v10z", fill: stroke.stroke, transform: `translate(${tip.point}) rotate(${tip.degrees})` })];
}
