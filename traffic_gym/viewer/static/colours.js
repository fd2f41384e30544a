// The colours of the canvases. Speeds run from red to blue, which colour-blind readers tell apart.

export const INK = "#1c2430";
export const MUTED = "#5d6878";
export const GRID = "#e2e6ec";
export const ASPHALT = "#2d333e";
export const KERB = "#c3cad4";
export const RAMP = "#566072";
export const NOISY = "#f6cf8a";
export const FOLLOWED = "#7c3aed";
export const POLICIES = ["#475569", "#0a6fb8", "#c2571a", "#0b8a68", "#b0488f", "#8a6d00"];

const SHADES = 64;

/** A scale of colours for shares from 0 to 1. */
class Ramp {
  /** @param {number[][]} stops Evenly spaced, as red, green and blue. */
  constructor(stops) {
    this.channels = Array.from({ length: SHADES + 1 }, (_, shade) => {
      const place = (shade / SHADES) * (stops.length - 1);
      const below = Math.min(Math.floor(place), stops.length - 2);
      const [from, to] = [stops[below], stops[below + 1]];
      return from.map((start, at) => Math.round(start + (to[at] - start) * (place - below)));
    });
    this.names = this.channels.map((channels) => `rgb(${channels})`);
    this.gradient = `linear-gradient(90deg, ${stops.map((channels) => `rgb(${channels})`)})`;
  }

  /** @param {number} share */
  shade(share) {
    return share > 0 ? Math.round(Math.min(share, 1) * SHADES) : 0;
  }

  /** @param {number} share */
  colour(share) {
    return this.names[this.shade(share)];
  }
}

export const SPEEDS = new Ramp([
  [226, 42, 56],
  [248, 128, 52],
  [252, 211, 92],
  [150, 216, 180],
  [66, 170, 228],
]);

export const TOP_SPEEDS = new Ramp([
  [120, 70, 200],
  [160, 84, 214],
  [236, 104, 176],
  [255, 176, 140],
  [255, 246, 190],
]);
