// The card about the followed car: what it sees at this step, what it does, and what that earns.

import { actionInWords } from "viewer/actions.js";
import { FOLLOWED, GRID, MUTED } from "viewer/colours.js";
import {
  clamp,
  figure,
  find,
  fixed,
  fromTemplate,
  part,
  reading,
  Surface,
  setText,
} from "viewer/dom.js";

/** @import {Car, Episode} from "viewer/episode.js" */
/** @import {Player} from "viewer/player.js" */

const HISTORY_SECONDS = 60;

/** Write an observed number, with the decimals that clips.py keeps for its range.
 * @param {number} value @param {[number, number] | null} range Null if it is not declared. */
function featureText(value, range) {
  if (Number.isInteger(value)) return fixed(value, 0);
  if (!range) return Math.abs(value) < 0.1 ? figure(value) : fixed(value, 3);
  const spread = range[1] - range[0];
  return fixed(value, spread > 1 ? 2 : 3 - Math.floor(Math.log10(spread)));
}

export class Inspector {
  /** @param {HTMLElement} root @param {Player} player @param {Episode} episode */
  constructor(root, player, episode) {
    this.root = root;
    this.player = player;
    this.episode = episode;
    this.history = new Surface(find(root, ".history", HTMLCanvasElement), () =>
      player.redraw(true),
    );
    this.features = episode.scene.features.map(({ name, unit, range }) => {
      const row = fromTemplate("feature");
      row.dataset.name = name;
      row.title = range ? `${name}: from ${range[0]} to ${range[1]} ${unit}` : name;
      part("dt", row).textContent = name;
      part(".unit", row).textContent = unit;
      part(".features", root).append(row);
      return { range, value: part(".value", row), bar: part(".bar", row) };
    });
    const { features, sensing } = episode.scene;
    const hasLongNames = features.length <= 8 && features.some(({ name }) => name.length > 20);
    part(".features", root).classList.toggle("one-column", hasLongNames);
    part(".sensing", root).textContent = sensing;
    part(".speed + .unit", root).textContent = episode.scene.road.speedUnit;
    part(".gap + .unit", root).textContent = episode.scene.road.lengthUnit;
  }

  /** @param {number | null} driven The car that the user drives on this road. */
  draw(driven) {
    const { episode, root } = this;
    const { followed: id, step } = this.player;
    const car = id === null ? undefined : episode.cars(step).get(id);
    const acts = Boolean(car && car.agent >= 0 && episode.clips[step].controls);
    root.dataset.shows = car ? (car.agent >= 0 ? "agent" : "human") : "nothing";
    this.#set(".car", id === null ? "No car chosen" : `Car ${id}`);
    if (!car) {
      const hint = id === null ? "" : "It is not on this road at this step. ";
      this.#set(".role", "");
      this.#set(".hint", `${hint}Click a car to look inside it. Outlined cars are controlled.`);
      return;
    }
    const role = car.id < episode.scene.road.leaders ? "leader" : "human driver";
    const topSpeed = episode.clips[step].topSpeeds?.[car.id];
    const own = acts ? (car.id === driven ? "you drive" : "controlled") : role;
    this.#set(".role", topSpeed ? `${own}, top speed ${topSpeed}` : own);
    this.#set(".speed", reading(car.speed));
    this.#set(".gap", reading(car.gap));
    this.#drawHistory(car);
    if (car.agent >= 0) this.#drawDecision(car, acts);
  }

  /** @param {string} selector @param {string} text */
  #set(selector, text) {
    setText(part(selector, this.root), text);
  }

  /** @param {Car} car @param {boolean} acts */
  #drawDecision({ id, agent, speed }, acts) {
    const { episode, features } = this;
    const { step } = this.player;
    const seen = episode.ofAgent("observation", step, agent, features.length);
    features.forEach(({ range, value, bar }, at) => {
      setText(value, featureText(seen[at], range));
      if (!range) return;
      const share = (/** @type {number} */ number) =>
        clamp((number - range[0]) / (range[1] - range[0]), 0, 1);
      const [zero, end] = [share(0), share(seen[at])];
      bar.style.transform = `translateX(${100 * zero}%) scaleX(${end - zero})`;
    });
    const ended = step >= episode.last;
    // On a live road, the next step may still be on its way from the server.
    const noStep = step < episode.scene.steps ? "…" : "Nothing: no step follows";
    const idle = ended ? noStep : "Drives as a human would";
    this.#set(".action", acts && !ended ? actionInWords(episode, step, agent) : idle);
    part(".action", this.root).title = episode.clips[step].actionHelp;
    // A car that leaves the road gives up its slot, and the slot's reward is then another car's.
    const next = episode.cars(step + 1).get(id);
    const reward = next ? episode.row("localReward", step)[agent] : undefined;
    const change = next ? `speed ${reading(speed)} → ${reading(next.speed)}` : "leaves the road";
    this.#set(".outcome", ended ? "" : change);
    const isTiny = reward && Math.abs(reward) < 0.01;
    this.#set(".reward", reward === undefined ? "–" : isTiny ? figure(reward) : fixed(reward, 3));
  }

  /** Plot the car's recent speeds, if the card has room. @param {Car} car */
  #drawHistory({ id }) {
    const { history, episode } = this;
    if (!history.begin()) return;
    const { context, width, height, em } = history;
    const { road } = episode.scene;
    const steps = Math.min(Math.ceil(HISTORY_SECONDS / road.stepSeconds), 200);
    const [top, bottom] = [1.4 * em, Math.min(height, 9 * em) - 3];
    const seconds = Math.round(steps * road.stepSeconds);
    const range = `from 0 to ${reading(road.topSpeed)} ${road.speedUnit}`;
    history.text(`Its speed over the last ${seconds} s, ${range}`, 0, 0.6 * em, MUTED, "left");
    context.fillStyle = GRID;
    for (const y of [top, bottom]) context.fillRect(0, y - 0.5, width, 1);
    context.beginPath();
    for (let back = 0; back <= Math.min(steps, this.player.step); back++) {
      const share = episode.valueOf("speed", this.player.step - back, id) / road.topSpeed;
      const [x, y] = [(width - 4) * (1 - back / steps), bottom - share * (bottom - top)];
      if (!back) context.arc(x, y, 1.5, 0, 2 * Math.PI);
      context.lineTo(x, y);
    }
    context.strokeStyle = FOLLOWED;
    context.lineWidth = 2;
    context.lineJoin = "round";
    context.stroke();
  }
}
