// Building the page. Whatever comes from the data goes in as text, never as markup.

const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const COLOURS = Object.fromEntries(
  ["standing", "felled", "fallen", "cut", "leave", "path", "unseen", "ink"].map((name) => [name, colour(name)]));
const STRETCHES = {
  path: { name: "path", colour: COLOURS.path },
  degraded: { name: "degraded", colour: COLOURS.fallen },
  gap: { name: "no pose", colour: COLOURS.felled },
};

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  for (const child of children.flat()) if (child !== null) node.append(child);
  return node;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const show = (id, ...children) => byId(id).replaceChildren(...children.flat().filter((child) => child !== null));
const note = (text) => html("p", { class: "soft" }, text);

// A dash stands for what was not measured.
const number = (value, decimals, factor = 1) => (value == null ? "\u2013" : (value * factor).toFixed(decimals));

function table(headings, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  return html("table", {},
    headings ? html("thead", {}, row("th", headings)) : null,
    html("tbody", {}, rows.map((cells) => row("td", cells))));
}

function key(label, fill, round = false) {
  return html("span", { class: "key" }, html("i", { class: round ? "round" : "", style: `background:${fill}` }), label);
}

// The largest of 1, 2, 5, 10, 20 ... that is at most `limit`.
function roundStep(limit) {
  const decade = 10 ** Math.floor(Math.log10(limit));
  return decade * ([5, 2].find((step) => step * decade <= limit) ?? 1);
}

function extent(values) {
  return values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
}

const treeColour = (tree) => COLOURS[
  tree.fate === "fallen" ? "fallen" : tree.fate || tree.state === "felled" ? "felled" : tree.advice ?? tree.state];

// A change lists only removed trees, and cannot always tell whether one still lies there.
const stateOf = (tree) => tree.fate ?? (tree.state === "felled" && data.summary.kind === "change" ? "removed or fallen" : tree.state);
