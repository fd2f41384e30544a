// The road around the followed car, straight and large, with its gap and what it has decided.

import { FOLLOWED, INK, KERB, MUTED } from "viewer/colours.js";
import { clamp, reading, Surface, ticks, wrap } from "viewer/dom.js";
import { carAt, Painter } from "viewer/painter.js";
import { Track } from "viewer/track.js";

/** @import {Car, Episode} from "viewer/episode.js" */
/** @import {Spot} from "viewer/painter.js" */
/** @import {Player} from "viewer/player.js" */

const BEHIND = 0.3; // The share of the strip that lies behind the followed car.
const SECONDS_SHOWN = 4.5; // At top speed.

export class CloseUp {
  /** @type {Spot[]} */
  spots = [];

  /** @param {HTMLCanvasElement} canvas @param {Player} player @param {Episode} episode */
  constructor(canvas, player, episode) {
    this.player = player;
    this.episode = episode;
    this.surface = new Surface(canvas, () => player.redraw());
    const pointedAt = (/** @type {MouseEvent} */ event) =>
      carAt(this.spots, this.surface.locate(event));
    /** @type {number | null} */
    let pressed = null;
    canvas.addEventListener("pointerdown", (event) => {
      pressed = pointedAt(event);
    });
    canvas.addEventListener("click", () => pressed !== null && player.click(pressed));
    canvas.addEventListener("pointermove", (event) => {
      canvas.style.cursor = pointedAt(event) === null ? "" : "pointer";
    });
  }

  /** @param {Car[]} cars @param {(car: Car) => string} colourOf @param {string} speech */
  draw(cars, colourOf, speech) {
    const { surface, player, episode } = this;
    const { road } = episode.scene;
    const { width, height, em } = surface;
    this.spots = [];
    if (!surface.begin()) return;
    const car = cars.find(({ id }) => id === player.followed);
    if (!car) {
      const hint = player.followed === null ? "Click a car to see it close up" : "";
      surface.text(
        hint || `Car ${player.followed} is not on this road now`,
        width / 2,
        height / 2,
        MUTED,
      );
      return;
    }
    const reach = (SECONDS_SHOWN * road.topSpeed * road.movePerSpeed) / road.stepSeconds;
    const wanted = clamp(reach, 18 * episode.carLength, 24 * episode.carLength);
    const span = Math.min(wanted, road.length ?? wanted);
    const from = car.position - BEHIND * span;
    const laneWidth = (height - 3 * em) / road.lanes;
    const track = Track.rows(width, height, 0, 1);
    const painter = new Painter(surface, road, track, from, span, laneWidth);
    this.#drawPosts(painter);
    painter.drawRoad(wrap(from * painter.scale, 1.7 * laneWidth));
    this.spots = painter.drawCars(cars, colourOf);
    painter.box(car);
    surface.plate(speech, painter.middleOf(car).x, 0.7 * em, FOLLOWED);
    this.#drawGap(painter, car, cars);
  }

  /** Draw posts beside the road, which show that it moves past. @param {Painter} painter */
  #drawPosts({ from, span, scale, halfWidth }) {
    const { context, height, em } = this.surface;
    context.fillStyle = KERB;
    for (const position of ticks(from, from + span, 7)) {
      context.fillRect((position - from) * scale - 1, height / 2 - halfWidth - 0.55 * em, 2, em);
    }
  }

  /** Draw a measuring line from the car to the one ahead.
   * @param {Painter} painter @param {Car} car @param {Car[]} cars */
  #drawGap(painter, car, cars) {
    const { context, width, height, em } = this.surface;
    const { gap } = this.episode.cars(this.player.step).get(car.id) ?? car;
    if (Number.isNaN(gap)) return;
    const start = painter.share(painter.frontOf(car)) * width;
    const rears = cars
      .filter((other) => other !== car && Math.round(other.lane) === Math.round(car.lane))
      .map((other) => painter.share(painter.frontOf(other) - other.length) * width);
    const end = rears.reduce((least, x) => (x > start - 1 ? Math.min(least, x) : least), width + 2);
    const y = height / 2 + painter.halfWidth + 0.8 * em;
    context.fillStyle = INK;
    context.fillRect(start, y - 0.5, end - start, 1);
    for (const x of [start, end]) context.fillRect(x - 0.5, y - 0.35 * em, 1, 0.7 * em);
    const unit = painter.road.lengthUnit;
    const text = `gap ${reading(gap)} ${gap === 1 ? unit.replace("cells", "cell") : unit}`;
    const room = context.measureText(text).width + 1.6 * em;
    const x = end - start > room ? (start + end) / 2 : start - room / 2;
    this.surface.plate(text, x, y, "#f4f6f9", INK);
  }
}
