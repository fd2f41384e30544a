// The buttons and keys with which the user drives a car.

import { inWords } from "viewer/actions.js";
import { clamp, fromTemplate, part, setText } from "viewer/dom.js";
import { isTaken } from "viewer/toolbar.js";

const FULL_PEDAL_SECONDS = 1.2; // A pedal goes down further the longer its button is held.
const LIGHTEST_PEDAL = 0.2;
/** Each arrow's axis, and its direction on that axis.
 * @type {Record<string, [string, number] | undefined>} */
const ARROWS = {
  ArrowUp: ["vertical", 1],
  ArrowDown: ["vertical", -1],
  ArrowRight: ["horizontal", 1],
  ArrowLeft: ["horizontal", -1],
};

/** One control with its two buttons. A level stays where it is put, and the others spring back. */
class Lever {
  /** The direction that is held down, or 0. */
  #held = 0;
  #heldSince = 0;
  /** The direction of a press that no step has used yet, so that a short tap is never lost. */
  #tapped = 0;

  /** @param {Control} control @param {number} level */
  constructor(control, level) {
    this.control = control;
    this.level = level;
    this.root = fromTemplate("lever");
    const signs = { vertical: "▼▲", horizontal: "◀▶", "": "−+" }[control.keys];
    const words = control.keys === "horizontal" ? ["left", "right"] : ["down", "up"];
    this.root.querySelectorAll("button").forEach((button, at) => {
      button.textContent = signs[at];
      button.ariaLabel = `${control.label} ${words[at]}`;
      button.addEventListener("pointerdown", () => this.press(2 * at - 1));
      for (const type of ["pointerup", "pointerleave", "pointercancel"]) {
        button.addEventListener(type, () => this.release());
      }
      button.addEventListener("click", ({ detail }) => {
        if (detail) return; // A pointer has pressed the button already; this is for the keyboard.
        this.press(2 * at - 1);
        this.release();
      });
    });
  }

  /** @param {number} direction */
  press(direction) {
    const { kind, words = [] } = this.control;
    if (kind === "level") this.level = clamp(this.level + direction, 0, words.length - 1);
    if (this.#held !== direction) this.#heldSince = performance.now();
    this.#held = this.#tapped = direction;
  }

  release() {
    this.#held = 0;
  }

  get value() {
    const direction = this.#held || this.#tapped;
    const seconds = this.#held ? (performance.now() - this.#heldSince) / 1000 : 0;
    switch (this.control.kind) {
      case "level":
        return this.level;
      case "steering":
        return [1, 0, 2][direction + 1];
      case "wheel":
        return -direction;
      default:
        return direction * Math.min(LIGHTEST_PEDAL + seconds / FULL_PEDAL_SECONDS, 1);
    }
  }

  /** Return the value for the next steps. */
  take() {
    const { value } = this;
    this.#tapped = 0;
    return value;
  }

  draw() {
    setText(part("output", this.root), inWords(this.control, this.value));
  }
}

export class Cockpit {
  /** Empty while the user does not drive. @type {Lever[]} */
  levers = [];

  constructor() {
    const leverOf = (/** @type {KeyboardEvent} */ { key }) =>
      this.levers.find(({ control }) => control.keys === ARROWS[key]?.[0]);
    // This listens in the capture phase, to take the arrows before the player does.
    addEventListener(
      "keydown",
      (event) => {
        const arrow = ARROWS[event.key];
        if (!arrow || !this.levers.length || isTaken(event)) return;
        event.preventDefault();
        leverOf(event)?.press(arrow[1]);
      },
      true,
    );
    addEventListener("keyup", (event) => leverOf(event)?.release());
    addEventListener("blur", () => {
      for (const lever of this.levers) lever.release();
    });
  }

  /** @param {Control[]} controls @param {number[] | null} values What the car did last. */
  show(controls, values) {
    this.levers = controls.map((control, at) => {
      const highest = control.keys === "vertical" ? (control.words?.length ?? 1) - 1 : 0;
      return new Lever(control, values?.[at] ?? highest);
    });
    part("#cockpit").replaceChildren(...this.levers.map(({ root }) => root));
  }

  /** Return the value of each control, or null while the user does not drive. */
  take() {
    return this.levers.length ? this.levers.map((lever) => lever.take()) : null;
  }

  draw() {
    for (const lever of this.levers) lever.draw();
  }
}
