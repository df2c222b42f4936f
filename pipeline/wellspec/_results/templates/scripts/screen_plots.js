// The plots of the whole screen.

const LARGE = frameOf(440, 290);
const MOST_DOTS = 2000; // more would only hide each other, and slow the page

// `layout` has each node's column and row.
function networkPicture(shown, layout, label) {
  const spacing = 2 * Math.max(...layout.map(([name]) => halfWidth(name))) + 85, rowHeight = 40;
  const places = new Map(layout.map(([name, [column, row]]) => [name, [spacing * (column + 0.5) - 35, rowHeight * row + 44]]));
  const width = Math.max(...[...places.values()].map(([x]) => x)) + spacing / 2;
  const height = Math.max(...[...places.values()].map(([, y]) => y)) + 44;
  const arrows = shown.map((edge) => {
    const run = places.get(edge.target)[0] - places.get(edge.predictor)[0];
    // An arrow bows to clear the genes that it passes, or the arrow that comes the other way.
    const columns = Math.round(run / spacing);
    let bow = 50;
    if (columns === 1) bow = 0;
    if (columns === -1) bow = 11;
    const stroke = { stroke: signColour(edge.observed_log2fc), "stroke-width": 1.2 + Math.min(size(edge.observed_log2fc), 2) * 1.4 };
    const title = `${edge.predictor} → ${edge.target}: ${data.change} ${signed(edge.observed_log2fc)}`
      + ("background_rate" in edge ? `, background ${rate(edge.background_rate)}` : "");
    return svg("g", {}, svg("title", {}, title), ...arrow(edge, places, bow, stroke, columns === 1));
  });
  return svg("svg", { viewBox: `0 0 ${width} ${height}`, style: `max-width: ${width}px; min-width: ${0.75 * width}px`, role: "group", "aria-label": label },
    ...arrows, ...[...places].map(([name, place]) => geneNode(name, place, false)));
}

function heatMap({ perturbations: rows, genes: columns, log2fc, isMoved, limit }) {
  const rowLetters = Math.min(Math.max(...rows.map((name) => name.length)), 24);
  const cell = 17, left = 8 * rowLetters + 12, top = 92;
  const width = left + cell * columns.length + 50, height = top + cell * rows.length + 4;
  const marks = rows.flatMap((perturbation, row) => columns.flatMap((gene, column) => {
    const value = log2fc[row][column], x = left + cell * column, y = top + cell * row;
    const colour = value === null ? { fill: "#bbb" } : { fill: signColour(value), "fill-opacity": Math.min(size(value) / limit, 1) };
    const tile = svg("rect", { x, y, width: cell - 1, height: cell - 1, ...colour },
      svg("title", {}, `${perturbation} perturbed: ${gene} ${signed(value)}`));
    if (!isMoved[row][column]) return [tile];
    return [tile, svg("circle", { cx: x + 8, cy: y + 8, r: 1.6, fill: size(value) > limit / 2 ? "#fff" : "#223", "pointer-events": "none" })];
  }));
  const named = (name, letters, attributes) =>
    svg("a", { href: addressOf(name), tabindex: -1 }, svg("title", {}, name), svg("text", attributes, clipped(name, letters)));
  const key = html("p", { class: "note" }, `${data.change}: ${signed(-limit)} `,
    html("span", { class: "ramp", style: `background: linear-gradient(90deg, ${data.colours.down}, #fff, ${data.colours.up})` }), ` ${signed(limit)}`);
  const picture = svg("svg", { viewBox: `0 0 ${width} ${height}`, style: `max-width: ${width}px; min-width: ${0.8 * width}px`, role: "group", "aria-label": "Perturbations by genes" },
    ...marks,
    ...rows.map((name, row) => named(name, rowLetters, { x: left - 5, y: top + cell * row + 12, "text-anchor": "end" })),
    ...columns.map((name, column) => named(name, 15, { transform: `translate(${left + cell * column + 11} ${top - 5}) rotate(-60)` })));
  return [html("div", { class: "scroll" }, picture), key];
}

