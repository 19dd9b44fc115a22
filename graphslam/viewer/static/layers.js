// What can be shown of a scene, from the top of the picture to its bottom.
//
// A layer has a key, a label, a count, a swatch, and draw(pen, moment). Its `links` and `nodes` can
// be clicked. It starts hidden if it is `optional`. Its `finish` draws on top of all layers.

import { drawGrid } from "./occupancy.js";
import { arrow, cross, dot, ellipse } from "./shapes.js";
import { SHADES, robotColour, shadeOf, theme } from "./theme.js";

const MANY_SIGHTINGS = 500;
const MOST_MARKS = 2000; // of short closures on the screen: more would hide the path
const POSE_ELLIPSES = 60;
const ROOM_FOR_ARROWS = 14; // pixels from one pose to the next

export function layersOf(scene) {
  const { closures, sightings, priors, rejected, muted } = scene.links;
  const layers = [
    ...scene.paths.map((_, robot) => path(scene, robot)),
    landmarks(scene),
    leftOut(scene, "Rejected", rejected, theme.rejected),
    {
      ...byMisfit(scene, "Closures", closures, { few: scene.grid ? 100 : 2000 }),
      finish: scene.grid ? null : shortOnes(scene, closures),
    },
    {
      ...byMisfit(scene, "Sightings", sightings, { few: 200 }),
      optional: sightings.length > MANY_SIGHTINGS,
    },
    byMisfit(scene, "Priors", priors, { few: 2000, marked: true }),
    leftOut(scene, "Muted", muted, theme.faint),
    ...(scene.solve ? [landmarkEllipses(scene), poseEllipses(scene)] : []),
    ...(scene.grid ? [grid(scene)] : []),
  ];
  return layers.filter(({ count }) => count !== 0).map((layer) => ({ key: layer.label, ...layer }));
}

const range = (start, end, step = 1) =>
  Int32Array.from({ length: Math.ceil((end - start) / step) }, (_, k) => start + k * step);

// The more lines there are, the fainter each is.
const alphaFor = (count, few) => Math.min(Math.max(Math.sqrt(few / count), 0.12), 0.9);

function path(scene, robot) {
  const { name, links, poses } = scene.paths[robot];
  const colour = robotColour(robot);
  const step = typicalLength(scene, links);
  const width = scene.poseCount > (scene.dimension === 2 ? 20000 : 2000) ? 1 : 1.5;
  return {
    key: `robot ${name}`,
    label: name || "Path",
    count: poses.length,
    swatch: { colour },
    links,
    nodes: poses,
    draw(pen, moment) {
      const heading = (length) => arrow(moment.poses, scene.poseSize, pen.camera, length);
      const solid = { colour, solid: true };
      pen.lines(links, scene.ends, { colour, width });
      if (links.length < poses.length / 2) pen.marks(poses, solid, dot(1.5));
      const roomy = step * pen.camera.scale > ROOM_FOR_ARROWS * (scene.dimension - 1) ** 2;
      if (roomy) pen.marks(poses, solid, heading(4.5));
      pen.marks([poses[0]], { colour, width: 2 }, dot(5));
      pen.marks([poses.at(-1)], { colour: theme.ground, width: 4 }, heading(9));
      pen.marks([poses.at(-1)], solid, heading(9));
    },
  };
}

function typicalLength(scene, links) {
  const { points } = scene.after;
  const lengths = Float64Array.from(range(0, links.length, Math.ceil(links.length / 99)), (k) => {
    const [a, b] = scene.endsOf(links[k]);
    return Math.hypot(...[0, 1, 2].map((axis) => points[3 * a + axis] - points[3 * b + axis]));
  });
  return lengths.sort()[Math.floor(0.6 * lengths.length)] ?? 0;
}

function landmarks(scene) {
  const nodes = range(scene.poseCount, scene.nodeCount);
  const colour = theme.landmark;
  return {
    label: "Landmarks",
    count: nodes.length,
    swatch: { colour, shape: "dot" },
    nodes,
    draw: (pen) => pen.marks(nodes, { colour, solid: true }, dot(nodes.length > 400 ? 1.8 : 2.5)),
  };
}

// The worst are drawn last, and are never faint.
function byMisfit(scene, label, links, { few, marked = false }) {
  const sorted = new Map();
  function byShade(moment) {
    if (!sorted.has(moment)) {
      const groups = Array.from({ length: SHADES }, () => []);
      for (const link of links) groups[shadeOf(moment.misfits[link])].push(link);
      sorted.set(moment, groups);
    }
    return sorted.get(moment);
  }
  return {
    label,
    count: links.length,
    swatch: { colour: theme.gradient },
    links,
    draw(pen, moment) {
      let asBad = links.length;
      byShade(moment).forEach((group, shade) => {
        const style = { colour: theme.shades[shade], alpha: alphaFor(asBad, few) };
        asBad -= group.length;
        pen.lines(group, scene.ends, style);
        if (marked) pen.marks(group.map((link) => scene.ends[2 * link + 1]), style, dot(2.5));
      });
    },
  };
}

// A closure between two passes of one place has no length, and would hide behind the path.
function shortOnes({ ends }, links) {
  return (pen, { misfits }) => {
    const short = links.filter((link) => pen.sees(ends[2 * link]) && pen.length(link, ends) < 5);
    if (short.length > MOST_MARKS) return;
    theme.shades.forEach((colour, shade) => {
      const alike = short.filter((link) => shadeOf(misfits[link]) === shade);
      pen.marks(alike.map((link) => ends[2 * link]), { colour, solid: true }, dot(1.7));
    });
  };
}

function leftOut(scene, label, links, colour) {
  const alpha = alphaFor(links.length, 8);
  const ends = [...new Set(links.flatMap((link) => scene.endsOf(link)))];
  return {
    label,
    count: links.length,
    swatch: { colour },
    links,
    draw(pen) {
      pen.lines(links, scene.ends, { colour, alpha });
      const style = { colour, width: 1.4, alpha: alphaFor(links.length, 150) };
      pen.marks(ends, style, (context, x, y) => cross(context, x, y));
    },
  };
}

function ellipses(scene, label, nodes, colour) {
  return {
    label,
    count: nodes.length ? "95%" : 0,
    swatch: { colour, shape: "ring" },
    draw(pen, moment) {
      if (moment !== scene.after) return;
      const { trace, reach } = ellipse(scene, pen.camera);
      pen.marks(nodes, { colour, alpha: 0.45, wash: pen.thinning > 1 ? 0 : 0.04, reach }, trace);
    },
  };
}

function landmarkEllipses(scene) {
  const nodes = range(scene.poseCount, scene.nodeCount);
  return ellipses(scene, "Landmark ellipses", nodes, theme.landmark);
}

function poseEllipses(scene) {
  const nodes = range(0, scene.poseCount, Math.ceil(scene.poseCount / POSE_ELLIPSES));
  return { ...ellipses(scene, "Pose ellipses", nodes, theme.faint), optional: true };
}

function grid(scene) {
  const draw = drawGrid(scene.grid);
  return {
    label: "Occupancy grid",
    count: `${Math.round(100 * scene.grid.resolution)} cm`,
    swatch: { colour: theme.occupied, shape: "area" },
    draw: (pen, moment) => moment === scene.after && draw(pen),
  };
}
