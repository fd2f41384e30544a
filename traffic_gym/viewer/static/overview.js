// The whole road, which the user can zoom, pan and click.

import { FOLLOWED, INK, MUTED, NOISY, SPEEDS } from "viewer/colours.js";
import { clamp, Surface, ticks } from "viewer/dom.js";
import { carAt, Painter } from "viewer/painter.js";
import { Track } from "viewer/track.js";

/** @import {Car, Episode} from "viewer/episode.js" */
/** @import {Spot} from "viewer/painter.js" */
/** @import {Player} from "viewer/player.js" */

const CLEAR_CAR = 16; // In pixels. A road winds over more rows until its cars are this long.
const DRAG = 6; // A press that moves further than this many pixels is no click.

export class Overview {
  /** @type {Spot[]} */
  spots = [];
  /** The middle of the view, as shares of the canvas before zooming. */
  #centre = { x: 0.5, y: 0.5 };

  /** @param {HTMLCanvasElement} canvas @param {Player} player @param {Episode} episode */
  constructor(canvas, player, episode) {
    this.player = player;
    this.episode = episode;
    this.surface = new Surface(canvas, () => player.redraw());
    this.#listen(canvas);
  }

  /** @param {Car[]} cars @param {(car: Car) => string} colourOf @param {string} label */
  draw(cars, colourOf, label) {
    const { player, episode, surface } = this;
    if (!surface.begin()) return;
    const followed = cars.find((car) => car.id === player.followed);
    const painter = this.#painter(followed);
    const queues = episode.scene.road.entrances.map(
      (_, index) => episode.row(`queue${index}`, player.step)[0],
    );
    painter.drawRoad();
    this.#drawDistances(painter);
    painter.drawQueues(queues);
    this.spots = painter.drawCars(cars, colourOf);
    this.#drawSigns(painter, queues);
    const braked = cars.find((car) => car.id === player.braked?.id);
    if (braked && player.braked) {
      painter.circle(braked, SPEEDS.colour(0), 5 + ((performance.now() / 40) % 14));
    }
    if (followed) {
      const { x, y, radius } = painter.circle(followed);
      const side = y > 2.6 * surface.em ? -1 : 1;
      const inView = x > 0 && y > 0 && x < surface.width && y < surface.height;
      if (inView) surface.plate(label, x, y + side * (radius + 0.8 * surface.em), FOLLOWED);
    }
  }

  /** Lay the road out on the canvas, and point the camera. @param {Car | undefined} followed */
  #painter(followed) {
    const { player, episode, surface } = this;
    const { road } = episode.scene;
    const { width, height, em } = surface;
    const span = road.length ?? player.span;
    const from = road.length === null ? episode.front(player.time) - 0.985 * span : 0;
    const room = Math.sqrt(clamp((width * height) / (400 * em * em), 0.8, 4));
    const lane = em * room * (road.lanes > 1 ? 0.45 + 0.5 / road.lanes : 1.15);
    const ramp = road.entrances.some(({ cells }) => cells) ? lane : 0;
    const margin = (road.lanes * lane) / 2 + Math.max((road.isRing ? 0.7 : 1.3) * em, ramp + 4);
    const { carLength } = episode;
    const fit = Math.floor((height - 2 * margin) / (road.lanes * lane + ramp + 1.9 * em)) + 1;
    const rows = clamp(Math.ceil((CLEAR_CAR * span) / carLength / width), 1, clamp(fit, 1, 7));
    const track = road.isRing
      ? Track.loop(width, height, margin)
      : Track.rows(width, height, margin, rows, road.length === null ? rows - 1 : 0);
    const { zoom } = player;
    const natural = (0.8 * carLength * track.length * zoom) / span;
    const laneWidth = clamp(natural, lane * zoom ** 0.25, lane * zoom);
    if (followed && !player.centre) {
      const unzoomed = new Painter(surface, road, track, from, span, laneWidth / zoom);
      const { x, y } = unzoomed.middleOf(followed);
      this.#centre = { x: x / width, y: y / height };
    }
    // The view may leave the box only as far as is needed to put a car at its edge in the middle.
    const reach = 0.5 - 0.5 / zoom ** 2;
    const { x, y } = player.centre ?? this.#centre;
    this.#centre = { x: clamp(x, 0.5 - reach, 0.5 + reach), y: clamp(y, 0.5 - reach, 0.5 + reach) };
    track.zoom = zoom;
    track.shift.x = width * (0.5 - zoom * this.#centre.x);
    track.shift.y = height * (0.5 - zoom * this.#centre.y);
    return new Painter(surface, road, track, from, span, laneWidth);
  }

  /** Mark the space-time diagram's distances, and the direction of travel. @param {Painter} painter */
  #drawDistances({ road, span, track, halfWidth }) {
    const { em } = this.surface;
    const most = clamp((track.length * track.zoom) / (11 * em), 2, 200);
    const reach = (2.5 * em) / (track.length * track.zoom);
    for (const distance of ticks(0, 0.96 * span, most)) {
      const share = road.length === null ? 0.985 - distance / span : distance / span;
      const { dx, dy } = track.point(share);
      const isNearBend = [-reach, 0, reach].some(
        (by) => Math.abs(track.point(share + by).dy) > 0.3,
      );
      if (!road.isRing && isNearBend) continue; // A tight bend has no room for a label.
      const side = road.isRing ? -1 : -Math.sign(dx); // Inside a loop, and above a row.
      const { x, y } = track.point(share, side * (halfWidth + em * (0.7 + 1.2 * Math.abs(dy))));
      const start = road.length === null ? "leader" : `0 ${road.lengthUnit}`;
      const text = road.length === null ? `${distance} ${road.lengthUnit}` : `${distance}`;
      const label = distance ? text : start;
      const pointed = dx > 0.95 ? `${label} ›` : dx < -0.95 ? `‹ ${label}` : label;
      this.surface.text(pointed, x, y, MUTED);
    }
  }

