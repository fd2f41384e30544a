// Drawing a stretch of road and its cars along a track. The overview and the close-up both do so.

import { ASPHALT, FOLLOWED, INK, KERB, NOISY, RAMP, SPEEDS } from "viewer/colours.js";
import { clamp, wrap } from "viewer/dom.js";

/** @import {Surface} from "viewer/dom.js" */
/** @import {Car} from "viewer/episode.js" */
/** @import {Track} from "viewer/track.js" */
/** @typedef {{id: number, x: number, y: number}} Spot Where a car was drawn. */

export class Painter {
  /**
   * @param {Surface} surface
   * @param {Road} road
   * @param {Track} track
   * @param {number} from The position at the track's start.
   * @param {number} span The length of road that the track stands for.
   * @param {number} laneWidth In pixels.
   */
  constructor(surface, road, track, from, span, laneWidth) {
    this.surface = surface;
    this.road = road;
    this.track = track;
    this.from = from;
    this.span = span;
    this.laneWidth = laneWidth;
    this.halfWidth = (road.lanes * laneWidth) / 2;
    /** Pixels for each unit of length. */
    this.scale = (track.length * track.zoom) / span;
  }

  /** Return the share of the track at a position. On a ring, that of the nearest lap.
   * @param {number} position */
  share(position) {
    const ring = this.road.isRing && this.road.length;
    const along = position - this.from;
    const spare = ring ? (ring - this.span) / 2 : 0;
    return (ring ? wrap(along + spare, ring) - spare : along) / this.span;
  }

  /** Return how many pixels a lane's middle lies to the right of the road's. @param {number} lane */
  aside(lane) {
    return this.halfWidth - (lane + 0.5) * this.laneWidth;
  }

  /** Return where a car's front is. A car in cells fills its cell. @param {Car} car */
  frontOf(car) {
    return car.position + Number(this.road.inCells);
  }

  /** @param {Car} car */
  middleOf(car) {
    return this.track.point(this.share(this.frontOf(car) - car.length / 2), this.aside(car.lane));
  }

  /** Stroke the part of the track that shows some positions.
   * @param {number} first @param {number} last @param {string} colour @param {number} width */
  stroke(first, last, colour, width, aside = 0) {
    const { context } = this.surface;
    const ring = (this.road.isRing && this.road.length) || 0;
    context.strokeStyle = colour;
    context.lineWidth = width;
    for (const lap of ring ? [-ring, 0, ring] : [0]) {
      const start = Math.max(first + lap - this.from, 0) / this.span;
      const end = Math.min(last + lap - this.from, this.span) / this.span;
      const overlap = 0.7 / (this.scale * this.span); // It hides the seam where a ring closes.
      if (start < end) context.stroke(this.track.path(start - overlap, end, aside));
    }
  }

  /** Draw the asphalt. @param {number} dashShift How far the lane markings have passed, in pixels. */
  drawRoad(dashShift = 0) {
    const { road, laneWidth, halfWidth } = this;
    const { context, em } = this.surface;
    const isOpen = road.length !== null && !road.isRing;
    const [first, last] = isOpen ? [0, road.length ?? 0] : [this.from, this.from + this.span];
    const width = 2 * halfWidth + 2;
    context.lineJoin = "round";
    this.stroke(first, last, KERB, width + 3);
    if (road.noisyCells && road.length) {
      this.stroke(road.length - road.noisyCells, road.length, NOISY, width + 0.9 * em);
    }
    for (const ramp of road.entrances.filter(({ cells }) => cells)) this.#drawRamp(ramp);
    this.stroke(first, last, ASPHALT, width);
    context.setLineDash([0.7 * laneWidth, laneWidth]);
    context.lineDashOffset = dashShift;
    for (let lane = 1; lane < road.lanes; lane++) {
      this.stroke(first, last, "#ffffff59", clamp(laneWidth / 14, 0.7, 2), this.aside(lane - 0.5));
    }
    context.setLineDash([]);
  }

