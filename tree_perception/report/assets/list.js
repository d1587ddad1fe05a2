// The tree list: to sort, filter, page through, download and print. Trees are known by their index in the data.

const PAGE_ROWS = 500;
const FIGURES = [
  ["id", "id", 0], ["x", "x", 2], ["y", "y", 2], ["dbh_m", "DBH, cm", 1, 100], ["height_m", "height, m", 1],
  ["crown_area_m2", "crown, m\u00b2", 1], ["lean_deg", "lean, \u00b0", 1], ["volume_m3", "volume, m\u00b3", 3],
  ["confidence", "confidence", 2],
];
// What each tree has of the things that the list can be filtered by.
const FILTERS = {
  Advice: (tree) => (tree.advice ? [tree.advice] : []),
  Warning: (tree) => tree.warnings,
  State: (tree) => [stateOf(tree)],
  Plot: (tree) => tree.plots,
};

class TreeList {
  // `onPick` is told the tree whose row was clicked, and `onFilter` the set of trees that pass the filters.
  constructor(data, onPick, onFilter) {
    Object.assign(this, { data, trees: data.trees, onPick, onFilter, sortBy: "id", direction: 1, picked: null });
    const has = (value) => this.trees.some(value);
    this.figures = FIGURES.filter(([name]) => has((tree) => tree[name] != null));
    this.words = [
      ["plot", (tree) => tree.plot],
      ["state", stateOf],
      ["advice", (tree) => tree.advice],
      ["warnings", (tree) => tree.warnings.join(", ")],
    ].filter(([, text]) => has(text));
    this.tests = new Map();
    show("filters", Object.entries(FILTERS).map(([label, valuesOf]) => this.filter(label, valuesOf)));
    byId("download").onclick = () => this.download();
    byId("print").onclick = () => print();
    byId("previous").onclick = () => this.showPage(this.page - 1);
    byId("next").onclick = () => this.showPage(this.page + 1);
    addEventListener("beforeprint", () => this.showRows(this.order));
    addEventListener("afterprint", () => this.showPage(this.page));
    byId("list").hidden = !this.trees.length;
    this.update();
  }

  // A menu of the values that occur, unless all trees are alike in them.
  filter(label, valuesOf) {
    const counts = new Map();
    for (const value of this.trees.flatMap(valuesOf)) counts.set(value, (counts.get(value) ?? 0) + 1);
    if ([...counts.values()].every((count) => count === this.trees.length)) return null;
    const values = [...counts.keys()].sort(new Intl.Collator("en", { numeric: true }).compare);
    const choices = [
      ["all trees", () => true],
      ...values.map((value) => [`${value} (${counts.get(value)})`, (tree) => valuesOf(tree).includes(value)]),
    ];
    if (this.trees.some((tree) => !valuesOf(tree).length)) {
      choices.push(["any", (tree) => valuesOf(tree).length > 0], ["none", (tree) => !valuesOf(tree).length]);
    }
    const change = (event) => {
      this.tests.set(label, choices[event.target.selectedIndex][1]);
      this.update();
    };
    const options = choices.map(([text]) => html("option", {}, text));
    return html("label", {}, `${label} `, html("select", { change, name: label.toLowerCase() }, options));
  }

  // What was not measured comes last, whichever way the list is sorted.
  update() {
    const tests = [...this.tests.values()];
    const passing = [...this.trees.keys()].filter((index) => tests.every((test) => test(this.trees[index])));
    this.order = passing.sort((a, b) => {
      const [first, second] = [this.trees[a][this.sortBy], this.trees[b][this.sortBy]];
      return (first === null) - (second === null) || this.direction * (first - second);
    });
    const which = this.order.length === this.trees.length ? "all" : "these";
    show("download", `Download ${which} ${this.order.length} as CSV`);
    this.showPage(0);
    this.onFilter(new Set(this.order));
  }

  sort(name) {
    this.direction = name === this.sortBy ? -this.direction : -1;
    this.sortBy = name;
    this.update();
  }

  showPage(page) {
    const [first, count] = [page * PAGE_ROWS, this.order.length];
    this.page = page;
    this.showRows(this.order.slice(first, first + PAGE_ROWS));
    byId("rows").scrollTop = 0;
    byId("pages").hidden = count <= PAGE_ROWS;
    byId("previous").disabled = page === 0;
    byId("next").disabled = first + PAGE_ROWS >= count;
    show("page", `${first + 1} to ${Math.min(first + PAGE_ROWS, count)}`);
    show("count", count === this.trees.length ? `Trees: ${count}` : `Trees: ${count} of ${this.trees.length}`);
  }

  showRows(indices) {
    const arrow = this.direction > 0 ? " \u2191" : " \u2193";
    const headings = [
      ...this.figures.map(([name, label]) =>
        html("th", { click: () => this.sort(name) }, name === this.sortBy ? label + arrow : label)),
      ...this.words.map(([label]) => html("th", { class: "words" }, label)),
    ];
    this.rows = new Map(indices.map((index) => [index, this.row(index)]));
    const body = html("tbody", {}, [...this.rows.values()]);
    show("rows", html("table", {}, html("thead", {}, html("tr", {}, headings)), body));
  }

  row(index) {
    const tree = this.trees[index];
    const click = () => this.onPick(index);
    const keydown = (event) => event.key === "Enter" && click();
    return html("tr", { click, keydown, tabindex: 0, "aria-selected": index === this.picked },
      this.figures.map(([name, , ...style]) => html("td", {}, number(tree[name], ...style))),
      this.words.map(([, text]) => html("td", { class: "words" }, text(tree) ?? "")));
  }

  // Marks a tree's row, or none for null, and brings it into view without moving the page.
  select(index) {
    this.rows.get(this.picked)?.setAttribute("aria-selected", false);
    this.picked = index;
    const place = this.order.indexOf(index);
    if (place < 0) return;
    if (!this.rows.has(index)) this.showPage(Math.floor(place / PAGE_ROWS));
    const [row, frame] = [this.rows.get(index), byId("rows")];
    row.setAttribute("aria-selected", true);
    const fromTop = row.offsetTop - frame.scrollTop;
    if (fromTop < row.offsetHeight || fromTop > frame.clientHeight - row.offsetHeight) {
      frame.scrollTop = row.offsetTop - frame.clientHeight / 2;
    }
  }

  // The columns of trees.csv and the warnings. As there, text that would start a formula gets an apostrophe.
  download() {
    const formulaStart = new RegExp(this.data.formula_start, "g");
    const cell = (value) => {
      if (typeof value !== "string") return value ?? "";
      const text = value.replace(formulaStart, "$1'");
      return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
    };
    const rows = this.order.map((index) => this.trees[index])
      .map((tree) => [...this.data.columns.map((name) => tree[name]), tree.warnings.join("; ")]);
    const lines = [[...this.data.columns, "warnings"], ...rows].map((row) => `${row.map(cell).join(",")}\n`);
    const href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
    html("a", { href, download: "tree_list.csv" }).click();
  }
}
