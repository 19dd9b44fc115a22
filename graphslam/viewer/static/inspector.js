// The numbers of the selected factor or variable.

import { byId, element, terms } from "./dom.js";
import { kindName, nodeName, number } from "./wording.js";

const TRUST = ["in use", "muted", "kept by force", "rejected"];
const LOSSES = ["", "Huber", "Cauchy", "DCS"];

export function inspect({ scene, selection, moment }, onClose) {
  const card = byId("inspector");
  card.hidden = !selection;
  if (!selection) return;
  const [title, ...parts] =
    selection.link === undefined
      ? ofVariable(scene, moment, selection.node)
      : ofFactor(scene, moment, selection.link);
  const close = element("button", { ariaLabel: "Close", onclick: onClose }, "✕");
  card.replaceChildren(element("h2", {}, title, close), ...parts);
}

function ofFactor(scene, moment, link) {
  const [table, row] = scene.factor(link);
  const rowOf = (column) => {
    const size = column.length / table.ids.length;
    return [...column.subarray(size * row, size * (row + 1))];
  };
  const [first, second] = rowOf(table.nodes);
  const [measured, rows] = table.labels;
  const [measurement, residual] = [table.measurements, table[moment.when].residuals].map(rowOf);
  const loss = LOSSES[table.losses[row]];
  const facts = [
    [first === second ? "On" : "From", nodeName(scene, first)],
    ["To", first !== second && nodeName(scene, second)],
    ["State", TRUST[table.trust[row]]],
    ["Loss", loss && `${loss}, scale ${number(table.lossScales[row])}`],
    ["χ²", number(moment.chi2[link])],
    ["Residual", `${number(moment.misfits[link], 3)} σ`],
  ];
  return [
    `${kindName(table.kind)} ${table.ids[row]}`,
    element("dl", {}, ...terms(facts)),
    numbers("Measured", measured, [measurement.map(coordinate)]),
    numbers("Residual", rows, [residual.map((value) => number(value, 3))]),
    matrix("Information Ω", rows, rowOf(table.information)),
  ];
}

function ofVariable(scene, moment, node) {
  const { dimension, poseSize } = scene;
  const isPose = node < scene.poseCount;
  const turn = dimension === 2 ? ["θ"] : ["qx", "qy", "qz", "qw"];
  const names = [..."xyz".slice(0, dimension), ...(isPose ? turn : [])];
  const value = isPose ? moment.poses.subarray(poseSize * node) : moment.points.subarray(3 * node);
  const stamp = scene.poses.stamps[node];
  const covariance = moment === scene.after && scene.covariance(node);
  const facts = [
    ["Time", Number.isFinite(stamp) && `${stamp.toFixed(3)} s`],
    ["State", scene.fixed[node] ? "fixed" : scene.solve && covariance === null && "undetermined"],
  ];
  const name = nodeName(scene, node);
  const axes = names.slice(0, dimension);
  return [
    name[0].toUpperCase() + name.slice(1),
    element("dl", {}, ...terms(facts)),
    numbers("Value", names, [names.map((_, k) => coordinate(value[k]))]),
    ...(covariance ? [matrix("Covariance of the position", axes, [...covariance])] : []),
  ];
}

// Far from the origin, as with UTM, significant digits would lose the centimetres.
const coordinate = (value) => (Math.abs(value) >= 10 ? value.toFixed(3) : number(value));

function matrix(caption, names, entries) {
  const rows = names.map((_, k) => entries.slice(k * names.length, (k + 1) * names.length));
  return numbers(caption, names, rows.map((row) => row.map((entry) => number(entry))));
}

function numbers(caption, names, rows) {
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const lines = [line("th", names), ...rows.map((row) => line("td", row))];
  return element("table", {}, element("caption", {}, caption), ...lines);
}
