// Building the page. Text only ever enters it as text nodes, so no name can become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Returns the children of a <dl>, without the pairs that have no value.
export function terms(pairs) {
  return pairs
    .filter(([, value]) => value)
    .flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
}

// Returns a context in CSS pixels, on a canvas that is sharp at its size on the screen.
export function sharpContext(canvas, { clientWidth, clientHeight } = canvas) {
  const [width, height] = [clientWidth, clientHeight].map((size) =>
    Math.max(1, Math.round(size * devicePixelRatio)),
  );
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.clearRect(0, 0, clientWidth, clientHeight);
  return context;
}

export function showNotice(message) {
  byId("notice").hidden = !message;
  byId("message").textContent = message;
}
