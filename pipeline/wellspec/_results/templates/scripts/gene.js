// A gene's page.

const DASHES = { well_specified: "none", not_well_specified: "8 5", inconclusive: "2 4" };

// Its predictors, and the edges among them.
function neighbourhood(gene, incoming) {
  const isFlat = incoming.length <= 2, middle = isFlat ? 30 : 140;
  const places = new Map([[gene, [isFlat ? 270 : 280, middle]]]);
  incoming.forEach((edge, at) => {
    const angle = Math.PI + 2 * Math.PI * at / incoming.length;
    places.set(edge.predictor, [280 + 200 * Math.cos(angle), middle + 108 * Math.sin(angle)]);
  });
  const arrows = edges.filter((edge) => places.has(edge.target) && places.has(edge.predictor)).map((edge) => {
    const isCentral = edge.target === gene || edge.predictor === gene;
    const stroke = { stroke: "var(--verdict)", "stroke-dasharray": DASHES[edge.verdict], "stroke-width": 1.5 + Math.min(Math.abs(edge.effect), 2) * 1.5 };
    return svg("g", { class: edge.verdict, opacity: isCentral ? 1 : 0.3 },
      svg("title", {}, `${edge.predictor} → ${edge.target}: ${words(edge.verdict)}, effect ${number(edge.effect)}`),
      ...arrow(edge, places, isCentral ? 16 : 50, stroke));
  });
  return html("div", {}, html("h3", {}, "Its edges in the controls"),
    svg("svg", { viewBox: `0 0 560 ${2 * middle}`, role: "group", "aria-label": `The network around ${gene}` },
      ...arrows, ...[...places].map(([name, place]) => geneNode(name, place, name === gene))),
    note("Solid blue: well-specified. Dashed orange: not well-specified. Dotted grey: inconclusive. Thicker arrows are larger effects."));
}

// `packed` holds a count, and then a place in `names`, a change and its standard error for each of the largest moves.
function movesPanel(id, title, packed, names, whenAbsent) {
  const panel = html("div", { id }, html("h3", {}, title));
  if (!packed) return fill(panel, {}, [note(whenAbsent)]);
  const [count, ...values] = packed, rows = [];
  for (let at = 0; at < values.length; at += 3) {
    const [place, value, error] = values.slice(at, at + 3);
    rows.push({ name: names[place], value, text: `${signed(value)} ± ${error.toFixed(2)}` });
  }
  if (!count) return fill(panel, {}, [note("None was found.")]);
  const extent = count > rows.length ? `The ${rows.length} largest of ${whole(count)}; effects.h5ad has all. ` : "";
  return fill(panel, {}, [barList(rows), note(`${extent}${data.change} ± standard error.`)]);
}

