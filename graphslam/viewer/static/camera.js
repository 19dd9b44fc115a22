// An orthographic camera, so that one scale bar holds for the whole picture.

const STRAIGHT_DOWN = Math.PI / 2;
const MARGIN = 64; // pixels around a fitted map
const [LEAST_SCALE, MOST_SCALE] = [1e-9, 1e6];

export class Camera {
  centre = [0, 0, 0];
  scale = 1; // pixels per metre
  yaw = 0;
  elevation = STRAIGHT_DOWN;
  width = 1;
  height = 1;

  // Returns the unit vectors that point right, up and at the viewer.
  get axes() {
    const [c, s] = [Math.cos(this.yaw), Math.sin(this.yaw)];
    const [level, rise] = [Math.cos(this.elevation), Math.sin(this.elevation)];
    return [[c, s, 0], [-s * rise, c * rise, level], [s * level, -c * level, rise]];
  }

  copy() {
    return Object.assign(new Camera(), this);
  }

  // Turns rows of (x, y, z) into rows of pixels to the right, downwards and towards the viewer.
  project(points, out = new Float64Array(points.length)) {
    const [[rx, ry], [ux, uy, uz], [tx, ty, tz]] = this.axes.map((axis) =>
      axis.map((part) => part * this.scale),
    );
    const [cx, cy, cz] = this.centre;
    const [left, top] = [this.width / 2, this.height / 2];
    for (let k = 0; k < points.length; k += 3) {
      const x = points[k] - cx;
      const y = points[k + 1] - cy;
      const z = points[k + 2] - cz;
      out[k] = left + rx * x + ry * y;
      out[k + 1] = top - ux * x - uy * y - uz * z;
      out[k + 2] = tx * x + ty * y + tz * z;
    }
    return out;
  }

  pan(dx, dy) {
    const [right, up] = this.axes;
    this.centre = this.centre.map((part, k) => part + (dy * up[k] - dx * right[k]) / this.scale);
  }

  // What is under the pixel (x, y) stays there.
  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const [dx, dy] = [x - this.width / 2, y - this.height / 2];
    this.pan(-dx, -dy);
    this.scale = Math.min(Math.max(this.scale * factor, LEAST_SCALE), MOST_SCALE);
    this.pan(dx, dy);
  }

  orbit(dx, dy) {
    this.yaw -= dx / 160;
    this.elevation = Math.min(Math.max(this.elevation + dy / 160, -STRAIGHT_DOWN), STRAIGHT_DOWN);
  }

  look({ obliquely }) {
    [this.yaw, this.elevation] = obliquely ? [-0.6, 0.5] : [0, STRAIGHT_DOWN];
  }

  // Shows all the points, and at least `leastSpan` metres.
  fit(points, leastSpan = 1) {
    const probe = Object.assign(this.copy(), { centre: [0, 0, 0], scale: 1, width: 0, height: 0 });
    const [low, high] = extent(probe.project(points));
    if (!(low[0] <= high[0])) return;
    const [right, up, towards] = this.axes;
    const [x, y, depth] = low.map((least, k) => (least + high[k]) / 2);
    this.centre = right.map((_, k) => x * right[k] - y * up[k] + depth * towards[k]);
    const scales = [this.width, this.height].map(
      (room, k) => Math.max(room - 2 * MARGIN, 0.8 * room) / Math.max(high[k] - low[k], leastSpan),
    );
    this.scale = Math.max(Math.min(...scales), LEAST_SCALE);
  }

  // Returns the longest round distance that takes at most so many pixels.
  roundDistance(pixels) {
    const power = 10 ** Math.floor(Math.log10(pixels / this.scale));
    return power * ([5, 2].find((digit) => digit * power * this.scale <= pixels) ?? 1);
  }
}

// Returns the lowest and the highest of each coordinate, without any NaN.
export function extent(points) {
  const low = [Infinity, Infinity, Infinity];
  const high = [-Infinity, -Infinity, -Infinity];
  for (let axis = 0; axis < 3; axis++) {
    for (let k = axis; k < points.length; k += 3) {
      if (points[k] < low[axis]) low[axis] = points[k];
      if (points[k] > high[axis]) high[axis] = points[k];
    }
  }
  return [low, high];
}
