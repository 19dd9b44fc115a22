// Lines and marks between projected points. What is off the screen costs next to nothing.

const BATCH = 64; // shapes in one path: the time to fill a path grows faster than its length
const OVERHANG = 8; // pixels

export class Pen {
  // The depths between which it draws.
  far = -Infinity;
  near = Infinity;
  opacity = 1;
  // What it has drawn, in units of about one short line.
  effort = 0;

  // A draft leaves out all but one in `thinning` of the shapes, and any inside the `hidden` box.
  constructor(context, camera, screen, thinning, [x, y, width, height] = [0, 0, 0, 0]) {
    Object.assign(this, { context, camera, screen, thinning });
    this.hidden = { left: x, top: y, right: x + width, bottom: y + height };
    context.lineJoin = "bevel";
  }

  sees(point, reach = OVERHANG) {
    return this.#crosses(3 * point, 3 * point, reach);
  }

  length(link, ends) {
    const { screen } = this;
    const [a, b] = [3 * ends[2 * link], 3 * ends[2 * link + 1]];
    return Math.abs(screen[b] - screen[a]) + Math.abs(screen[b + 1] - screen[a + 1]);
  }

  // Draws each link. Those that follow on from each other form one line, without steps too small
  // to see.
  lines(links, ends, style) {
    const { context, screen } = this;
    const tolerance = Math.min(1.5 * this.thinning, 12);
    let last = -1;
    let x = 0;
    let y = 0;
    let shapes = 0;
    this.#begin(style);
    for (let k = 0; k < links.length; k++) {
      const a = 3 * ends[2 * links[k]];
      const b = 3 * ends[2 * links[k] + 1];
      const goesOn = k + 1 < links.length && 3 * ends[2 * links[k + 1]] === b;
      if (a !== last && !goesOn && k % this.thinning) continue;
      if (!this.#crosses(a, b, OVERHANG)) continue;
      if (a !== last) context.moveTo((x = screen[a]), (y = screen[a + 1]));
      last = b;
      const length = Math.abs(screen[b] - x) + Math.abs(screen[b + 1] - y);
      if (goesOn && length < tolerance) continue;
      context.lineTo((x = screen[b]), (y = screen[b + 1]));
      this.effort += 1 + Math.min(length, this.camera.width) / 40;
      if (++shapes % BATCH === 0) {
        this.#flush(style);
        context.moveTo(x, y);
      }
    }
    this.#flush(style);
  }

  // Calls trace(context, x, y, point) for each point within `style.reach` of the screen.
  marks(points, style, trace) {
    const { context, screen } = this;
    const step = points.length > BATCH ? this.thinning : 1;
    let shapes = 0;
    this.#begin(style);
    for (let k = 0; k < points.length; k += step) {
      const point = points[k];
      if (!this.sees(point, style.reach?.(point))) continue;
      trace(context, screen[3 * point], screen[3 * point + 1], point);
      this.effort += 3;
      if (++shapes % (style.wash ? 1 : BATCH) === 0) this.#flush(style);
    }
    this.#flush(style);
  }

  #crosses(a, b, reach) {
    const { screen, camera, hidden } = this;
    if (!(screen[a + 2] >= this.far && screen[a + 2] < this.near)) return false;
    const left = Math.min(screen[a], screen[b]) - reach;
    const right = Math.max(screen[a], screen[b]) + reach;
    const top = Math.min(screen[a + 1], screen[b + 1]) - reach;
    const bottom = Math.max(screen[a + 1], screen[b + 1]) + reach;
    if (!(right > 0 && left < camera.width && bottom > 0 && top < camera.height)) return false;
    return left < hidden.left || right > hidden.right || top < hidden.top || bottom > hidden.bottom;
  }

  #begin({ colour, width = 1 }) {
    const { context } = this;
    context.strokeStyle = context.fillStyle = colour;
    // Lines of one device pixel are many times cheaper than wider ones.
    context.lineWidth = this.thinning > 1 || width === 1 ? 1 / devicePixelRatio : width;
    context.beginPath();
  }

  // A solid shape is filled. A wash is a faint fill inside an outline.
  #flush({ alpha = 1, solid = false, wash = 0 }) {
    const { context } = this;
    context.globalAlpha = this.opacity * (wash || alpha);
    if (solid || wash) context.fill();
    context.globalAlpha = this.opacity * alpha;
    if (!solid) context.stroke();
    context.beginPath();
  }
}
