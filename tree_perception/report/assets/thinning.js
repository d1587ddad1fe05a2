// What a thinning has left along its strip roads, against its target.

const OUTCOME_FIGURES = [
  ["worked area, m\u00b2", "area_m2", 0], ["felled", "felled", 0], ["removal, % of basal area", "removal", 0, 100],
  ["stems/ha left", "stems_per_ha", 0], ["once advice is followed", "planned_per_ha", 0],
  ["basal area, m\u00b2/ha", "basal_area_m2_per_ha", 1], ["mean DBH, cm", "mean_dbh_m", 1, 100],
  ["road width, m", "road_width_m", 1], ["road spacing, m", "road_spacing_m", 1],
];

const SPECIES_FIGURES = [
  ["felled", "stems", 0], ["mean DBH, cm", "mean_dbh_m", 1, 100], ["basal area, m\u00b2", "basal_area_m2", 2],
  ["% of the removal", "share", 0, 100],
];

// `tally` is null, unless that command has put its figures into the page.
function showThinning({ summary, trees }, tally) {
  const outcome = summary.thinning?.outcome;
  if (!outcome && !tally) return;
  show("thinning", html("h2", {}, "Thinning"),
    outcome ? outcomeParts(summary, trees) : null,
    tally ? removalParts(tally.removal) : null);
}

function outcomeParts(summary, trees) {
  const { outcome, felled_as_advised: asAdvised, felled_against_advice: against } = summary.thinning;
  const cells = (row) => OUTCOME_FIGURES.map(([, name, ...style]) => number(row[name], ...style));
  const rows = outcome.stretches.map((row) => [`${number(row.from_m, 0)}\u2013${number(row.to_m, 0)}`, ...cells(row)]);
  const wrong = trees.filter((tree) => tree.state === "felled" && tree.advice === "leave");
  return [
    html("div", { class: "scroll" }, table(["road, m", ...OUTCOME_FIGURES.map(([label]) => label)],
      [["target", ...cells(outcome.target)], ["all", ...cells(outcome.all)], ...rows])),
    note("Of all shifts, on the ground that was seen within the crane's reach of the roads, without undergrowth. "
      + "The target's removal is the most that is allowed."),
    summary.shift ? note(`Shift ${summary.shift.number} felled ${asAdvised} as advised, `
      + `and ${against} against the advice.`) : null,
    wrong.length ? table(["felled against the advice", "DBH, cm", "advice before the approach"],
      wrong.map((tree) => [`tree ${tree.id}`, number(tree.dbh_m, 1, 100), tree.advice_reason])) : null,
  ];
}

function removalParts(removal) {
  const cells = (row) => SPECIES_FIGURES.map(([, name, ...style]) => number(row[name], ...style));
  return [
    table(["removal by species", ...SPECIES_FIGURES.map(([label]) => label)],
      removal.map((row) => [row.species ?? "not known", ...cells(row)])),
    note("Of the map's felled trees. Species and diameter are those of the harvester's own record, "
      + "where a tree was paired with one of its stems."),
  ];
}
