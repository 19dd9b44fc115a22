// What gives the map a frame: lines at round distances, and in 3D a floor and the axes.

import { theme } from "./theme.js";

export const MESH_PIXELS = 140; // at most, from one line to the next
const MOST_LINES = 40; // on each side of the centre

// `bounds` holds the lowest and the highest corner of a spatial map, and is null for a planar one.
export function drawMesh(context, camera, bounds) {
  const step = camera.roundDistance(MESH_PIXELS);
  const reach = bounds ? MOST_LINES * step : Math.max(camera.width, camera.height) / camera.scale;
  const [xs, ys] = [0, 1].map((axis) => {
    const low = Math.max(camera.centre[axis] - reach, bounds?.[0][axis] ?? -Infinity);
    const high = Math.min(camera.centre[axis] + reach, bounds?.[1][axis] ?? Infinity);
    const first = Math.floor(low / step);
    const length = Math.min(Math.ceil(high / step) - first + 1, 1000);
    return Array.from({ length }, (_, k) => (first + k) * step);
  });
  const z = bounds?.[0][2] ?? 0;
  const ends = camera.project([
    ...xs.flatMap((x) => [x, ys[0], z, x, ys.at(-1), z]),
    ...ys.flatMap((y) => [xs[0], y, z, xs.at(-1), y, z]),
  ]);
  const strokeStyle = bounds ? theme.line : theme.mesh;
  Object.assign(context, { strokeStyle, lineWidth: 1 / devicePixelRatio, globalAlpha: 1 });
  context.beginPath();
  for (let k = 0; k < ends.length; k += 6) {
    context.moveTo(ends[k], ends[k + 1]);
    context.lineTo(ends[k + 3], ends[k + 4]);
  }
  context.stroke();
}

export function drawAxes(context, camera) {
  const [right, up] = camera.axes;
  const [x, y, arm] = [56, camera.height - 92, 28];
  Object.assign(context, { strokeStyle: theme.faint, fillStyle: theme.faint, globalAlpha: 1 });
  Object.assign(context, { lineWidth: 1.5, textAlign: "center", textBaseline: "middle" });
  context.font = "12px sans-serif";
  [..."xyz"].forEach((name, axis) => {
    const at = (length) => [x + length * right[axis], y - length * up[axis]];
    context.beginPath();
    context.moveTo(x, y);
    context.lineTo(...at(arm));
    context.stroke();
    if (Math.hypot(right[axis], up[axis]) > 0.2) context.fillText(name, ...at(arm + 10));
  });
}