  /** Draw a lane that runs beside the road, and then joins it.
   * @param {{first: number, cells: number}} ramp */
  #drawRamp({ first, cells }) {
    const { context } = this.surface;
    const end = this.share(first + cells);
    const path = this.track.path(this.share(first), end, this.aside(-1));
    const joint = this.track.point(
      end + (2.5 * this.laneWidth) / this.scale / this.span,
      this.aside(0),
    );
    path.lineTo(joint.x, joint.y);
    context.strokeStyle = RAMP;
    context.lineWidth = this.laneWidth;
    context.stroke(path);
  }

  /** Draw the cars that wait on a ramp, as many as fit. @param {number[]} queues By entrance. */
  drawQueues(queues) {
    this.road.entrances.forEach(({ first, cells }, index) => {
      const waiting = Array.from({ length: Math.min(queues[index], cells) }, (_, place) => ({
        ...{ id: -1, agent: -1, speed: 0, gap: 0, opacity: 1, slows: false },
        ...{ position: first + cells - 1 - place, lane: -1, length: 1 },
      }));
      this.drawCars(waiting, () => SPEEDS.colour(0));
    });
  }

  /**
   * Draw the cars, with a white outline if they are controlled, and return where they are.
   * @param {Car[]} cars
   * @param {(car: Car) => string} colourOf
   * @returns {Spot[]}
   */
  drawCars(cars, colourOf) {
    const { context, ratio, width, height } = this.surface;
    const spots = [];
    for (const controlled of [false, true]) {
      for (const car of cars) {
        if (car.agent >= 0 !== controlled) continue;
        const { x, y, dx, dy } = this.middleOf(car);
        const length = Math.max(car.length * this.scale * 0.88, 2.2);
        if (x < -length || y < -length || x > width + length || y > height + length) continue;
        spots.push({ id: car.id, x, y });
        context.setTransform(ratio * dx, ratio * dy, -ratio * dy, ratio * dx, ratio * x, ratio * y);
        context.globalAlpha = car.opacity;
        this.#drawBody(car, length, colourOf(car));
      }
    }
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    context.globalAlpha = 1;
    return spots;
  }

  /** Draw a car at the origin, heading along x.
   * @param {Car} car @param {number} length @param {string} colour */
  #drawBody(car, length, colour) {
    const { context } = this.surface;
    const width = clamp(0.56 * length, 0.5 * this.laneWidth, 0.68 * this.laneWidth);
    const isSmall = length < 9;
    /** @param {string} fill @param {number} grow */
    const body = (fill, grow) => {
      const [long, wide] = [length + 2 * grow, width + 2 * grow];
      context.fillStyle = fill;
      if (isSmall) return context.fillRect(-long / 2, -wide / 2, long, wide);
      context.beginPath();
      context.roundRect(-long / 2, -wide / 2, long, wide, 0.3 * width + grow);
      context.fill();
    };
    if (car.agent >= 0) {
      body("#fff", isSmall ? 1.6 : 2.6);
      body(ASPHALT, isSmall ? 0.4 : 0.9);
    }
    body(colour, 0);
    if (isSmall) return;
    const pane = Math.min(0.15 * length, 0.3 * width);
    context.fillStyle = `${INK}b0`;
    context.fillRect(length / 2 - 2.6 * pane, -0.36 * width, pane, 0.72 * width);
    if (length < 2.6 * width) {
      context.fillRect(0.14 * length - length / 2, -0.32 * width, 0.6 * pane, 0.64 * width);
    }
    if (car.slows) {
      context.fillStyle = "#ff2d2d";
      context.fillRect(-length / 2 - 2, -0.46 * width, 2.6, 0.3 * width);
      context.fillRect(-length / 2 - 2, 0.16 * width, 2.6, 0.3 * width);
    }
  }

  /** Draw a box round a car on a straight track, which leaves its neighbours clear.
   * @param {Car} car */
  box(car) {
    const { context } = this.surface;
    const { x, y } = this.middleOf(car);
    const [long, wide] = [car.length * this.scale + 6, this.laneWidth + 3];
    context.beginPath();
    context.roundRect(x - long / 2, y - wide / 2, long, wide, 5);
    context.strokeStyle = "#b794ff";
    context.lineWidth = 2;
    context.stroke();
  }

  /** Draw a circle round a car, and return its middle and radius. @param {Car} car */
  circle(car, colour = FOLLOWED, grow = 0) {
    const { context } = this.surface;
    const { x, y } = this.middleOf(car);
    const radius = Math.max(0.62 * car.length * this.scale, 0.5 * this.laneWidth) + 4 + grow;
    context.beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    this.surface.strokeWithRim(colour);
    return { x, y, radius };
  }
}

/** Return the id of the car nearest to a point, if one is within a finger's width.
 * @param {Spot[]} spots @param {{x: number, y: number}} point */
export function carAt(spots, { x, y }) {
  let [nearest, least] = [/** @type {number | null} */ (null), 26];
  for (const spot of spots) {
    const distance = Math.hypot(spot.x - x, spot.y - y);
    if (distance < least) [nearest, least] = [spot.id, distance];
  }
  return nearest;
}
