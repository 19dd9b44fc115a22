// Numbers and names as people read them.

export const count = (value) => value.toLocaleString("en-US");

// Whole numbers keep all their digits, up to a billion.
export function number(value, digits = 4) {
  if (value === null || Number.isNaN(value)) return "–";
  const size = Math.abs(value);
  if (size === Infinity) return "∞";
  if (size >= 1e9 || (size > 0 && size < 1e-4)) return value.toExponential(Math.min(digits - 1, 2));
  if (size >= 10 ** digits) return count(Math.round(value));
  return (value + 0).toLocaleString("en-US", { maximumSignificantDigits: digits });
}

export function distance(metres) {
  if (metres >= 1000) return `${number(metres / 1000)} km`;
  if (metres >= 1) return `${number(metres)} m`;
  return metres >= 0.01 ? `${number(metres * 100)} cm` : `${number(metres * 1000)} mm`;
}

export const kindName = (kind) => kind[0].toUpperCase() + kind.slice(1).replaceAll("_", " ");

export function nodeName(scene, node) {
  if (node >= scene.poseCount) return `landmark ${scene.ids[node]}`;
  const robot = scene.robots[scene.poses.robots[node]];
  return `pose ${scene.ids[node]}${robot ? ` of ${robot}` : ""}`;
}
