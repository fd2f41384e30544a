// The live page. It asks the server for each step just before the clock gets there.

import { controlValues } from "viewer/actions.js";
import { Cockpit } from "viewer/cockpit.js";
import { figure, find, fromTemplate, notify, part, select, setText } from "viewer/dom.js";
import { Episode, unpack } from "viewer/episode.js";
import { isTaken } from "viewer/toolbar.js";

/** @import {Player} from "viewer/player.js" */

const LEAD_SECONDS = 0.07; // How long before it is shown a step is asked for.
const MOST_STEPS = 64; // As in session.py.
const BRAKING_SECONDS = 3; // As in brakes.py.

export class Live {
  /** @type {Status | undefined} */
  status;
  /** Requests that wait for their turn, each with what to do if it is granted.
   * @type {{request: object, granted?: () => void}[]} */
  #queue = [];
  /** The request that the server is answering. The first reply comes without one.
   * @type {{granted?: () => void} | undefined} */
  #pending = {};
  /** Whether a step has failed. No more are asked for until the user does something. */
  #stalled = false;
  #announced = false;
  #cockpit = new Cockpit();
  #socket = new WebSocket(`ws://${location.host}/live`);

  /** @param {Player} player @param {() => void} onReady Called when the first episodes show. */
  constructor(player, onReady) {
    this.player = player;
    document.body.classList.add("live");
    this.#socket.addEventListener("message", async ({ data }) => {
      const isFirst = !this.status;
      await this.#receive(JSON.parse(data));
      if (isFirst && this.status) {
        this.#connectControls();
        onReady();
        notify("Click a car to make it brake, and watch what happens behind it.");
      }
    });
    this.#socket.addEventListener("close", ({ reason }) => {
      this.#pending = {};
      const text = reason || "The server has stopped. Start it again, and reload this page.";
      notify(text, { isError: true, stays: true });
    });
    player.addEventListener("frame", () => this.#onFrame());
    player.addEventListener("click", () => select("#click").value === "brake" && this.#brake());
  }

  /** @param {object} request @param {() => void} [granted] */
  #ask(request, granted) {
    this.#stalled = false;
    this.#queue.push({ request, granted });
    this.#sendNext();
  }

  #sendNext() {
    const next = this.#pending ? undefined : this.#queue.shift();
    if (!next) return;
    this.#pending = next;
    this.#socket.send(JSON.stringify(next.request));
  }

  /** @param {Reply} reply */
  async #receive({ status, scene, clips = [], error }) {
    const { player } = this;
    const unpacked = await Promise.all(clips.map(unpack));
    const wasWaiting = !scene && player.panels.length > 0 && player.step >= player.last;
    const episodes = scene
      ? unpacked.map(() => new Episode(scene))
      : player.panels.map(({ episode }) => episode);
    for (const [index, clip] of unpacked.entries()) episodes[index].add(clip);
    if (scene) {
      player.playing ||= this.#announced;
      this.#announced = false;
      part("#notices").replaceChildren();
      player.show(episodes, episodes.length - 1);
      find(document, "#seed", HTMLInputElement).value = scene.seed;
    }
    if (status) this.#showStatus(status, Boolean(scene || error));
    if (error) notify(error, { isError: true, stays: !status });
    else this.#pending?.granted?.();
    this.#pending = undefined;
    // While the clock runs, the next step redraws the charts soon enough.
    if (!player.playing || !clips.length || wasWaiting) player.redraw(true);
    this.#sendNext();
  }

  #onFrame() {
    const { player } = this;
    const { steps } = player.scene;
    this.#cockpit.draw();
    if (player.step === steps && !this.#announced) this.#announceResult();
    const lead = player.playing ? LEAD_SECONDS * player.stepsPerSecond : 0;
    const wanted = Math.min(Math.floor((player.goal ?? player.time) + lead) + 1, steps);
    if (this.#pending || this.#stalled || wanted <= player.last) return;
    const count = Math.min(wanted - player.last, MOST_STEPS);
    this.#ask({ type: "advance", steps: count, action: this.#cockpit.take() }, () => {
      this.#stalled = false;
    });
    this.#stalled = true;
  }

  #announceResult() {
    const { panels, step } = this.player;
    const results = panels.map(({ name, episode }) => `${name} ${figure(episode.returns[step])}`);
    this.#announced = true;
    notify(`The episode is over. Returns: ${results.join(", ")}. Restart to try again.`);
  }

  /** @param {Status} status @param {boolean} resets Whether to undo what the user has entered. */
  #showStatus(status, resets) {
    const { player } = this;
    const before = this.status;
    const { policies, policy, rival, notes, driven, controls } = status;
    const [own, other] = player.panels;
    this.status = status;
    own.setTitle(driven === null ? policy : "You", notes[0]);
    other?.setTitle(rival ?? "", notes[1]);
    own.driven = driven;
    if (resets || policy !== before?.policy) {
      const options = (/** @type {string | null} */ chosen) =>
        policies.map((name) => new Option(name, name, false, name === chosen));
      select("#policy").replaceChildren(...options(policy));
      select("#rival").replaceChildren(new Option("no other road", ""), ...options(rival));
    }
    if (resets) this.#showSliders(status);
    if (driven !== (before?.driven ?? null) && driven !== null) player.follow(driven);
    if (JSON.stringify(controls) !== JSON.stringify(before?.controls)) {
      // The levers start where the policy had them.
      const { episode } = own;
      const step = Math.max(episode.last - 1, 0);
      const agent = episode.cars(step).get(driven ?? -1)?.agent ?? -1;
      this.#cockpit.show(controls, controlValues(episode, step, agent));
    }
    document.body.classList.toggle("driving", driven !== null);
    setText(part("#drive"), driven === null ? "Drive a car" : "Hand it back");
  }

  /** @param {Status} status */
  #showSliders({ sliders }) {
    const rows = part("#sliders");
    sliders.forEach(({ name, label, low, high, step, value, meaning }, index) => {
      const isNew = index >= rows.children.length;
      const row = isNew ? rows.appendChild(fromTemplate("slider")) : rows.children[index];
      const input = find(row, "input", HTMLInputElement);
      const output = part("output", row);
      Object.assign(input, { name, min: low, max: high, step, value });
      output.textContent = `${Number(value.toPrecision(Number.isInteger(value) ? 12 : 3))}`;
      if (!isNew) return;
      row.setAttribute("title", `${name}: ${meaning}`);
      part("span", row).textContent = label;
      input.addEventListener("input", () => setText(output, input.value));
      input.addEventListener("change", () => {
        this.#ask({ type: "restart", fields: { [name]: input.valueAsNumber } });
      });
    });
  }

  /** The user acts on the road as it is now, so a clock that was wound back catches up. */
  #catchUp() {
    const { player } = this;
    const lead = 2 + 2 * LEAD_SECONDS * player.stepsPerSecond;
    if (player.time < player.last - lead) player.seek(player.last - 1);
  }

  #brake() {
    const { player } = this;
    const id = player.followed;
    if (id === null) return notify("Click a car first.");
    if (player.last === player.scene.steps) return notify("The episode is over. Restart it first.");
    this.#ask({ type: "brake", car: id }, () => {
      this.#catchUp();
      player.braked = { id, until: player.last + BRAKING_SECONDS / player.scene.road.stepSeconds };
    });
  }

  #toggleDriving() {
    const { player } = this;
    if (this.status?.driven !== null) return this.#ask({ type: "drive", car: null });
    const cars = [...player.panels[0].episode.cars(player.last).values()];
    const controlled = cars.filter(({ agent }) => agent >= 0);
    // On an open road the last car has furthest to go. Behind a leader the first has most followers.
    const usual = controlled.at(player.scene.road.length === null ? 0 : -1);
    const car = controlled.find(({ id }) => id === player.followed) ?? usual;
    if (!car) return notify("There is no controlled car on the road to drive.", { isError: true });
    this.#ask({ type: "drive", car: car.id }, () => {
      this.#catchUp();
      player.speed = Math.min(player.speed, player.scene.road.stepSeconds < 0.25 ? 1 : 2);
      notify("Drive with the arrow keys or the buttons below. Restart to race from the start.");
    });
  }

  #connectControls() {
    const seed = find(document, "#seed", HTMLInputElement);
    /** @type {[string, string, () => void][]} */
    const commands = [
      ["#restart", "r", () => this.#ask({ type: "restart" })],
      ["#brake", "b", () => this.#brake()],
      ["#drive", "d", () => this.#toggleDriving()],
    ];
    for (const [button, key, run] of commands) {
      part(button).addEventListener("click", run);
      addEventListener("keydown", (event) => {
        if (event.key.toLowerCase() === key && !event.repeat && !isTaken(event)) run();
      });
    }
    for (const type of ["policy", "rival"]) {
      const choice = select(`#${type}`);
      choice.addEventListener("change", () => {
        this.#ask({ type, name: choice.value || null }, () => this.#catchUp());
      });
    }
    seed.addEventListener("change", () => {
      if (seed.reportValidity()) this.#ask({ type: "restart", seed: seed.valueAsNumber });
    });
  }
}
