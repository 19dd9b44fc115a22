// The colours of style.css, for the canvases.

const NAMES = "ground line mesh ink faint accent rejected landmark free occupied".split(" ");
export const SHADES = 16;
export const MISFIT_TICKS = [0.1, 0.3, 1, 3, 10]; // about evenly spaced along the ramp

export const theme = {};
const dark = matchMedia("(prefers-color-scheme: dark)");
dark.addEventListener("change", load);
load();

export function onThemeChange(listener) {
  dark.addEventListener("change", listener);
}

export function robotColour(robot) {
  return theme.robots[robot % theme.robots.length];
}

// Returns a misfit's place in theme.shades.
export function shadeOf(misfit) {
  const [low, high] = [MISFIT_TICKS[0], MISFIT_TICKS.at(-1)];
  const share = Math.log(Math.max(misfit, low) / low) / Math.log(high / low);
  return share < 1 ? Math.floor(share * SHADES) : SHADES - 1;
}

export function channels(hex) {
  return [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
}

function load() {
  const style = getComputedStyle(document.documentElement);
  const read = (name) => style.getPropertyValue(`--${name}`).trim();
  for (const name of NAMES) theme[name] = read(name);
  theme.robots = read("robots").split(" ");
  const stops = read("ramp").split(" ");
  theme.gradient = `linear-gradient(to right, ${stops})`;
  theme.shades = Array.from({ length: SHADES }, (_, shade) => {
    const place = ((shade + 0.5) / SHADES) * (stops.length - 1);
    const [from, to] = stops.slice(Math.floor(place)).map(channels);
    return `rgb(${from.map((level, k) => Math.round(level + (place % 1) * (to[k] - level)))})`;
  });
}
