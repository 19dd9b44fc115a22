// Finding and marking what was clicked. A selection is { link } or { node }.

import { Pen } from "./pen.js";
import { dot, ellipse } from "./shapes.js";
import { theme } from "./theme.js";

const LINK_REACH = 7; // pixels
const NODE_REACH = 5;
const SHORT_LINK = 16; // on which a click means the link, even next to a pose

export function pick({ scene, screen, shown }, x, y) {
  const toLink = (link) => toSegment(x, y, screen, scene.ends[2 * link], scene.ends[2 * link + 1]);
  const toNode = (node) => toSegment(x, y, screen, node, node);
  const link = nearest(shown.map((layer) => layer.links ?? []), toLink, LINK_REACH);
  const node = nearest(shown.map((layer) => layer.nodes ?? []), toNode, NODE_REACH);
  if (node === null) return link === null ? null : { link };
  if (link === null || node >= scene.poseCount) return { node };
  const [a, b] = scene.endsOf(link);
  const length = toSegment(screen[3 * a], screen[3 * a + 1], screen, b, b);
  return length < SHORT_LINK ? { link } : { node };
}

// Returns the same factor or variable in a newer scene, or null if it has gone.
export function findAgain({ link, node }, old, scene) {
  if (link !== undefined) {
    const [{ kind, ids }, row] = old.factor(link);
    const table = scene.factors.find((table) => table.kind === kind);
    const found = table?.ids.indexOf(ids[row]) ?? -1;
    return found < 0 ? null : { link: table.first + found };
  }
  const ownerIn = ({ robots, poses }, node) => robots[poses.robots[node]]; // none for a landmark
  const found = scene.ids.findIndex(
    (id, other) => id === old.ids[node] && ownerIn(scene, other) === ownerIn(old, node),
  );
  return found < 0 ? null : { node: found };
}

export function drawSelection(context, { camera, screen, moment }, scene, { link, node }) {
  const pen = new Pen(context, camera, screen, 1);
  const points = link === undefined ? [node] : scene.endsOf(link);
  if (link === undefined && moment === scene.after) {
    const { trace, reach } = ellipse(scene, camera);
    pen.marks(points, { colour: theme.ink, wash: 0.08, reach }, trace);
  }
  for (const style of [{ colour: theme.ground, width: 5 }, { colour: theme.ink, width: 2 }]) {
    if (link !== undefined) pen.lines([link], scene.ends, style);
    pen.marks(points, style, dot(6));
  }
}

function nearest(lists, distanceTo, reach) {
  let best = null;
  for (const list of lists) {
    for (const item of list) {
      const distance = distanceTo(item);
      if (distance < reach) [best, reach] = [item, distance];
    }
  }
  return best;
}

function toSegment(x, y, screen, a, b) {
  const [px, py] = [x - screen[3 * a], y - screen[3 * a + 1]];
  const [dx, dy] = [screen[3 * b] - screen[3 * a], screen[3 * b + 1] - screen[3 * a + 1]];
  const share = Math.min(Math.max((px * dx + py * dy) / (dx * dx + dy * dy || 1), 0), 1);
  return Math.hypot(px - share * dx, py - share * dy);
}
