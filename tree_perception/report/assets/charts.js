// The charts, as SVG.

// Axes from zero. Returns the SVG element, and functions from data to its coordinates.
function axes({ width, height, xMax, yMax, xLabel, yLabel, wholeY = false }) {
  width = Math.min(width, innerWidth - 56); // a chart that is scaled down to a phone has no legible text
  const [left, right, top, bottom] = [44, width - 14, 24, height - 36];
  const x = (value) => left + (value / xMax) * (right - left);
  const y = (value) => bottom - (value / yMax) * (bottom - top);
  const ticks = (max, step) =>
    Array.from({ length: Math.floor(max / step + 1e-9) + 1 }, (_, index) => +(index * step).toPrecision(10));
  const yStep = Math.max(roundStep((yMax * 45) / (bottom - top)), wholeY ? 1 : 0);
  const chart = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${yLabel} by ${xLabel}` },
    ticks(yMax, yStep).flatMap((value) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, value)]),
    ticks(xMax, roundStep((xMax * 110) / (right - left))).map((value) =>
      svg("text", { x: x(value), y: bottom + 16, "text-anchor": "middle" }, value)),
    svg("text", { x: right, y: height - 3, "text-anchor": "end" }, xLabel),
    svg("text", { x: 4, y: 12 }, yLabel));
  return { chart, x, y };
}

// Stacked by state. `measure` gives a tree's value, or null.
function histogram(trees, measure, xLabel) {
  const measured = trees.filter((tree) => measure(tree) !== null);
  const largest = Math.max(extent(measured.map(measure))[1], 1);
  const step = roundStep(largest / 14);
  const bins = Array.from({ length: Math.floor(largest / step) + 1 }, () => []);
  for (const tree of measured) bins[Math.floor(measure(tree) / step)].push(treeColour(tree));
  const yMax = 1.08 * extent(bins.map((bin) => bin.length))[1];
  const { chart, x, y } =
    axes({ width: 840, height: 260, xMax: bins.length * step, yMax, xLabel, yLabel: "trees", wholeY: true });
  bins.forEach((bin, index) => {
    let below = 0;
    for (const fill of [COLOURS.standing, COLOURS.leave, COLOURS.cut, COLOURS.felled, COLOURS.fallen]) {
      const count = bin.filter((other) => other === fill).length;
      if (!count) continue;
      const place = { x: x(index * step) + 1, y: y(below + count), width: x(step) - x(0) - 2, height: y(0) - y(count) };
      const range = `${+(index * step).toFixed(2)} to ${+((index + 1) * step).toFixed(2)}`;
      chart.append(svg("rect", { ...place, fill, "data-count": count }, svg("title", {}, `${range}: ${count}`)));
      below += count;
    }
  });
  return chart;
}

// Diameter by height, with bars of two sigma.
function stemCurve(tree) {
  const sections = tree.curve.map(([height, diameter, sigma]) => [height, 100 * diameter, 200 * sigma]);
  const xMax = 1.2 * extent(sections.map(([, diameter]) => diameter))[1];
  const yMax = 1.1 * Math.max(2, extent(sections.map(([height]) => height))[1]);
  const { chart, x, y } = axes({ width: 390, height: tree.slice ? 200 : 320, xMax, yMax, xLabel: "diameter, cm", yLabel: "height, m" });
  const stroke = treeColour(tree);
  const points = sections.map(([height, diameter]) => `${x(diameter)},${y(height)}`).join(" ");
  chart.append(svg("polyline", { points, fill: "none", stroke, opacity: 0.5 }));
  for (const [height, diameter, bar] of sections) {
    const [x1, x2] = [x(Math.max(diameter - bar, 0)), x(Math.min(diameter + bar, xMax))];
    chart.append(
      svg("line", { x1, x2, y1: y(height), y2: y(height), stroke }),
      svg("circle", { cx: x(diameter), cy: y(height), r: 3, fill: stroke },
        svg("title", {}, `${diameter.toFixed(1)} cm at ${height.toFixed(1)} m`)));
  }
  return chart;
}

// The returns around a stem at breast height, seen from above, with the circle of its DBH and a band of two sigma.
function breastSlice(tree) {
  const [size, stroke] = [240, treeColour(tree)];
  const reach = 1.08 * Math.max(extent(tree.slice.map(Math.abs))[1], 700 * tree.dbh_m, 50);
  const pixels = (millimetres) => (millimetres * size) / (2 * reach);
  const chart = svg("svg", {
    class: "slice", viewBox: `${-size / 2} ${-size / 2} ${size} ${size + 20}`, role: "img",
    "aria-label": "slice at breast height" });
  if (tree.dbh_m !== null) {
    const ring = { r: pixels(500 * tree.dbh_m), fill: "none", stroke };
    chart.append(
      svg("circle", { ...ring, "stroke-width": pixels(2000 * tree.dbh_sigma_m), opacity: 0.2 }),
      svg("circle", { ...ring, class: "dbh", "stroke-dasharray": tree.dbh_extrapolated ? "5 4" : "none" }));
  }
  let dots = "";
  for (let at = 0; at < tree.slice.length; at += 2) dots += `M${pixels(tree.slice[at])},${-pixels(tree.slice[at + 1])}h0`;
  const bar = roundStep(reach / 1.5);
  chart.append(
    svg("path", { class: "returns", d: dots, stroke: COLOURS.ink, "stroke-width": 2.5, "stroke-linecap": "round" }),
    svg("path", { d: `M${-size / 2},${size / 2 + 12}h${pixels(bar)}`, stroke: COLOURS.ink, "stroke-width": 2 }),
    svg("text", { x: pixels(bar) + 6 - size / 2, y: size / 2 + 16 }, `${bar / 10} cm, at breast height`));
  return chart;
}

// One figure over time, broken where it is unknown, on bands that show when tracking was poor.
function timeline(health, values, yLabel, wholeY) {
  const xMax = Math.max(health.seconds.at(-1), 0.1);
  const yMax = 1.1 * (extent(values.map((value) => value ?? 0))[1] || 1);
  const { chart, x, y } = axes({ width: 1280, height: 160, xMax, yMax, xLabel: "time, s", yLabel, wholeY });
  health.states.forEach((state, index) => {
    if (state === "tracking") return;
    const [from, to] = [x(health.seconds[index]), x(health.seconds[index + 1] ?? xMax)];
    const fill = state === "lost" ? COLOURS.felled : COLOURS.fallen;
    const place = { x: from, y: y(yMax), width: Math.max(to - from, 1), height: y(0) - y(yMax) };
    chart.append(svg("rect", { class: state, ...place, fill, opacity: 0.35, "shape-rendering": "crispEdges" }));
  });
  const steps = values.map((value, index) =>
    value === null ? "" : `${values[index - 1] == null ? "M" : "L"}${x(health.seconds[index])},${y(value)}`);
  chart.append(svg("path", { d: steps.join(""), fill: "none", stroke: COLOURS.path, "stroke-width": 1.5 }));
  return chart;
}
