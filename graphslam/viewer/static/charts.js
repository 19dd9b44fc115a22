// The cost by iteration, and the pattern of Ω.

import { sharpContext } from "./dom.js";
import { channels, theme } from "./theme.js";
import { number } from "./wording.js";

const FONT = "11px system-ui, sans-serif";

// The scale is logarithmic.
export function drawCosts(canvas, costs) {
  const context = Object.assign(sharpContext(canvas), { font: FONT, textBaseline: "middle" });
  const finite = costs.filter((cost) => cost !== null);
  const [least, most] = [Math.min(...finite), Math.max(...finite)];
  const labels = [most, least].map((cost) => number(cost));
  const left = 12 + Math.max(...labels.map((label) => context.measureText(label).width));
  const [right, top, bottom] = [canvas.clientWidth - 6, 8, canvas.clientHeight - 24];
  const height = (cost) => Math.log(Math.max(cost, 1e-12 * most, Number.MIN_VALUE));
  const span = height(most) - height(least) || 1;
  const placeOf = (cost, step) => [
    left + ((right - left) * step) / Math.max(costs.length - 1, 1),
    bottom - ((bottom - top) * (height(cost) - height(least))) / span,
  ];

  context.textAlign = "right";
  [top, bottom].forEach((y, k) => {
    context.fillStyle = theme.line;
    context.fillRect(left, y, right - left, 1);
    context.fillStyle = theme.faint;
    if (k || most > least) context.fillText(labels[k], left - 10, y);
  });
  if (costs.length > 1) context.fillText(String(costs.length - 1), right + 4, bottom + 16);
  context.fillText("0", left + 3, bottom + 16);

  const places = costs.flatMap((cost, step) => (cost === null ? [] : [placeOf(cost, step)]));
  Object.assign(context, { strokeStyle: theme.accent, fillStyle: theme.accent, lineWidth: 1.8 });
  context.beginPath();
  for (const place of places) context.lineTo(...place);
  context.stroke();
  context.lineTo(places.at(-1)?.[0], bottom);
  context.lineTo(left, bottom);
  context.globalAlpha = 0.12;
  context.fill();
  context.globalAlpha = 1;
  for (const [x, y] of places.length <= 40 ? places : []) {
    context.beginPath();
    context.arc(x, y, 2.6, 0, 2 * Math.PI);
    context.fill();
  }
}

// Rows and columns are the poses and then the landmarks, in the order of their ids.
export function drawPattern(canvas, { side, border, cells }) {
  const context = sharpContext(canvas);
  const size = canvas.clientWidth;
  context.fillStyle = theme.ground;
  context.fillRect(0, 0, size, size);
  if (!side) return;
  const image = new ImageData(side, side);
  const most = cells.reduce((a, b) => Math.max(a, b));
  const [ofPoses, ofLandmarks] = [theme.accent, theme.landmark].map(channels);
  cells.forEach((blocks, cell) => {
    if (!blocks) return;
    const isPose = Math.max(cell % side, Math.floor(cell / side)) < border;
    image.data.set(isPose ? ofPoses : ofLandmarks, 4 * cell);
    image.data[4 * cell + 3] = 110 + (145 * Math.log1p(blocks)) / Math.log1p(most);
  });
  const source = new OffscreenCanvas(side, side);
  source.getContext("2d").putImageData(image, 0, 0);
  context.imageSmoothingEnabled = false;
  context.drawImage(source, 0, 0, size, size);
}