  /** @param {Painter} painter @param {number[]} queues */
  #drawSigns({ road, span, track, halfWidth }, queues) {
    const { surface } = this;
    if (road.noisyCells) {
      const { x, y } = track.point(1 - road.noisyCells / 2 / span, -halfWidth - 3.9 * surface.em);
      surface.plate("noisy section", x, y, NOISY, INK);
    }
    road.entrances.forEach(({ first, cells }, index) => {
      const before = cells ? (4.9 * surface.em) / (track.length * track.zoom) : 0;
      const { x, y } = track.point(first / span - before, halfWidth + 0.85 * surface.em);
      if (x < 0 || y < -surface.em || x > surface.width || y > surface.height + surface.em) return;
      const text = `${cells ? "ramp" : "entrance"}: ${queues[index]} waiting`;
      surface.plate(text, x, y, queues[index] > 4 ? SPEEDS.colour(0) : MUTED);
    });
  }

  /** A click picks a car, a drag pans, and the wheel or a pinch zooms.
   * @param {HTMLCanvasElement} canvas */
  #listen(canvas) {
    const { player, surface } = this;
    /** @type {Map<number, {x: number, y: number}>} */
    const pointers = new Map();
    /** The car is picked at the press, since it has moved on by the release.
     * @type {{x: number, y: number, car: number | null} | null} */
    let press = null;
    /** @param {number} factor @param {{x: number, y: number}} about */
    const zoomBy = (factor, about) => {
      const before = player.zoom;
      player.zoomBy(factor);
      if (player.followed !== null && !player.centre) return;
      const pull = 1 / before - 1 / player.zoom;
      this.#pan(pull * (about.x / surface.width - 0.5), pull * (about.y / surface.height - 0.5));
    };
    canvas.addEventListener("pointerdown", (event) => {
      const point = surface.locate(event);
      pointers.set(event.pointerId, point);
      canvas.setPointerCapture(event.pointerId);
      press = pointers.size === 1 ? { ...point, car: carAt(this.spots, point) } : null;
    });
    canvas.addEventListener("pointermove", (event) => {
      const [point, before] = [surface.locate(event), pointers.get(event.pointerId)];
      const overCar = !before && carAt(this.spots, point) !== null;
      canvas.style.cursor = overCar ? "pointer" : player.zoom > 1 ? "grab" : "";
      if (!before || (press && Math.hypot(point.x - press.x, point.y - press.y) < DRAG)) return;
      press = null;
      pointers.set(event.pointerId, point);
      const other = [...pointers.values()].find((one) => one !== point);
      if (other) {
        const [now, was] = [point, before].map(({ x, y }) => Math.hypot(x - other.x, y - other.y));
        zoomBy(now / (was || now || 1), other);
      } else if (player.zoom > 1) {
        const [width, height] = [surface.width * player.zoom, surface.height * player.zoom];
        this.#pan((before.x - point.x) / width, (before.y - point.y) / height);
      }
    });
    canvas.addEventListener("pointerup", (event) => {
      pointers.delete(event.pointerId);
      if (press && press.car !== null) player.click(press.car);
      press = null;
    });
    canvas.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
    canvas.addEventListener("wheel", (event) => {
      const { scrollHeight, clientHeight } = document.documentElement;
      const pageScrolls = scrollHeight > clientHeight || window !== window.top;
      if (pageScrolls && !event.ctrlKey) return;
      event.preventDefault();
      const turn = event.deltaY * (event.deltaMode ? 30 : 1);
      zoomBy(Math.exp(-clamp(turn, -60, 60) / 200), surface.locate(event));
    });
  }

  /** @param {number} x @param {number} y Both as shares of the canvas before zooming. */
  #pan(x, y) {
    this.#centre = { x: this.#centre.x + x, y: this.#centre.y + y };
    this.player.centre = this.player.zoom > 1 ? this.#centre : null;
    this.player.redraw();
  }
}
