// The player: the one clock, the followed car and the view, which all panels share.

import { POLICIES } from "viewer/colours.js";
import { clamp, part } from "viewer/dom.js";
import { Panel } from "viewer/panel.js";

/** @import {Episode} from "viewer/episode.js" */

const MOST_ZOOM = 40;
const LEAST_DURATION = 150;
const LONGEST_FRAME = 0.25; // In seconds. After a stall the clock goes on, and does not leap.

/** It sends the events "show" (new episodes), "frame" (before each frame), "step" and "click". */
export class Player extends EventTarget {
  /** @type {Panel[]} */
  panels = [];
  /** The index of the panel that the others' scores are compared with. */
  reference = 0;
  /** In steps, with a fraction between two of them. */
  time = 0;
  /** A step that was asked for and has not arrived from the server yet. @type {number | null} */
  goal = null;
  playing = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  /** Seconds on the road for each second on the screen. */
  speed = 4;
  /** @type {number | null} */
  followed = null;
  /** The car that was just made to brake, and until which step it is marked.
   * @type {{id: number, until: number} | null} */
  braked = null;
  zoom = 1;
  /** Where the user has panned to. With null, the view follows the car.
   * @type {{x: number, y: number} | null} */
  centre = null;
  /** @type {"speed" | "top"} */
  colourBy = "speed";
  /** The lane of the space-time diagrams, or null for all. @type {number | null} */
  lane = null;
  /** The length of an endless road that is shown. */
  span = 0;
  /** Whether the user chose the followed car. If not, another is taken when that car leaves. */
  #chosen = false;
  #stale = { road: true, step: true };
  #drawnStep = -1;

  get scene() {
    return this.panels[0].episode.scene;
  }

  get step() {
    return Math.floor(this.time);
  }

  /** The last step that every episode has. */
  get last() {
    return Math.min(...this.panels.map(({ episode }) => episode.last));
  }

  /** The steps on the charts' axis. While steps still arrive, it doubles whenever it is full. */
  get duration() {
    const doublings = Math.max(Math.ceil(Math.log2((this.last + 1) / LEAST_DURATION)), 0);
    return Math.min(LEAST_DURATION * 2 ** doublings, this.scene.steps);
  }

  get stepsPerSecond() {
    return this.speed / this.scene.road.stepSeconds;
  }

  /** Show new episodes from their start. @param {Episode[]} episodes */
  show(episodes, reference = 0) {
    const isFirst = !this.panels.length;
    for (const panel of this.panels) panel.remove();
    this.reference = reference;
    this.panels = episodes.map((episode, index) => {
      const shade = index === reference ? 0 : index + Number(index < reference);
      return new Panel(this, episode, POLICIES[shade % POLICIES.length]);
    });
    part("#panels").append(...this.panels.map(({ root }) => root));
    this.time = this.span = 0;
    this.goal = this.braked = null;
    if (this.followed !== null && !episodes[0].cars(0).has(this.followed)) this.#chosen = false;
    this.redraw(true);
    if (isFirst) {
      this.speed = this.scene.road.stepSeconds < 0.25 ? 2 : 4;
      this.#run();
    }
    this.dispatchEvent(new Event("show"));
  }

  /** Ask for a new frame, with the charts and numbers too if `all`. */
  redraw(all = false) {
    this.#stale.road = true;
    this.#stale.step ||= all;
  }

  /** @param {boolean} playing */
  setPlaying(playing) {
    if (playing && this.time >= this.scene.steps) this.time = 0;
    if (!playing) this.time = Math.round(this.time); // So the picture matches the numbers.
    this.playing = playing;
    this.goal = null;
    this.redraw(true);
  }

  /** @param {number} step */
  seek(step) {
    this.goal = clamp(step, 0, this.scene.steps);
    this.#approachGoal();
    this.redraw(true);
  }

  /** Pause, and go some steps forward or back. @param {number} steps */
  stepBy(steps) {
    this.playing = false;
    this.seek((this.goal ?? this.step) + steps);
  }

  /** @param {number | null} id */
  follow(id) {
    this.followed = id;
    this.#chosen = true;
    this.centre = null;
    this.redraw(true);
  }

  /** @param {number} id */
  click(id) {
    this.follow(id);
    this.dispatchEvent(new Event("click"));
  }

  /** Follow the next controlled car, or the next car if none is controlled. */
  followNext() {
    const ids = this.#candidates().map(({ id }) => id);
    ids.sort((one, other) => one - other);
    this.follow(ids.find((id) => id > (this.followed ?? -1)) ?? ids[0] ?? null);
  }

  /** @param {number} factor */
  zoomBy(factor) {
    this.zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    if (this.zoom < 1.01) [this.zoom, this.centre] = [1, null];
    this.redraw(true);
  }

  #candidates() {
    const cars = [...this.panels[0].episode.cars(this.step).values()];
    const controlled = cars.filter(({ agent }) => agent >= 0);
    return controlled.length ? controlled : cars;
  }

  /** Follow a car that has the same role on every road, if any has; on an open road, the hindmost. */
  #pickCar() {
    const isShared = (/** @type {number} */ id) => {
      const cars = this.panels.map(({ episode }) => episode.cars(this.step).get(id));
      return cars.every((car) => car && cars[0] && car.agent < 0 === cars[0].agent < 0);
    };
    if (isShared(this.followed ?? -1)) return;
    const { isRing, length } = this.scene.road;
    const cars = this.#candidates();
    if (length && !isRing) cars.sort((one, other) => one.position - other.position);
    const kept = cars.find(({ id }) => id === this.followed);
    this.followed = (cars.find(({ id }) => isShared(id)) ?? kept ?? cars[0])?.id ?? null;
  }

  #approachGoal() {
    if (this.goal === null) return;
    this.time = Math.min(this.goal, this.last);
    if (this.time === this.goal) this.goal = null;
  }

  #run() {
    let before = performance.now();
    const frame = (/** @type {number} */ now) => {
      requestAnimationFrame(frame);
      this.advance(clamp((now - before) / 1000, 0, LONGEST_FRAME));
      before = now;
    };
    requestAnimationFrame(frame);
  }

  /** Move the clock on, and draw what has changed. @param {number} seconds On the screen. */
  advance(seconds) {
    const before = this.time;
    if (this.goal !== null) this.#approachGoal();
    else if (this.playing) this.time = Math.min(before + seconds * this.stepsPerSecond, this.last);
    if (this.playing && this.time >= this.scene.steps) this.setPlaying(false);
    this.dispatchEvent(new Event("frame"));
    const isNewStep = this.#stale.step || this.step !== this.#drawnStep;
    if (isNewStep) this.#drawStep();
    if (isNewStep || this.#stale.road || this.time !== before) {
      for (const panel of this.panels) panel.drawRoad();
    }
    this.#stale = { road: false, step: false };
  }

  #drawStep() {
    const { panels, step } = this;
    this.#drawnStep = step;
    if (this.braked && step >= this.braked.until) this.braked = null;
    if (!this.#chosen) this.#pickCar();
    // While steps still arrive, the span grows in leaps, so that the diagrams are seldom repainted.
    const needed = 1.05 * Math.max(...panels.map(({ episode }) => episode.extent), 10);
    if (needed > this.span) this.span = needed * (this.last < this.scene.steps ? 1.2 : 1);
    const lines = panels.map(({ metric, colour }) => ({ chart: metric, colour }));
    for (const { chart } of lines) chart.update();
    for (const panel of panels) panel.drawStep(panels[this.reference], lines);
    this.dispatchEvent(new Event("step"));
  }
}
