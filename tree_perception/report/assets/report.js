// The page, section by section.

const data = JSON.parse(byId("data").textContent);
const { summary, trees } = data;
const isChange = summary.kind === "change";
const map = new StemMap(byId("map"), data, pick);
const list = new TreeList(data, pickInList, filter);

// The map, the list and the panel always show the same tree, or none for null.
function pick(index) {
  map.select(index);
  list.select(index);
  showTree(trees[index] ?? null);
}

function pickInList(index) {
  map.bringIntoView(index);
  pick(index);
  byId("map-card").scrollIntoView({ block: "nearest" });
}

function filter(passing) {
  map.showOnly(passing);
  if (map.picked !== null) pick(passing.has(map.picked) ? map.picked : null);
}

function showHeader() {
  document.title = data.title;
  show("title", data.title);
  show("headline", data.headline);
  const sources = [summary.source, summary.sources, summary.topic].flat().filter(Boolean);
  show("source", [...sources, `tree_perception ${summary.version}`].join(" \u00b7 "));
  show("warnings", summary.warnings.map((text) => html("li", {}, text)));
}

function showMap() {
  const buttons = data.layers.map((layer) => html("button", { click: () => choose(layer) }, layer.name));
  function choose(chosen) {
    data.layers.forEach((layer, index) => buttons[index].setAttribute("aria-pressed", layer === chosen));
    map.showLayer(chosen);
  }
  show("layers", buttons);
  byId("zoom-in").onclick = () => map.zoom(1.5);
  byId("zoom-out").onclick = () => map.zoom(1 / 1.5);
  byId("zoom-fit").onclick = () => map.fit();
  byId("map").addEventListener("drawn", showLegend);
  map.fit();
  if (data.layers.length) choose(data.layers[0]);
}

function stateKeys(standing = "standing") {
  const names = {
    standing, cut: "advice: cut", leave: "advice: leave", felled: isChange ? "removed" : "felled", fallen: "fallen",
  };
  return Object.entries(names)
    .filter(([state]) => trees.some((tree) => treeColour(tree) === COLOURS[state]))
    .map(([state, name]) => key(name, COLOURS[state], true));
}

function showLegend() {
  show("legend",
    stateKeys(map.enlargement === 1 ? "stem, true size" : `stem, ${map.enlargement} times its size`),
    !isChange && trees.some((tree) => tree.dbh_m === null) ? key("no DBH", "white", true) : null,
    !isChange && trees.some((tree) => tree.crown_area_m2) ? key("crown area", CROWN_FILL, true) : null,
    ...Object.entries(STRETCHES).map(([kind, { name, colour }]) =>
      (data.path.some((stretch) => stretch.kind === kind) ? key(name, colour) : null)),
    data.targets.length ? key("ringed: target at the end", COLOURS.cut, true) : null,
    data.lines.map(({ name, colour }) => key(name, colour)),
    data.plots.length ? key("sample plot", COLOURS.path) : null,
    (map.layer?.key ?? []).map(([name, rgb]) => key(name, `rgb(${rgb})`)));
  const metres = roundStep(150 / map.scale), [label, bar] = byId("scale").children;
  label.textContent = `${+metres.toPrecision(3)} m`;
  bar.style.width = `${metres * map.scale}px`;
}

function showTree(tree) {
  if (!tree) return show("tree", html("h2", {}, "Tree"), note("Click a tree on the map or in the list."));
  const spread = tree.dbh_sigma_m === null ? "" : ` \u00b1 ${number(tree.dbh_sigma_m, 1, 200)}`;
  const rows = [
    ["State", stateOf(tree)],
    ...(tree.plot === null ? [] : [["Plot", tree.plot]]),
    ...(tree.advice ? [["Advice", `${tree.advice}: ${tree.advice_reason}`]] : []),
    ["x, y, z", [tree.x, tree.y, tree.z].map((value) => number(value, 2)).join(", ")],
    [spread ? "DBH \u00b1 2\u03c3, cm" : "DBH, cm", number(tree.dbh_m, 1, 100) + spread],
    ["Height, m", number(tree.height_m, 1)],
    ["Crown area, m\u00b2", number(tree.crown_area_m2, 1)],
    ["Lean, \u00b0", number(tree.lean_deg, 1)],
    ["Volume, m\u00b3", number(tree.volume_m3, 3)],
    ["of it extrapolated, m\u00b3", number(tree.volume_extrapolated_m3, 3)],
  ];
  return show("tree", html("h2", {}, `Tree ${tree.id}`), table(null, rows),
    tree.warnings.map((warning) => note(data.explanations[warning] ?? warning)),
    tree.slice ? breastSlice(tree) : html("br"),
    tree.curve.length ? stemCurve(tree) : note("No section of this stem was measured."));
}

// An airborne survey may show few stems: then heights say more than diameters.
function showDistribution() {
  const count = (name) => trees.filter((tree) => tree[name] !== null).length;
  const [name, title, unit, factor] =
    count("height_m") > 2 * count("dbh_m") ? ["height_m", "Height", "m", 1] : ["dbh_m", "DBH", "cm", 100];
  const measure = (tree) => (tree[name] === null ? null : tree[name] * factor);
  show("distribution", html("h2", {}, `${title} distribution`),
    count(name) ? [histogram(trees, measure, `${title}, ${unit}`), ...stateKeys()] : note("No tree has a DBH."));
}

function showHealth(health) {
  const fills = { tracking: "white", degraded: COLOURS.fallen, lost: COLOURS.felled };
  show("health", html("h2", {}, "Tracking"),
    Object.entries(fills).map(([state, fill]) => key(`${state}: ${summary.scans_by_state[state] ?? 0} scans`, fill)),
    timeline(health, health.stems, "stems in use", true),
    timeline(health, health.sigma_m.map((sigma) => (sigma === null ? null : 100 * sigma)), "position \u03c3, cm"));
}

function flattened(value, name = "") {
  const isGroup = (item) => item !== null && typeof item === "object";
  if (!isGroup(value) || (Array.isArray(value) && !value.some(isGroup))) {
    return [[name, Array.isArray(value) ? value.join(", ") : `${value ?? "\u2013"}`]];
  }
  return Object.entries(value).flatMap(([part, item]) => flattened(item, name ? `${name}.${part}` : part));
}

function showDetails() {
  const shownAbove = ["settings", "stand", "plots", "warnings", "format_version", "removed", "fallen"];
  const figures = Object.fromEntries(Object.entries(summary).filter(([name]) => !shownAbove.includes(name)));
  if (figures.thinning) figures.thinning = Object.fromEntries(
    Object.entries(figures.thinning).filter(([name]) => name !== "outcome"));
  const folded = (title, values, attributes) =>
    html("details", attributes, html("summary", {}, title), table(null, flattened(values)));
  show("details", folded("Counts and timings", figures, isChange ? { open: "" } : {}),
    summary.settings ? folded("Settings", summary.settings, {}) : null);
}

showHeader();
showMap();
showTree(null);
showStand(data);
showThinning(data, JSON.parse(byId("tally").textContent));
showStandTable(data);
showDistribution();
if (data.health) showHealth(data.health);
showDetails();
