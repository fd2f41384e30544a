// A car's action as the values of its controls, and in words.

import { fixed } from "viewer/dom.js";

/** @import {Episode} from "viewer/episode.js" */

/** Return the value of each control in the action that follows a step, if there is one.
 * @param {Episode} episode @param {number} step @param {number} agent */
export function controlValues(episode, step, agent) {
  const { controls } = episode.clips[step];
  if (!controls || agent < 0 || step >= episode.last) return null;
  if (controls[0].kind === "pedal") {
    return [...episode.ofAgent("action", step, agent, controls.length)];
  }
  let rest = episode.row("action", step)[agent];
  const digits = [];
  for (const { words = [] } of [...controls].reverse()) {
    digits.unshift(rest % words.length);
    rest = Math.floor(rest / words.length);
  }
  return digits;
}

/** @param {Control} control @param {number} value */
export function inWords({ kind, label, words = [], scale }, value) {
  if (kind === "wheel") return words[value > 1 / 3 ? 1 : value < -1 / 3 ? 2 : 0];
  if (kind !== "pedal") return words[value];
  if (!scale) return `${label}: ${fixed(value)}`;
  const size = fixed(Math.abs(value) * scale[value < 0 ? 0 : 1]);
  if (!Number(size)) return "Hold the speed";
  return `${value < 0 ? "Brake" : "Speed up"} at ${size} m/s²`;
}

/** Return the action that follows a step in words, or "" if the car takes none.
 * @param {Episode} episode @param {number} step @param {number} agent */
export function actionInWords(episode, step, agent) {
  const values = controlValues(episode, step, agent);
  const controls = episode.clips[step].controls ?? [];
  return values ? controls.map((control, at) => inWords(control, values[at])).join(" · ") : "";
}
