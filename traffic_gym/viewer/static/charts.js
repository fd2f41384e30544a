// The charts beside a road: its space-time diagram and its headline metric, on one axis of time.

import { FOLLOWED, GRID, INK, MUTED, SPEEDS } from "viewer/colours.js";
import { clamp, Surface, ticks } from "viewer/dom.js";

/** @import {Episode} from "viewer/episode.js" */
/** @import {Player} from "viewer/player.js" */

const MOST_COLUMNS = 720;
const MOST_ROWS = 240;
const HEADWAY_SECONDS = 1.5; // A car colours the road that it will reach in this time.
const TRAIL = 1 / 12; // The share of the episode over which the followed car's path is drawn.

/** A chart over time, in which a click or a drag goes to that moment. */
class TimeChart {
  /** @param {HTMLCanvasElement} canvas @param {Player} player @param {Episode} episode */
  constructor(canvas, player, episode) {
    this.player = player;
    this.episode = episode;
    this.surface = new Surface(canvas, () => player.redraw(true));
    const seek = (/** @type {MouseEvent} */ event) => {
      const share = (this.surface.locate(event).x - this.left) / this.width;
      player.seek(Math.round(clamp(share, 0, 1) * player.duration));
    };
    canvas.addEventListener("click", seek);
    canvas.addEventListener("pointermove", (event) => event.buttons && seek(event));
  }

  get left() {
    return 3 * this.surface.em;
  }

  get width() {
    return this.surface.width - this.left - 1.3 * this.surface.em;
  }

  /** @param {number} step */
  x(step) {
    return this.left + (step / this.player.duration) * this.width;
  }

  /** @param {number} top @param {number} bottom */
  drawCursor(top, bottom) {
    const { context } = this.surface;
    const x = this.x(this.player.step);
    context.fillStyle = "#fff";
    context.fillRect(x - 1.75, top, 3.5, bottom - top);
    context.fillStyle = INK;
    context.fillRect(x - 0.75, top, 1.5, bottom - top);
  }
}

/** The mean speed at each time and place, as an image to which new steps can be added. */
class SpeedField {
  #next = 0;

  /**
   * @param {Episode} episode
   * @param {number} steps The image's width.
   * @param {number} span Its height, as a length of road.
   * @param {number | null} lane Null for all.
   */
  constructor(episode, steps, span, lane) {
    const { road } = episode.scene;
    this.steps = steps;
    this.episode = episode;
    this.span = span;
    this.lane = lane;
    this.columns = Math.min(steps + 1, MOST_COLUMNS);
    this.rows = road.inCells && road.length ? Math.min(Math.ceil(span), MOST_ROWS) : MOST_ROWS;
    this.speeds = new Float32Array(this.columns * this.rows);
    this.cover = new Float32Array(this.columns * this.rows);
    this.samples = new Float32Array(this.columns);
    this.image = new OffscreenCanvas(this.columns, this.rows);
  }

