// Outlines for Pen.marks. Each function returns a trace(context, x, y, point).

const CONFIDENCE_95 = 5.991; // of χ² with two degrees of freedom
const LARGEST_RADIUS = 1e5; // pixels

export const dot = (radius) => (context, x, y) => {
  context.moveTo(x + radius, y);
  context.arc(x, y, radius, 0, 2 * Math.PI);
};

export function cross(context, x, y, arm = 3.5) {
  for (const side of [-arm, arm]) {
    context.moveTo(x - arm, y - side);
    context.lineTo(x + arm, y + side);
  }
}

// Points along a pose's x axis.
export function arrow(poses, size, camera, length) {
  const [right, up] = camera.axes;
  return (context, x, y, pose) => {
    const forward = forwardOf(poses.subarray(size * pose, size * (pose + 1)));
    const angle = Math.atan2(-along(up, forward), along(right, forward));
    const [dx, dy] = [length * Math.cos(angle), length * Math.sin(angle)];
    context.moveTo(x + dx, y + dy);
    context.lineTo(x - 0.7 * (dx + dy), y - 0.7 * (dy - dx));
    context.lineTo(x - 0.3 * dx, y - 0.3 * dy);
    context.lineTo(x - 0.7 * (dx - dy), y - 0.7 * (dy + dx));
    context.closePath();
  };
}

// Holds 95% of where a node may be, as the camera sees it. `reach` is its radius in pixels.
export function ellipse(scene, camera) {
  const [right, up] = camera.axes;
  const d = scene.dimension;

  function measure(node) {
    const matrix = scene.covariance(node);
    if (!matrix) return [0, 0, 0];
    const form = (u, v) =>
      matrix.reduce((sum, part, k) => sum + part * u[(k / d) | 0] * v[k % d], 0);
    const [xx, xy, yy] = [form(right, right), -form(right, up), form(up, up)];
    const spread = Math.hypot((xx - yy) / 2, xy);
    const radius = (variance) => camera.scale * Math.sqrt(CONFIDENCE_95 * Math.max(variance, 0));
    const mean = (xx + yy) / 2;
    return [radius(mean + spread), radius(mean - spread), Math.atan2(2 * xy, xx - yy) / 2];
  }

  function trace(context, x, y, node) {
    const [major, minor, angle] = measure(node);
    if (major < 1 || major > LARGEST_RADIUS) return;
    context.moveTo(x + major * Math.cos(angle), y + major * Math.sin(angle));
    context.ellipse(x, y, major, minor, angle, 0, 2 * Math.PI);
  }

  return { trace, reach: (node) => measure(node)[0] };
}

const along = (axis, vector) => axis.reduce((sum, part, k) => sum + part * vector[k], 0);

function forwardOf(pose) {
  if (pose.length === 3) return [Math.cos(pose[2]), Math.sin(pose[2]), 0];
  const [x, y, z, w] = pose.subarray(3);
  return [1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)];
}
