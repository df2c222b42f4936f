// Fill the page, and follow its address.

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

function followAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  if (!address.has("gene")) return;
  showGene(address.get("gene"), address.get("predictor"));
  byId("gene").focus({ preventScroll: true });
  byId("gene").scrollIntoView();
}

startEdgeTable();
startPerturbationTable();
drawScreenPlots();
startGeneChooser();
listUnassessed();
showGene(data.opening.gene, data.opening.predictor);
for (const link of document.querySelectorAll("a[data-target]")) {
  link.href = addressOf(link.dataset.target, link.dataset.predictor);
}
addEventListener("hashchange", followAddress);
// A link to the present address changes nothing, so no other event tells of it.
addEventListener("click", (event) => {
  if (event.target.closest("a")?.getAttribute("href") === location.hash) followAddress();
});
followAddress();
