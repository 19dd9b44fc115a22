// The occupancy grid as an image.

import { channels, theme } from "./theme.js";

const [FREE, OCCUPIED] = [0, 100];

// Returns the lower left and the upper right corner, as points.
function cornersOf({ cells, width, resolution, origin: [x, y] }) {
  return [x, y, 0, x + width * resolution, y + (cells.length / width) * resolution, 0];
}

// Returns draw(pen).
export function drawGrid(grid) {
  const levels = [imageOf(grid)];
  return ({ context, camera }) => {
    const cellPixels = grid.resolution * camera.scale * devicePixelRatio;
    // Shrinking by more than a half in one step would drop thin walls.
    const level = Math.min(Math.max(Math.floor(-Math.log2(cellPixels)), 0), 8);
    while (levels.length <= level) levels.push(halved(levels.at(-1)));
    const [left, bottom, , right, top] = camera.project(cornersOf(grid));
    context.globalAlpha = 1;
    context.imageSmoothingEnabled = cellPixels < 3;
    context.drawImage(levels[level], left, top, right - left, bottom - top);
  };
}

function imageOf({ cells, width }) {
  const image = new ImageData(width, cells.length / width);
  const pixels = new Uint32Array(image.data.buffer);
  const [free, occupied] = [theme.free, theme.occupied].map(
    (colour) => new Uint32Array(Uint8Array.of(...channels(colour), 255).buffer)[0],
  );
  for (let row = 0, cell = 0; row < image.height; row++) {
    for (let pixel = (image.height - 1 - row) * width; cell < (row + 1) * width; cell++, pixel++) {
      if (cells[cell] === FREE) pixels[pixel] = free;
      else if (cells[cell] === OCCUPIED) pixels[pixel] = occupied;
    }
  }
  const canvas = new OffscreenCanvas(width, image.height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function halved(image) {
  const canvas = new OffscreenCanvas(Math.ceil(image.width / 2), Math.ceil(image.height / 2));
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return canvas;
}
