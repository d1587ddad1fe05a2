// The stand's figures and its table.

const STAND_FIGURES = [
  ["stems/ha", "stems_per_ha", 0], ["basal area, m\u00b2/ha", "basal_area_m2_per_ha", 1],
  ["volume, m\u00b3/ha", "volume_m3_per_ha", 1], ["quadratic mean DBH, cm", "quadratic_mean_dbh_m", 1, 100],
  ["dominant height, m", "dominant_height_m", 1],
];

function showStand({ summary, trees }) {
  const { before, after, felled } = summary.stand, isChange = summary.kind === "change";
  const cut = { before, after, felled };
  const tallies = isChange ? { removed: felled } : felled.stems ? cut : { standing: after };
  const rows = [
    ["Stems", "stems", 0], ["with a DBH", "stems_with_dbh", 0], ["Stems/ha", "stems_per_ha", 0],
    ["its uncertainty (1 sigma)", "stems_per_ha_sigma", 0],
    ["Basal area, m\u00b2/ha", "basal_area_m2_per_ha", 1], ["Mean DBH, cm", "mean_dbh_m", 1, 100],
    ["Mean height, m", "mean_height_m", 1], ["Volume, m\u00b3", "volume_m3", 1],
  ].filter(([, name]) => Object.values(tallies).some((tally) => tally[name] != null))
    .map(([label, name, ...style]) => [label, ...Object.values(tallies).map((tally) => number(tally[name], ...style))]);
  if (isChange) {
    const counted = trees.filter((tree) => !summary.plots || tree.plot !== null);
    const fallen = counted.filter((tree) => tree.fate === "fallen").length;
    if (fallen) rows.splice(1, 0, ["lying on the ground", fallen]);
    rows.push(["Crown area, m\u00b2", number(counted.reduce((sum, tree) => sum + tree.crown_area_m2, 0), 0)]);
  }
  const { thinning, dbh_model: model } = summary;
  show("stand", html("h2", {}, isChange ? "Removed trees" : "Stand"), table(["", ...Object.keys(tallies)], rows),
    note(areaNote(summary, trees.length - (before ?? felled).stems)),
    model?.trees_modelled ? note(`The DBH of ${model.trees_modelled} trees is modelled from their height, by a curve `
      + `that misses its ${model.trees_fitted} measured trees by ${number(model.rmse_m, 1, 100)} cm.`) : null,
    thinning?.basal_area_removal ? note("Thinning advice, counting the trees felled since: "
      + `cut ${thinning.cut} and leave ${thinning.leave}. With all that is felled, that takes `
      + `${number(thinning.basal_area_removal, 0, 100)}% of the basal area within reach.`) : null);
}

function areaNote({ stand, plots, kind }, outside) {
  if (!stand.area_m2) return "The area seen is not known, so there are no figures per hectare.";
  const seenBy = kind === "change" ? "both surveys" : "the lidar";
  const which = plots ? "of the sample plots" : `that ${seenBy} really saw`;
  const area = `Over the ${number(stand.area_m2, 3, 1e-4)} ha ${which}.`;
  return outside ? `${area} ${outside} more of the trees are outside it.` : area;
}

// Each plot's total, and the whole stand by diameter class.
function showStandTable({ summary, stand_totals: totals, stand_classes: classes }) {
  if (!classes.length) return;
  const figure = (row, [, name, ...style]) =>
    number(row[name], ...style) + (row[`${name}_se`] === null ? "" : ` \u00b1 ${number(row[`${name}_se`], ...style)}`);
  const figures = STAND_FIGURES.filter(([, name]) => [...totals, ...classes].some((row) => row[name] !== null));
  const part = (heading, label, rows) => html("div", { class: "scroll" }, table(
    [heading, "area, m\u00b2", "stems", ...figures.map(([name]) => name)],
    rows.map((row) => [row[label], number(row.area_m2, 0), row.stems, ...figures.map((one) => figure(row, one))])));
  show("stand-table", html("h2", {}, summary.kind === "change" ? "Stand table of the removed trees" : "Stand table"),
    part("DBH class", "dbh_class", classes),
    summary.plots ? part("plot", "plot", totals) : null,
    summary.plots ? note("\u00b1 is the standard error over the plots. stand_table.csv has each plot by class.") : null);
}
