// The plots of one edge.

const SMALL = frameOf(290, 200);

let sketchLines;
function sketchOf(edge) {
  sketchLines ??= byId("sketches").textContent.split("\n");
  const unpack = (p) => p && Array.from(atob(p[2]), (c) => p[0] + c.charCodeAt(0) / 255 * (p[1] - p[0]));
  return JSON.parse(sketchLines[edge.at])?.map(unpack);
}

function fitPlot(caption, edge, yTitle, xs, line, bands, cells) {
  const grid = xs.slice(0, data.bins);
  const x = scale(grid, SMALL.left, SMALL.right);
  const y = scale([...bands.flat(), ...line, ...cells], SMALL.bottom, SMALL.top);
  const path = (values) => values.map((value, at) => `${x(grid[at])},${y(value)}`);
  return plot(SMALL, caption, { title: edge.predictor, ticks: tickMarks(x) }, { title: yTitle, ticks: tickMarks(y) }, [
    svg("polygon", { points: [...path(bands[0]), ...path(bands[1]).reverse()].join(" "), fill: "var(--verdict)", opacity: 0.14 }),
    ...cells.map((value, at) => svg("circle", { cx: x(xs[data.bins + at]), cy: y(value), r: 1.6, fill: "#556", opacity: 0.45 })),
    svg("polyline", { points: path(line).join(" "), fill: "none", stroke: "var(--verdict)", "stroke-width": 2.5 })]);
}

function knockdownPlot(direction, knocked, measured, quantiles, p, cells) {
  const y = scale(quantiles, SMALL.bottom, SMALL.top);
  const box = (at, [low, q1, median, q3, high], colour) => svg("g", { stroke: "#223" },
    svg("path", { d: `M${at} ${y(low)}V${y(high)}` }),
    svg("rect", { x: at - 28, width: 56, y: y(q3), height: y(q1) - y(q3), fill: colour }),
    svg("path", { d: `M${at - 28} ${y(median)}h56`, "stroke-width": 2.5 }));
  const groups = { title: "", ticks: [[108, "controls"], [216, `perturbed (${whole(cells)})`]] };
  return plot(SMALL, `${direction}: ${measured} when ${knocked} is perturbed (p = ${number(p)})`, groups, { title: measured, ticks: tickMarks(y) },
    [box(108, quantiles.slice(0, 5), "#e3e6ea"), box(216, quantiles.slice(5), "#f0cf85")]);
}

function edgePlots(edge) {
  const sketch = sketchOf(edge), bins = data.bins;
  if (!sketch) return [note("The plots need the run's cache.zarr, which was not there when this page was made.")];
  const [xs, fitted, residuals, forward, reverse] = sketch, curve = fitted.slice(0, bins);
  const [low, median, high] = [0, 1, 2].map((at) => residuals.slice(at * bins, (at + 1) * bins));
  const around = (band) => band.map((value, at) => value + curve[at]);
  const plots = [
    fitPlot("Fitted effect in the controls, other predictors averaged out", edge, edge.target, xs, curve,
      [around(low), around(high)], fitted.slice(bins)),
    fitPlot("Residuals: a band of even width and level suggests a good model", edge, "residual", xs, median,
      [low, high], residuals.slice(3 * bins))];
  if (forward) plots.push(knockdownPlot("Forward", edge.predictor, edge.target, forward, edge.forward_p, edge.n_forward));
  if (reverse) plots.push(knockdownPlot("Reverse", edge.target, edge.predictor, reverse, edge.reverse_p, edge.n_reverse));
  return plots;
}

function controlsLine(edge) {
  const sentences = [];
  if (edge.reason) sentences.push(`Why: ${edge.reason}.`);
  if (edge.effect !== null) sentences.push(`Effect ${signed(edge.effect)} SD.`);
  if (edge.verdict === "well_specified" && edge.global_p !== null && edge.global_p <= data.alpha) {
    sentences.push("The model as a whole was rejected, but the blame fell on other predictors.");
  }
  if (edge.program_share !== null) sentences.push(`Programs explain ${percent(edge.program_share)} of the association.`);
  if (edge.adjusted_for) sentences.push(`Adjusted for ${edge.adjusted_for.replaceAll("|", ", ")}.`);
  if (edge.selected_count !== null) {
    sentences.push(`The residual depended on ${edge.predictor} in ${edge.selected_count} of ${data.fits} half samples.`);
  }
  return html("p", {}, "Controls: ", badge(edge.verdict), " ", html("span", { class: "note" }, sentences.join(" ")));
}

function knockdownLine(edge) {
  if (!edge.knockdown_verdict) return data.effects ? note(`Knockdown: ${edge.predictor} was not perturbed.`) : "";
  const sentences = [];
  if (edge.knockdown_reason) sentences.push(`Why: ${edge.knockdown_reason}.`);
  if (edge.observed_log2fc !== null) {
    sentences.push(`The ${data.change} is ${signed(edge.observed_log2fc)} (standard error ${number(edge.observed_log2fc_se)}).`);
  }
  if (edge.predicted_log2fc !== null) sentences.push(`The controls predict ${signed(edge.predicted_log2fc)} or beyond.`);
  if (edge.knockdown_verdict === "confirmed") sentences.push("This is a total effect, which need not be direct.");
  if (edge.background_rate !== null) sentences.push(`With no edge, ${rate(edge.background_rate)} of such pairs show an effect.`);
  return html("p", {}, "Knockdown: ", badge(edge.knockdown_verdict), " ", html("span", { class: "note" }, sentences.join(" ")));
}

// Only the first edge's plots start unfolded.
function edgePanel(edge, position) {
  const plots = html("details", position ? {} : { open: "" },
    html("summary", { class: "note" }, "Plots"), html("div", { class: "plots" }, ...edgePlots(edge)));
  return html("article", { class: edge.verdict },
    html("h3", {}, geneLink(edge.predictor), ` → ${edge.target}`),
    knockdownLine(edge), controlsLine(edge), plots);
}
