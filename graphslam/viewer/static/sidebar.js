// The figures, layers and charts beside the map.

import { drawCosts, drawPattern } from "./charts.js";
import { byId, element, terms } from "./dom.js";
import { shadeOf, theme } from "./theme.js";
import { count, kindName, number } from "./wording.js";

const WORST = 6;

export function describe(stage, onChoose) {
  const { scene } = stage;
  byId("details").hidden = !scene;
  if (!scene) return;
  byId("facts").replaceChildren(...terms(factsOf(scene)));
  byId("warnings").replaceChildren(...scene.warnings.map((text) => element("li", {}, text)));
  listLayers(stage);
  describeSolve(scene.solve);
  const share = scene.pattern.blocks / scene.nodeCount ** 2;
  byId("pattern-note").textContent = `${number(100 * share, 2)}% of its blocks`;
  drawPattern(byId("pattern"), scene.pattern);
  byId("worst").replaceChildren(...worstOf(stage).map((link) => factorRow(stage, link, onChoose)));
}

function factsOf({ poseCount, nodeCount, ends, unmatched, solve }) {
  return [
    ["Poses", count(poseCount)],
    ["Landmarks", nodeCount > poseCount && count(nodeCount - poseCount)],
    ["Factors", count(ends.length / 2 + unmatched)],
    ["Unmatched sightings", unmatched && count(unmatched)],
    ["χ² before", solve && number(solve.initialChi2, 6)],
    ["χ² after", solve && number(solve.chi2, 6)],
    ["Solve", solve ? `${solve.termination.replace("_", " ")} (${solve.engine})` : "none"],
    ["Certificate", { true: "certified", false: "not certified" }[solve?.certified]],
  ];
}

// A running estimate has no iterations, so the chart of the last full solve stays.
function describeSolve(solve) {
  const section = byId("solve");
  if (solve?.termination === "incremental") {
    byId("solve-note").textContent = "last full solve";
    return;
  }
  section.hidden = !solve?.costs.length;
  if (section.hidden) return;
  section.title = solve.reason;
  byId("solve-note").textContent = `${number(solve.seconds, 2)} s`;
  drawCosts(byId("costs"), solve.costs);
}

// Rows that stay are not made anew, so that a live map's updates never swallow a click.
function listLayers(stage) {
  const list = byId("layers");
  const old = new Map([...list.children].map((row) => [row.dataset.key, row]));
  const shown = new Set(stage.shown);
  const rows = stage.layers.map((layer) => {
    const row = old.get(layer.key) ?? layerRow(layer);
    const [box, swatch, , amount] = row.children;
    box.checked = shown.has(layer);
    box.onchange = () => stage.showLayer(layer, box.checked);
    Object.assign(swatch.style, { background: layer.swatch.colour, color: layer.swatch.colour });
    amount.textContent = count(layer.count);
    return row;
  });
  const same = rows.length === old.size && rows.every((row, k) => row === list.children[k]);
  if (!same) list.replaceChildren(...rows);
}

function layerRow({ key, label, swatch }) {
  const row = element("label", { className: "row", title: label });
  row.dataset.key = key;
  row.append(element("input", { type: "checkbox" }), ...cells(swatch.shape ?? "", label, ""));
  return row;
}

// Returns the links in use that have the highest χ².
function worstOf({ scene: { links }, moment: { chi2 } }) {
  const leftOut = new Set([...links.rejected, ...links.muted]);
  let worst = [];
  chi2.forEach((square, link) => {
    if ((worst.length === WORST && !(square > chi2[worst.at(-1)])) || leftOut.has(link)) return;
    worst = [...worst, link].sort((a, b) => chi2[b] - chi2[a]).slice(0, WORST);
  });
  return worst;
}

function factorRow({ scene, moment }, link, onChoose) {
  const [table, row] = scene.factor(link);
  const name = `${kindName(table.kind)} ${table.ids[row]}`;
  const parts = cells("dot", name, number(moment.chi2[link]));
  parts[0].style.background = theme.shades[shadeOf(moment.misfits[link])];
  return element("button", { className: "row", onclick: () => onChoose(link) }, ...parts);
}

function cells(shape, name, amount) {
  return [
    element("span", { className: `swatch ${shape}` }),
    element("span", { className: "name" }, name),
    element("span", { className: "count" }, amount),
  ];
}