const tableRow = (tag, ...cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
const tablePanel = (id, title, headers, rows, meaning) => html("div", { id }, html("h3", {}, title),
  html("div", { class: "scroll" }, html("table", {}, html("thead", {}, tableRow("th", ...headers)),
    html("tbody", {}, ...rows.map((cells) => tableRow("td", ...cells))))), note(meaning));

function pathText(path) {
  if (path.relation === "indirect") return `${path.predictor} → ${path.via.replaceAll("|", ", ")} → ${path.target}`;
  if (path.relation === "unresolved") return html("span", { title: path.reason }, "unresolved");
  return words(path.via || path.relation).replaceAll("|", ", ");
}

// Its direct regulators first, and the path of each other effect.
function regulatorPanels(gene) {
  const order = ["direct", "indirect", "module", "shared_response", "unresolved"];
  const own = paths.filter((path) => path.target === gene);
  own.sort((one, other) => order.indexOf(one.relation) - order.indexOf(other.relation));
  if (!own.length) return [];
  const rows = own.map((path) => [geneLink(path.predictor), signed(path.log2fc), pathText(path), badge(path.verdict)]);
  return [tablePanel("regulators", "By what path they move it", ["Perturbation", data.change, "Path", "Controls"], rows,
    `${data.directMeaning} network.csv has every effect.`)];
}

// A perturbation's guides, side by side.
function guidePanels(gene) {
  const own = guides.filter((guide) => guide.perturbation === gene);
  if (!own.length) return [];
  const rows = own.map((guide) => [guide.guide, whole(guide.n_cells),
    ifClear(guide.on_target_log2fc, guide.on_target_p <= 0.05), number(guide.strength), guide.status]);
  const meaning = own.length > 1
    ? "Strength is how much of the other guides' response it gives: 1 is as much. A weak guide gives little of it. A discordant one has effects that the others lack."
    : "With one guide, its own effects cannot be told from the gene's.";
  return [tablePanel("guides", "Its guides", ["Guide", "Cells", `Own ${data.change}`, "Strength", "Status"], rows, meaning)];
}

function effectPanels(gene) {
  const effects = data.effects;
  if (!effects) return [];
  return [
    movesPanel("moved-by", "Other perturbations that move it", effects.movedBy[effects.genes.indexOf(gene)],
      effects.perturbations, "It could not be tested."),
    ...regulatorPanels(gene),
    movesPanel("moves", "What its perturbation moves", effects.moves[effects.perturbations.indexOf(gene)],
      effects.genes, "It was not perturbed."),
    ...guidePanels(gene)];
}

function geneStatus(gene, incoming) {
  const row = genes.get(gene), perturbation = perturbations.get(gene), sentences = [];
  const members = [...perturbations.values()].filter((each) => each.module === gene).map((each) => each.perturbation);
  if (gene && members.length) return `A module of perturbations that act alike: ${members.join(", ")}.`;
  if (!row && !perturbation) return `The input has no gene called ${gene}.`;
  if (!row) sentences.push("Its RNA is not in the input.");
  else if (row.status !== "assessed") sentences.push(`Not assessed: ${row.reason}.`);
  else sentences.push(`It has ${counted(incoming.length, "predictor")} in the controls (blanket agreement ${number(row.blanket_agreement)}).`);
  if (row && row.global_p !== null) sentences.push(`Its model's global p is ${number(row.global_p)}.`);
  if (perturbation) sentences.push(`Perturbed in ${whole(perturbation.n_cells)} cells.`);
  if (perturbation && perturbation.on_target_log2fc !== null) {
    sentences.push(`In those, its own ${data.change} is ${ifClear(perturbation.on_target_log2fc, perturbation.on_target_p <= 0.05)} (p ${number(perturbation.on_target_p)}).`);
  }
  return sentences.join(" ");
}

function showGene(gene, firstPredictor) {
  const incoming = edges.filter((edge) => edge.target === gene);
  incoming.sort((one, other) => (other.predictor === firstPredictor) - (one.predictor === firstPredictor));
  const panels = genes.has(gene) || perturbations.has(gene) ? effectPanels(gene) : [];
  if (incoming.length) panels.push(neighbourhood(gene, incoming));
  byId("gene-name").textContent = byId("choice").value = gene;
  byId("gene-link").href = addressOf(gene);
  byId("gene-status").textContent = geneStatus(gene, incoming);
  byId("gene-panels").replaceChildren(...panels);
  byId("predictors").replaceChildren(...incoming.map(edgePanel));
  byId("plot-note").hidden = !incoming.length;
}

function startGeneChooser() {
  const names = [...new Set([...genes.keys(), ...perturbations.keys()])];
  const matching = (text) => names.filter((name) => name.toLowerCase().includes(text.trim().toLowerCase()));
  byId("choice").addEventListener("input", (event) =>
    byId("suggestions").replaceChildren(...matching(event.target.value).slice(0, 20).map((value) => html("option", { value }))));
  byId("chooser").addEventListener("submit", (event) => {
    event.preventDefault();
    const text = byId("choice").value;
    const gene = names.includes(text) ? text : matching(text).find((name) => name.length === text.trim().length) ?? text;
    history.pushState(null, "", addressOf(gene));
    showGene(gene, null);
  });
}