  /** Add the steps that have arrived since the last call. */
  update() {
    const { scene } = this.episode;
    const last = Math.min(this.episode.last, this.steps);
    if (this.#next > last) return;
    const columnOf = (/** @type {number} */ step) =>
      Math.floor((step * this.columns) / (this.steps + 1));
    const first = columnOf(this.#next);
    for (; this.#next <= last; this.#next++) this.#add(this.#next, columnOf(this.#next));
    const pixels = new ImageData(columnOf(last) - first + 1, this.rows);
    const lanes = this.lane === null ? scene.road.lanes : 1;
    for (let x = 0; x < pixels.width; x++) {
      for (let row = 0; row < this.rows; row++) {
        const cell = (first + x) * this.rows + row;
        const [cover, at] = [this.cover[cell], 4 * ((this.rows - 1 - row) * pixels.width + x)];
        if (!cover) continue;
        const shade = SPEEDS.shade(this.speeds[cell] / cover / scene.road.topSpeed);
        pixels.data.set(SPEEDS.channels[shade], at);
        pixels.data[at + 3] = 290 * (cover / (this.samples[first + x] * lanes)) ** 0.45;
      }
    }
    this.image.getContext("2d")?.putImageData(pixels, first, 0);
  }

  /** @param {number} step @param {number} column */
  #add(step, column) {
    const { episode, rows } = this;
    const { road } = episode.scene;
    const names = ["id", "lane", "position", "speed", "gap", "length"];
    const [id, lane, position, speed, gap, length] = names.map((name) => episode.row(name, step));
    const origin = originOf(episode, step, this.span) - Number(road.inCells);
    const headway = (HEADWAY_SECONDS * road.movePerSpeed) / road.stepSeconds;
    const scale = rows / this.span;
    this.samples[column]++;
    for (let at = 0; at < id.length; at++) {
      if (id[at] < 0 || (this.lane !== null && lane[at] !== this.lane)) continue;
      const reach = speed[at] * headway + (road.inCells ? 0 : length[at]);
      const room = Number.isNaN(gap[at]) ? reach : Math.min(gap[at], reach);
      const start = (position[at] - origin - length[at]) * scale;
      const end = (position[at] - origin + room) * scale;
      for (let row = Math.floor(start); row < end; row++) {
        if (!road.isRing && (row < 0 || row >= rows)) continue;
        const cell = column * rows + ((row + rows) % rows);
        const part = Math.min(end, row + 1) - Math.max(start, row);
        this.cover[cell] += part;
        this.speeds[cell] += part * speed[at];
      }
    }
  }
}

/** Return the position at the diagram's lower edge. On an endless road it follows the leader.
 * @param {Episode} episode @param {number} step @param {number} span */
function originOf(episode, step, span) {
  return episode.scene.road.length === null ? episode.front(step) - span : 0;
}

export class SpaceTimeChart extends TimeChart {
  /** @type {SpeedField | undefined} */
  #field;

  draw() {
    const { surface, episode, player, left, width } = this;
    if (!surface.begin()) return;
    const { context, em } = surface;
    const { road } = episode.scene;
    const span = road.length ?? player.span;
    const { duration, lane } = player;
    if (this.#field?.span !== span || this.#field.lane !== lane || this.#field.steps !== duration) {
      this.#field = new SpeedField(episode, duration, span, lane);
    }
    this.#field.update();
    const [top, height] = [0.4 * em, surface.height - 0.8 * em];
    context.fillStyle = "#f4f6f9";
    context.fillRect(left, top, width, height);
    context.drawImage(this.#field.image, left, top, width, height);
    for (const distance of ticks(0, span, height / (2.2 * em))) {
      const share = road.length === null ? distance / span : 1 - distance / span;
      surface.text(`${distance}`, left - 0.4 * em, top + share * height, MUTED, "right");
    }
    this.drawCursor(top, top + height);
    this.#drawTrail(span, top, height);
  }

  /** @param {number} span @param {number} top @param {number} height */
  #drawTrail(span, top, height) {
    const { episode, player } = this;
    const { context } = this.surface;
    if (player.followed === null) return;
    const { road } = episode.scene;
    const first = Math.max(player.step - Math.min(Math.ceil(TRAIL * player.duration), 150), 0);
    let [x, y] = [0, Number.NaN];
    context.beginPath();
    for (let step = player.step; step >= first; step--) {
      const position = episode.valueOf("position", step, player.followed);
      const later = y;
      x = this.x(step);
      y = top + height * (1 - (position - originOf(episode, step, span)) / span);
      if (Number.isNaN(y) || (road.isRing && y < later - height / 2)) break; // One lap is enough.
      if (step === player.step) context.arc(x, y, 2, 0, 2 * Math.PI);
      context.lineTo(x, y);
    }
    this.surface.strokeWithRim(FOLLOWED);
  }
}

export class MetricChart extends TimeChart {
  /** The means of this episode's headline over runs of steps, as (step, value).
   * @type {[number, number][]} */
  points = [];
  #key = "";

  /** Bring `points` up to date. Noise is averaged over as many steps as share a few pixels. */
  update() {
    const { headlineSums: sums, last } = this.episode;
    const run = Math.max(Math.round((3 * this.player.duration) / Math.max(this.width, 100)), 1);
    if (this.#key === `${run} ${last}`) return;
    this.#key = `${run} ${last}`;
    this.points = [];
    for (let before = 0; before < last; before += run) {
      const end = Math.min(before + run, last);
      const start = Math.max(end - run, 0);
      const mean = (sums[end] - sums[start]) / (end - start);
      if (Number.isFinite(mean)) this.points.push([(before + 1 + end) / 2, mean]);
    }
  }

  /** Draw this episode's line over those of the others, on the scale that all of them share.
   * @param {{chart: MetricChart, colour: string}[]} lines */
  draw(lines) {
    const { surface, left, width } = this;
    if (!surface.begin()) return;
    const { context, em } = surface;
    const [top, bottom] = [0.4 * em, surface.height - 1.3 * em];
    const [low, high] = rangeOf(lines.flatMap(({ chart }) => chart.points.map(([, y]) => y)));
    const y = (/** @type {number} */ value) =>
      bottom - clamp((value - low) / (high - low), 0, 1) * (bottom - top);
    const levels = ticks(low, high, Math.max((bottom - top) / (1.1 * em), 5));
    const every = y(levels[0]) - y(levels[1]) < 0.9 * em ? 2 : 1;
    for (const value of levels.filter((_, index) => index % every === 0)) {
      context.fillStyle = GRID;
      context.fillRect(left, y(value) - 0.5, width, 1);
      surface.text(`${value}`, left - 0.4 * em, y(value), MUTED, "right");
    }
    for (const step of ticks(0, this.player.duration, width / (4 * em))) {
      const text = step ? `${step}` : "step 0";
      if (Number.isInteger(step)) surface.text(text, this.x(step), bottom + 0.75 * em, MUTED);
    }
    context.lineJoin = "round";
    for (const isOwn of [false, true]) {
      for (const { chart, colour } of lines.filter((line) => (line.chart === this) === isOwn)) {
        context.beginPath();
        for (const [step, value] of chart.points) context.lineTo(this.x(step), y(value));
        context.strokeStyle = isOwn ? colour : `${colour}48`;
        context.lineWidth = isOwn ? 1.8 : 1.2;
        context.stroke();
      }
    }
    this.drawCursor(top, bottom);
  }
}

/** Return an axis for some values, leaving out the few extremes with which a mean may start.
 * @param {number[]} values */
function rangeOf(values) {
  const sorted = Float64Array.from(values).sort();
  const spare = Math.floor(0.01 * sorted.length);
  const [low, high] = [sorted[spare] ?? 0, sorted[sorted.length - 1 - spare] ?? 1];
  const margin = Math.max(0.08 * (high - low), 0.02 * Math.abs(high), 1e-6);
  return [low - margin, high + margin];
}
