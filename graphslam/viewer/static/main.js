// Wires the page together, and starts it.

import { byId, element, showNotice } from "./dom.js";
import { listen } from "./gestures.js";
import { inspect } from "./inspector.js";
import { follow } from "./live.js";
import { readScene } from "./scene.js";
import { pick } from "./selection.js";
import { describe } from "./sidebar.js";
import { Stage } from "./stage.js";
import { MISFIT_TICKS, onThemeChange, theme } from "./theme.js";
import { fromBase64 } from "./unpacking.js";

const ZOOM_STEP = 1.6;
const CLOSE_UP = 20; // a factor from the list is shown with this share of the map around it

export const stage = new Stage(byId("map"), byId("scale"));

function show(scene) {
  if (!stage.scene) byId("solve").hidden = true;
  stage.show(scene);
  byId("tools").hidden = byId("keys").hidden = !scene;
  if (scene) {
    showNotice("");
    byId("moments").hidden = !scene.solve;
    byId("top").hidden = !stage.isSpatial;
    byId("ramp").style.background = theme.gradient;
    const moves = stage.isSpatial ? "Drag to orbit · Shift-drag to pan" : "Drag to pan";
    byId("hint").textContent = `${moves} · Scroll to zoom · Click a factor`;
  }
  update();
}

function update() {
  describe(stage, goTo);
  select(stage.selection);
}

function select(selection) {
  stage.select(selection);
  inspect(stage.scene ? stage : {}, () => select(null));
}

function goTo(link) {
  const { scene, moment, bounds } = stage;
  const ends = scene.endsOf(link);
  const points = ends.flatMap((point) => [...moment.points.subarray(3 * point, 3 * point + 3)]);
  const span = Math.hypot(...bounds[0].map((low, axis) => bounds[1][axis] - low));
  stage.move((camera) => {
    camera.fit(points, span / CLOSE_UP || 1);
    camera.zoom(0.5);
  });
  select({ link });
}

function showMoment(when) {
  if (!stage.scene.solve) return;
  stage.showMoment(when);
  for (const id of ["before", "after"]) byId(id).ariaPressed = String(id === when);
  update();
}

const actions = {
  before: () => showMoment("before"),
  after: () => showMoment("after"),
  "zoom-in": () => stage.move((camera) => camera.zoom(ZOOM_STEP)),
  "zoom-out": () => stage.move((camera) => camera.zoom(1 / ZOOM_STEP)),
  fit: () => stage.fit(),
  top() {
    stage.camera.look({ obliquely: false });
    stage.fit();
  },
};
const keys = {
  b: () => showMoment(stage.moment.when === "after" ? "before" : "after"),
  f: actions.fit,
  t: actions.top,
  "+": actions["zoom-in"],
  "=": actions["zoom-in"],
  "-": actions["zoom-out"],
  escape: () => select(null),
};

for (const [id, action] of Object.entries(actions)) byId(id).onclick = action;
addEventListener("keydown", (event) => {
  const isOurs = !(event.ctrlKey || event.metaKey || event.altKey || event.target === byId("maps"));
  if (stage.scene && isOurs) keys[event.key.toLowerCase()]?.();
});
listen(stage.canvas, stage, (x, y) => stage.scene && select(pick(stage, x, y)));
onThemeChange(() => stage.scene && show(stage.scene));
byId("ticks").append(...MISFIT_TICKS.map((tick) => element("span", {}, String(tick))));

const source = JSON.parse(byId("source").textContent);
if (source.scene) readScene(fromBase64(source.scene)).then(show, (error) => showNotice(`${error}`));
else follow(source, show);