function predictedAgainstObserved() {
  const judged = edges.filter((edge) => edge.predicted_log2fc !== null && edge.observed_log2fc !== null);
  if (!judged.length) return "";
  const step = Math.ceil(judged.length / MOST_DOTS);
  const shown = judged.filter((_, at) => at % step === 0).reverse();
  const x = scale([0, ...shown.map((edge) => edge.predicted_log2fc)], LARGE.left, LARGE.right);
  const y = scale([0, ...shown.map((edge) => edge.observed_log2fc)], LARGE.bottom, LARGE.top);
  const dots = shown.map((edge) => {
    const look = edge.knockdown_verdict === "confirmed" ? "var(--verdict)" : "transparent";
    const centre = [x(edge.predicted_log2fc), y(edge.observed_log2fc)];
    const mark = edge.knockdown_verdict === "contradicted"
      ? svg("path", { d: `M${centre}m-3.5 -3.5l7 7m0 -7l-7 7`, stroke: "var(--verdict)", "stroke-width": 2 })
      : svg("circle", { cx: centre[0], cy: centre[1], r: 3.3, fill: look, stroke: "var(--verdict)" });
    return svg("a", { href: addressOf(edge.target, edge.predictor), class: edge.knockdown_verdict, tabindex: -1 },
      svg("title", {}, `${edge.predictor} → ${edge.target}: ${edge.knockdown_verdict}`), mark);
  });
  const low = Math.max(x.low, y.low), high = Math.min(x.high, y.high);
  const caption = "Predicted against observed changes" + (step > 1 ? `, for one edge in ${step}` : "");
  const figure = plot(LARGE, caption, { title: `${data.change} that the controls predict, at least`, ticks: tickMarks(x) },
    { title: `${data.change} under the knockdown`, ticks: tickMarks(y) }, [
      svg("path", { d: `M${LARGE.left} ${y(0)}H${LARGE.right}M${x(0)} ${LARGE.top}V${LARGE.bottom}`, stroke: "#d5dae1" }),
      svg("path", { d: `M${x(low)} ${y(low)}L${x(high)} ${y(high)}`, stroke: "#889", "stroke-dasharray": "5 4" }), ...dots]);
  figure.append(note(badge("confirmed"), " ", badge("contradicted"), " ", badge("undecided"),
    " On the dashed line the two are equal. A true edge lies on it, or further from zero."));
  return figure;
}

function scorecardCurve(points) {
  const x = scale(points.map((point) => Math.log(point.edges)), LARGE.left, LARGE.right - 8);
  const y = scale([0, 1], LARGE.bottom, LARGE.top);
  const across = (point) => x(Math.log(point.edges));
  const curve = (name, colour, dashes) => {
    const places = points.filter((point) => point[name] !== null).map((point) => [across(point), y(point[name])]);
    return svg("g", { fill: colour },
      svg("polyline", { points: places.join(" "), fill: "none", stroke: colour, "stroke-width": 2, "stroke-dasharray": dashes }),
      ...places.map(([cx, cy]) => svg("circle", { cx, cy, r: 3 })));
  };
  const intervals = points.filter((point) => point.interval).map((point) => svg("path",
    { d: `M${across(point)} ${y(point.interval[0])}V${y(point.interval[1])}`, stroke: "#0072b2", "stroke-width": 7, opacity: 0.2 }));
  // Of two ticks that would overlap, the later stays.
  const ticks = points.filter((point, at) => at + 1 === points.length || across(points[at + 1]) - across(point) > 32);
  const figure = plot(LARGE, "The scorecard, down the ranking",
    { title: "best edges that can be tested", ticks: ticks.map((point) => [across(point), whole(point.edges)]) },
    { title: "share that show an effect", ticks: tickMarks(y, percent) },
    [...intervals, curve("background", "#767676", "2 4"), curve("correlation", "#b87a00", "7 4"), curve("share", "#0072b2", "none")]);
  const key = (style, text) => html("span", { class: "key" }, html("i", { style: `border-top: 3px ${style}` }), text);
  figure.append(note(key("solid #0072b2", "edges, with 95% intervals"), key("dotted #767676", "matched pairs with no edge"),
    key("dashed #b87a00", "most correlated pairs")));
  return figure;
}

function programCard(program) {
  const topGenes = program.top_genes.map(({ gene, correlation }) => ({ name: gene, value: correlation, text: signed(correlation) }));
  const card = html("div", { class: "card" },
    html("h3", {}, words(program.name), program.gene_set ? `: ${program.gene_set} ` : " ", html("span", { class: "note" }, `${(100 * program.variance_share).toFixed(1)}% of the variance`)),
    barList(topGenes));
  if (data.effects) {
    const movers = program.moved_by.slice(0, 5).flatMap(({ perturbation, shift }, at) =>
      [at ? ", " : ": ", geneLink(perturbation), `\u00a0${signed(shift)}`]);
    card.append(note(`Moved by ${counted(program.perturbations_moving, "perturbation")}`, ...movers));
  }
  return card;
}

function drawScreenPlots() {
  if (data.network.edges) {
    byId("confirmed-network").append(networkPicture(edges.slice(0, data.network.edges), data.network.places, "The confirmed network"));
  }
  if (data.drawn.places.length) {
    byId("knockdown-network").append(networkPicture(rowsOf(data.drawn.edges), data.drawn.places, "The network from the knockdowns"));
  }
  if (data.effects) {
    byId("heat-map").append(...heatMap(data.effects.heatMap));
    byId("score-plots").append(data.curve.length ? scorecardCurve(data.curve) : "", predictedAgainstObserved());
  }
  if (data.programs.length) byId("program-cards").append(...data.programs.map(programCard));
}
