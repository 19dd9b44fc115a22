// Mouse, touch and arrow keys on the map.

const CLICK_SLACK = 4; // pixels
const KEY_STEP = 60;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export function listen(canvas, stage, onClick) {
  const pointers = new Map();
  let travelled = 0;
  const placeOf = (event) => [event.offsetX, event.offsetY];
  const drag = (dx, dy, pans) =>
    stage.move((camera) => (stage.isSpatial && !pans ? camera.orbit(dx, dy) : camera.pan(dx, dy)));

  function pinch(from, to, other) {
    const [was, is] = [from, to].map(([x, y]) => Math.hypot(x - other[0], y - other[1]) || 1);
    stage.move((camera) => {
      camera.pan((to[0] - from[0]) / 2, (to[1] - from[1]) / 2);
      camera.zoom(is / was, (to[0] + other[0]) / 2, (to[1] + other[1]) / 2);
    });
  }

  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    travelled = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, placeOf(event));
  });
  canvas.addEventListener("pointermove", (event) => {
    const [from, to] = [pointers.get(event.pointerId), placeOf(event)];
    if (!from) return;
    const [dx, dy] = [to[0] - from[0], to[1] - from[1]];
    travelled = Math.max(travelled, Math.hypot(dx, dy));
    if (travelled < CLICK_SLACK) return;
    const other = [...pointers.values()].find((place) => place !== from);
    pointers.set(event.pointerId, to);
    if (other) pinch(from, to, other);
    else drag(dx, dy, event.shiftKey || event.buttons !== 1);
  });
  canvas.addEventListener("pointerup", (event) => {
    const wasDown = pointers.delete(event.pointerId);
    if (wasDown && travelled < CLICK_SLACK && event.button === 0) onClick(...placeOf(event));
  });
  canvas.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  canvas.addEventListener("contextmenu", (event) => stage.isSpatial && event.preventDefault());
  canvas.addEventListener("keydown", (event) => {
    if (event.key in ARROWS) drag(...ARROWS[event.key].map((k) => k * KEY_STEP), event.shiftKey);
  });
  canvas.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      const rate = event.ctrlKey ? 0.01 : 0.002; // a touchpad's pinch comes as Ctrl and the wheel
      stage.move((camera) => camera.zoom(Math.exp(-pixels * rate), ...placeOf(event)));
    },
    { passive: false },
  );
}
