// An episode as the page holds it: clips of recorded steps, and the cars between two steps.

import { wrap } from "viewer/dom.js";

/** @typedef {{width: number, values: Float64Array}} Column */
/** @typedef {Omit<PackedClip, "columns" | "bytes"> & {columns: Map<string, Column>}} Clip */
/**
 * A car at one step, or on its way to the next.
 * @typedef {object} Car
 * @property {number} id
 * @property {number} agent Its row of the actions and observations, or -1 for a human driver.
 * @property {number} position Its front.
 * @property {number} lane
 * @property {number} speed
 * @property {number} gap NaN if no car is ahead.
 * @property {number} length
 * @property {number} opacity Below 1 while the car enters or leaves.
 * @property {boolean} slows
 */

/** Undo `pack` of clips.py. @param {PackedClip} packed @returns {Promise<Clip>} */
export async function unpack({ bytes, columns: layouts, ...header }) {
  const text = atob(bytes);
  const deflated = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) deflated[at] = text.charCodeAt(at);
  const stream = new Response(deflated).body?.pipeThrough(new DecompressionStream("deflate"));
  const data = new Uint8Array(await new Response(stream).arrayBuffer());
  const columns = new Map();
  let read = 0;
  for (const { name, rows, width, decimals, order, planes, hasGaps } of layouts) {
    const size = rows * width;
    const values = new Float64Array(size);
    for (let plane = 0, weight = 1; plane < planes; plane++, weight *= 256) {
      for (let at = 0; at < size; at++) values[at] += weight * data[read++];
    }
    for (let at = 0; at < size; at++) {
      values[at] = values[at] % 2 ? -(values[at] + 1) / 2 : values[at] / 2;
    }
    for (let pass = 0; pass < order; pass++) {
      for (let at = width; at < size; at++) values[at] += values[at - width];
    }
    const scale = 10 ** decimals;
    for (let at = 0; at < size; at++) {
      values[at] = hasGaps && data[read++] ? Number.NaN : values[at] / scale;
    }
    columns.set(name, { width, values });
  }
  return { ...header, columns };
}

export class Episode {
  /** The clip that holds each step, with the action that follows that step. @type {Clip[]} */
  clips = [];
  /** The headline metric at each step. @type {number[]} */
  headline = [Number.NaN];
  headlineSums = [0];
  returns = [0];
  /** On an endless road, the greatest distance yet from the first car to the last. */
  extent = 0;
  /** @type {Map<number, Map<number, Car>>} */
  #recent = new Map();

  /** @param {Scene} scene */
  constructor(scene) {
    this.scene = scene;
  }

  /** The last step that has arrived. */
  get last() {
    return this.clips.length - 1;
  }

  /** The length of an ordinary car, by which the road is scaled. */
  get carLength() {
    return this.row("length", 0)[0] || 1;
  }

  /** @param {Clip} clip */
  add(clip) {
    for (let step = clip.first; step <= clip.last; step++) this.clips[step] = clip;
    for (let step = clip.first + 1; step <= clip.last; step++) {
      const [reward] = this.row("reward", step - 1);
      this.headline[step] = this.row("headline", step)[0] ?? reward;
      this.headlineSums[step] = this.headlineSums[step - 1] + this.headline[step];
      this.returns[step] = this.returns[step - 1] + reward;
    }
    if (this.scene.road.length !== null) return;
    for (let step = clip.first; step <= clip.last; step++) {
      const ids = this.row("id", step);
      const front = this.front(step);
      this.row("position", step).forEach((position, at) => {
        if (ids[at] >= 0) this.extent = Math.max(this.extent, front - position);
      });
    }
  }

  /** Return a column's numbers at a step. It has none if they were not recorded.
   * @param {string} name @param {number} step */
  row(name, step) {
    const clip = this.clips[step];
    const column = clip?.columns.get(name);
    if (!column) return new Float64Array();
    const start = (step - clip.first) * column.width;
    return column.values.subarray(start, start + column.width);
  }

  /** Return one controlled car's numbers of a column.
   * @param {string} name @param {number} step @param {number} agent @param {number} count */
  ofAgent(name, step, agent, count) {
    return this.row(name, step).subarray(agent * count, (agent + 1) * count);
  }

  /** Return the headline metric up to a step, summed up as evaluation does. @param {number} step */
  score(step) {
    const { over } = this.scene.headline;
    if (over === "last") return this.headline[step];
    return this.headlineSums[step] / (over === "mean" ? step : 1);
  }

  /** Return the foremost car's position. @param {number} time In steps. @returns {number} */
  front(time) {
    const step = Math.floor(time);
    if (time > step) {
      const before = this.front(step);
      return before + (this.front(step + 1) - before) * (time - step);
    }
    const ids = this.row("id", step);
    return this.row("position", step).reduce(
      (most, position, at) => (ids[at] >= 0 ? Math.max(most, position) : most),
      -Infinity,
    );
  }

  /** Return one number of one car, or NaN if the car is not on the road.
   * @param {string} name @param {number} step @param {number} id */
  valueOf(name, step, id) {
    return this.row(name, step)[this.row("id", step).indexOf(id)] ?? Number.NaN;
  }

  /** Return the cars at a step, by id. @param {number} step */
  cars(step) {
    let cars = this.#recent.get(step);
    if (cars) return cars;
    cars = new Map();
    const names = ["id", "agent", "position", "lane", "speed", "gap", "length"];
    const [id, agent, position, lane, speed, gap, length] = names.map((n) => this.row(n, step));
    for (let at = 0; at < id.length; at++) {
      if (id[at] < 0) continue;
      cars.set(id[at], {
        id: id[at],
        agent: agent[at],
        position: position[at],
        lane: lane[at],
        speed: speed[at],
        gap: gap[at],
        length: length[at],
        opacity: 1,
        slows: false,
      });
    }
    if (this.#recent.size > 8) this.#recent.clear();
    if (step <= this.last) this.#recent.set(step, cars);
    return cars;
  }

  /** Return the cars at a time between two steps. @param {number} time @returns {Car[]} */
  moving(time) {
    const { road } = this.scene;
    const step = Math.floor(time);
    const share = time - step;
    const before = this.cars(step);
    if (!share) return [...before.values()];
    const after = this.cars(step + 1);
    const eased = share * share * (3 - 2 * share);
    const braking = road.inCells && road.movePerSpeed === 1 ? 0.5 : 0.02 * road.topSpeed;
    const cars = [];
    for (const car of before.values()) {
      const next = after.get(car.id);
      let move = next ? next.position - car.position : car.speed * road.movePerSpeed;
      // SUMO's rounding can put a car back by one cell, which is no lap of the ring.
      if (road.isRing && road.length) move = wrap(move + 1, road.length) - 1;
      const { lane, speed } = next ?? car;
      cars.push({
        ...car,
        position: car.position + move * share,
        lane: car.lane + (lane - car.lane) * eased,
        speed: car.speed + (speed - car.speed) * share,
        opacity: next ? 1 : 1 - share,
        slows: car.speed - speed > braking * Math.min(road.stepSeconds, 1),
      });
    }
    for (const car of after.values()) {
      if (before.has(car.id)) continue;
      const fromRamp = road.entrances.some(
        ({ first, cells }) => car.position >= first && car.position < first + cells,
      );
      cars.push({
        ...car,
        position: car.position - car.speed * road.movePerSpeed * (1 - share),
        lane: car.lane - (fromRamp ? 1 - eased : 0),
        opacity: share,
      });
    }
    return cars;
  }
}
