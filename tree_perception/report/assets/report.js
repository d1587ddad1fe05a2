// The page, section by section.

const data = JSON.parse(byId("data").textContent);
const { summary, trees } = data;
const isChange = summary.kind === "change";
const MAX_LISTED = 1000;
const COLUMNS = [
  ["id", "id", 0], ["x", "x", 2], ["y", "y", 2], ["dbh_m", "DBH, cm", 1, 100], ["height_m", "height, m", 1],
  ["crown_area_m2", "crown, m\u00b2", 1], ["lean_deg", "lean, \u00b0", 1], ["volume_m3", "volume, m\u00b3", 3],
].filter(([name]) => trees.some((tree) => tree[name] !== null));
const map = new StemMap(byId("map"), data, showTree);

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
    data.path.length ? key("path", COLOURS.path) : null,
    (map.layer?.key ?? []).map(([name, rgb]) => key(name, `rgb(${rgb})`)));
  const metres = roundStep(150 / map.scale), [label, bar] = byId("scale").children;
  label.textContent = `${+metres.toPrecision(3)} m`;
  bar.style.width = `${metres * map.scale}px`;
}

function showTree(tree) {
  if (!tree) return show("tree", html("h2", {}, "Tree"), note("Click a tree on the map or in the list."));
  const spread = tree.dbh_sigma_m === null ? "" : ` \u00b1 ${number(tree.dbh_sigma_m, 1, 200)}`;
  const rows = [
    ["State", tree.fate ?? tree.state],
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
    tree.found_by === "top" ? note("Found by its top: its stem does not show.") : null,
    tree.dbh_extrapolated ? note("The DBH is extrapolated from other heights.") : null,
    tree.slice ? breastSlice(tree) : html("br"),
    tree.curve.length ? stemCurve(tree) : note("No section of this stem was measured."));
}

function showStand() {
  const { before, after, felled, area_m2: area } = summary.stand;
  const cut = { before, after, felled };
  const tallies = isChange ? { removed: felled } : felled.stems ? cut : { standing: after };
  const rows = [
    ["Stems", "stems", 0], ["with a DBH", "stems_with_dbh", 0], ["Stems/ha", "stems_per_ha", 0],
    ["Basal area, m\u00b2/ha", "basal_area_m2_per_ha", 1], ["Mean DBH, cm", "mean_dbh_m", 1, 100],
    ["Mean height, m", "mean_height_m", 1], ["Volume, m\u00b3", "volume_m3", 1],
  ].filter(([, name]) => Object.values(tallies).some((tally) => tally[name] !== null))
    .map(([label, name, ...style]) => [label, ...Object.values(tallies).map((tally) => number(tally[name], ...style))]);
  if (isChange) rows.push(["Crown area, m\u00b2", number(trees.reduce((sum, tree) => sum + tree.crown_area_m2, 0), 0)]);
  const outside = isChange ? 0 : trees.length - before.stems;
  const seen = `Over the ${number(area, 3, 1e-4)} ha that ${isChange ? "both surveys" : "the lidar"} really saw.`
    + (outside ? ` ${outside} more of the trees stand outside it.` : "");
  show("stand", html("h2", {}, isChange ? "Removed trees" : "Stand"), table(["", ...Object.keys(tallies)], rows),
    note(area ? seen : "The area seen is not known, so there are no figures per hectare."),
    summary.thinning?.basal_area_removal ? note("Thinning advice, counting the trees felled since: "
      + `cut ${summary.thinning.cut} and leave ${summary.thinning.leave}. With all that is felled, that takes `
      + `${number(summary.thinning.basal_area_removal, 0, 100)}% of the basal area within reach.`) : null);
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

const stateOf = (tree) => tree.fate ?? tree.state + (tree.advice ? `, advice: ${tree.advice}` : "");

function showList(sortBy = "id", direction = 1) {
  const order = trees.map((_, index) => index).sort((a, b) => {
    const [first, second] = [trees[a][sortBy], trees[b][sortBy]];
    return (first === null) - (second === null) || direction * (first - second);
  }).slice(0, MAX_LISTED);
  const list = table(
    [...COLUMNS.map(([name, label]) => label + (name === sortBy ? (direction > 0 ? " \u2191" : " \u2193") : "")), "state"],
    order.map((index) => trees[index]).map((tree) =>
      [...COLUMNS.map(([name, , ...style]) => number(tree[name], ...style)), stateOf(tree)]));
  COLUMNS.forEach(([name], index) => {
    list.tHead.rows[0].cells[index].onclick = () => showList(name, name === sortBy ? -direction : -1);
  });
  order.forEach((treeIndex, index) => {
    list.tBodies[0].rows[index].onclick = () => {
      map.pick(treeIndex, true);
      byId("map-card").scrollIntoView({ block: "nearest" });
    };
  });
  show("list", html("h2", {}, "Trees"), html("div", { class: "scroll" }, list),
    trees.length > MAX_LISTED ? note(`The first ${MAX_LISTED} of ${trees.length}; trees.csv has them all.`) : null);
}

function flattened(value, name = "") {
  const isGroup = (item) => item !== null && typeof item === "object";
  if (!isGroup(value) || (Array.isArray(value) && !value.some(isGroup))) {
    return [[name, Array.isArray(value) ? value.join(", ") : `${value ?? "\u2013"}`]];
  }
  return Object.entries(value).flatMap(([part, item]) => flattened(item, name ? `${name}.${part}` : part));
}

function showDetails() {
  const { settings, stand, warnings, format_version: formatVersion, ...figures } = summary;
  const folded = (title, values, attributes) =>
    html("details", attributes, html("summary", {}, title), table(null, flattened(values)));
  show("details", folded("Counts and timings", figures, isChange ? { open: "" } : {}),
    settings ? folded("Settings", settings, {}) : null);
}

showHeader();
showMap();
showTree(null);
showStand();
showDistribution();
if (data.health) showHealth(data.health);
if (trees.length) showList();
showDetails();
