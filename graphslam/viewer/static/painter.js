// One picture of the map, at a cost that stays low while the camera moves.
//
// A map that takes long to draw is drawn in full only at rest, and that picture is kept. During a
// pan or a zoom it is shifted and scaled, and a thinned draft fills in whatever it does not cover.

import { drawMesh } from "./backdrop.js";
import { extent } from "./camera.js";
import { sharpContext } from "./dom.js";
import { Pen } from "./pen.js";
import { theme } from "./theme.js";

const FRAME_EFFORT = 6000; // see Pen.effort
const SLAB_OPACITIES = [0.22, 0.4, 0.7, 1]; // in 3D, from far to near
const MOST_THINNING_WITH_DEPTH = 4; // each slab takes a pass over all links
const MOST_ENLARGEMENT = 3;

export class Painter {
  #kept = document.createElement("canvas");
  #keptFrom = null; // the camera of that picture, unless it is out of date
  #effort = 0;

  constructor(canvas) {
    this.canvas = canvas;
  }

  forget() {
    this.#keptFrom = null;
  }

  // Returns whether the picture is final. A `view` has the fields of a Stage that say what to draw.
  paint(context, view, { hurried }) {
    const { camera } = view;
    const thinning = Math.ceil(this.#effort / FRAME_EFFORT);
    let place = this.#placeOfKept(camera);
    if (!place?.exact && !(hurried && thinning > 1)) {
      this.#effort = draw(sharpContext(this.#kept, this.canvas), view, 1);
      this.#keptFrom = camera.copy();
      place = this.#placeOfKept(camera);
    }
    if (!place?.exact && !covers(place?.box, camera)) draw(context, view, thinning, place?.box);
    context.globalAlpha = 1;
    if (place) context.drawImage(this.#kept, ...place.box);
    return Boolean(place?.exact);
  }

  #placeOfKept(camera) {
    const from = this.#keptFrom;
    const same = (name) => from[name] === camera[name];
    if (!from || !["yaw", "elevation", "width", "height"].every(same)) return null;
    const ratio = camera.scale / from.scale;
    if (ratio > MOST_ENLARGEMENT) return null;
    const [x, y] = camera.project(from.centre);
    const [width, height] = [ratio * camera.width, ratio * camera.height];
    const corner = [x - width / 2, y - height / 2].map(
      (pixels) => Math.round(pixels * devicePixelRatio) / devicePixelRatio,
    );
    return { box: [...corner, width, height], exact: same("scale") && same("centre") };
  }
}

function covers([x, y, width, height] = [], camera) {
  return x <= 0 && y <= 0 && x + width >= camera.width && y + height >= camera.height;
}

// Returns the effort. What lies inside the box `hidden` may be left out.
function draw(context, { camera, screen, shown, moment, bounds, isSpatial }, thinning, hidden) {
  Object.assign(context, { fillStyle: theme.ground, globalAlpha: 1 });
  context.fillRect(0, 0, camera.width, camera.height);
  drawMesh(context, camera, isSpatial ? bounds : null);
  const pen = new Pen(context, camera, screen, thinning, hidden);
  const fades = isSpatial && thinning <= MOST_THINNING_WITH_DEPTH;
  const opacities = fades ? SLAB_OPACITIES : [1];
  const [far, near] = fades ? extent(screen).map((corner) => corner[2]) : [0, 0];
  // A flat map seen from above has no far side to fade.
  const depth = Math.max(near - far, camera.scale * span(bounds) * 0.7);
  opacities.forEach((opacity, slab) => {
    const border = (k) => near - depth * (1 - k / opacities.length);
    pen.far = slab ? border(slab) : -Infinity;
    pen.near = slab + 1 < opacities.length ? border(slab + 1) : Infinity;
    pen.opacity = opacity;
    for (const layer of shown.toReversed()) layer.draw(pen, moment);
    for (const layer of thinning > 1 ? [] : shown) layer.finish?.(pen, moment);
  });
  return pen.effort;
}

const span = ([low, high]) => Math.max(...low.map((least, axis) => high[axis] - least));
