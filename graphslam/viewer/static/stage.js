// The state of the map on the screen: camera, layers, before or after, and what is selected.

import { MESH_PIXELS, drawAxes } from "./backdrop.js";
import { Camera, extent } from "./camera.js";
import { sharpContext } from "./dom.js";
import { layersOf } from "./layers.js";
import { Painter } from "./painter.js";
import { drawSelection, findAgain } from "./selection.js";
import { distance } from "./wording.js";

const REST_MS = 180; // without movement, after which the map is drawn in full
const MORPH_MS = 600;

export class Stage {
  camera = new Camera();
  scene = null;
  layers = [];
  selection = null;
  #when = "after";
  #choices = new Map(); // whether a layer is shown, where the user has said so
  #following = true; // the camera keeps the whole map in view, until the user moves it
  #morph = null;
  #movedAt = -Infinity;
  #frame = 0;

  constructor(canvas, scaleBar) {
    Object.assign(this, { canvas, scaleBar, painter: new Painter(canvas) });
    new ResizeObserver(() => this.#refresh()).observe(canvas);
  }

  get isSpatial() {
    return this.scene?.dimension === 3;
  }

  get moment() {
    return this.scene[this.#when];
  }

  get shown() {
    return this.layers.filter((layer) => this.#choices.get(layer.key) ?? !layer.optional);
  }

  // Takes a newer scene of the same map. Pass null between two maps.
  show(scene) {
    if (!this.scene) {
      this.camera.look({ obliquely: scene?.dimension === 3 });
      this.#following = true;
    }
    this.selection = scene && this.selection && findAgain(this.selection, this.scene, scene);
    this.scene = scene;
    this.layers = scene ? layersOf(scene) : [];
    this.screen = scene && new Float64Array(scene.after.points.length);
    this.#morph = null;
    this.#refresh();
  }

  showLayer(layer, wanted) {
    this.#choices.set(layer.key, wanted);
    this.#refresh();
  }

  showMoment(when) {
    if (when === this.#when) return;
    if (!matchMedia("(prefers-reduced-motion: reduce)").matches) {
      this.#morph = { from: this.moment.points, camera: this.camera.copy(), at: performance.now() };
    }
    this.#when = when;
    this.#refresh();
  }

  select(selection) {
    this.selection = selection;
    this.#request();
  }

  move(change) {
    change(this.camera);
    this.#following = false;
    this.#movedAt = performance.now();
    this.#request();
  }

  fit() {
    this.#following = true;
    this.#refresh();
  }

  #refresh() {
    const { camera, canvas, scene } = this;
    [camera.width, camera.height] = [canvas.clientWidth, canvas.clientHeight];
    if (scene) {
      const points = framed(scene, this.moment);
      this.bounds = extent(points);
      if (this.#following) camera.fit(points);
    }
    this.painter.forget();
    this.#request();
  }

  #request() {
    this.canvas.ariaBusy = "true";
    this.#frame ||= requestAnimationFrame(() => this.#draw());
  }

  #draw() {
    this.#frame = 0;
    const context = sharpContext(this.canvas);
    if (!this.scene) return;
    const [camera, points] = this.#morphed();
    camera.project(points, this.screen);
    const { screen, shown, moment, bounds, isSpatial } = this;
    const view = { camera, screen, shown, moment, bounds, isSpatial };
    const hurried = this.#morph || performance.now() - this.#movedAt < REST_MS;
    const final = this.painter.paint(context, view, { hurried });
    if (this.selection) drawSelection(context, view, this.scene, this.selection);
    if (isSpatial) drawAxes(context, camera);
    const metres = camera.roundDistance(MESH_PIXELS);
    this.scaleBar.style.width = `${metres * camera.scale}px`;
    this.scaleBar.textContent = distance(metres);
    if (final && !this.#morph) this.canvas.ariaBusy = "false";
    else this.#request();
  }

  // Returns the camera and the points, which glide from one moment to the other.
  #morphed() {
    const { points } = this.moment;
    if (!this.#morph) return [this.camera, points];
    this.painter.forget();
    const { from, camera, at } = this.#morph;
    const time = (performance.now() - at) / MORPH_MS;
    if (time >= 1) {
      this.#morph = null;
      return [this.camera, points];
    }
    const share = time * time * (3 - 2 * time);
    const mix = (start, end) => start + share * (end - start);
    const between = Object.assign(this.camera.copy(), {
      centre: camera.centre.map((part, k) => mix(part, this.camera.centre[k])),
      scale: 1 / mix(1 / camera.scale, 1 / this.camera.scale),
    });
    return [between, points.map((part, k) => mix(from[k], part))];
  }
}

// Returns the points to keep in view. Undetermined landmarks and false priors can lie anywhere.
function framed(scene, moment) {
  const corners = scene.grid && moment === scene.after ? scene.grid.frame : [];
  const points = new Float64Array(3 * scene.nodeCount + corners.length);
  points.set(moment.points.subarray(0, 3 * scene.nodeCount));
  points.set(corners, 3 * scene.nodeCount);
  for (let node = scene.poseCount; scene.solve && node < scene.nodeCount; node++) {
    if (!scene.covariance(node)) points.fill(NaN, 3 * node, 3 * node + 3);
  }
  return points;
}
