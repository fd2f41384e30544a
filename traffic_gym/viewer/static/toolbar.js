// The page's heading, and the buttons and keys that work the player.

import { SPEEDS, TOP_SPEEDS } from "viewer/colours.js";
import { clamp, element, find, part, reading, select, setText } from "viewer/dom.js";

/** @import {Player} from "viewer/player.js" */

const ZOOM_STEP = 1.6;

/** Return whether a key belongs to the browser, or to the control that has the focus.
 * @param {KeyboardEvent} event */
export function isTaken({ target, key, ctrlKey, metaKey, altKey, defaultPrevented }) {
  if (ctrlKey || metaKey || altKey || defaultPrevented) return true;
  if (!(target instanceof Element)) return false;
  if (target.closest("select, dialog, input[type=number]")) return true;
  if (target.matches("button")) return key === " ";
  return target.matches("input:not(#scrubber)") && /^(Arrow|Home|End)/.test(key);
}

/** @param {Player} player */
export function connectToolbar(player) {
  const scrubber = find(document, "#scrubber", HTMLInputElement);
  const help = find(document, "#help", HTMLDialogElement);
  const [speed, colour, lane] = ["#speed", "#colour", "#lane"].map(select);
  const speeds = [...speed.options].map(({ value }) => Number(value));
  const changeSpeed = (/** @type {number} */ by) => {
    player.speed = speeds[clamp(speeds.indexOf(player.speed) + by, 0, speeds.length - 1)];
  };
  const toggleColour = () => {
    if (!colour.disabled) player.colourBy = player.colourBy === "top" ? "speed" : "top";
  };
  /** Each command's button, its keys, and what it does. `far` says whether Shift is held.
   * @type {[string, string[], (far: boolean) => void][]} */
  const commands = [
    ["#play", [" ", "k"], () => player.setPlaying(!player.playing)],
    ["#back", ["ArrowLeft", ","], (far) => player.stepBy(far ? -10 : -1)],
    ["#forward", ["ArrowRight", "."], (far) => player.stepBy(far ? 10 : 1)],
    ["#rewind", ["Home"], () => player.seek(0)],
    ["", ["End"], () => player.seek(player.last)],
    ["", ["ArrowUp", "]"], () => changeSpeed(1)],
    ["", ["ArrowDown", "["], () => changeSpeed(-1)],
    ["#zoom-in", ["+", "="], () => player.zoomBy(ZOOM_STEP)],
    ["#zoom-out", ["-"], () => player.zoomBy(1 / ZOOM_STEP)],
    ["", ["0"], () => player.zoomBy(0)],
    ["#next-car", ["n"], () => player.followNext()],
    ["", ["Escape"], () => player.follow(null)],
    ["", ["c"], toggleColour],
    ["#show-help", ["?"], () => help.showModal()],
    ["#close-help", [], () => help.close()],
  ];
  for (const [button, , run] of commands.filter(([button]) => button)) {
    part(button).addEventListener("click", (event) => run(event.shiftKey));
  }
  addEventListener("keydown", (event) => {
    const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
    const command = commands.find(([, keys]) => keys.includes(key));
    if (!command || isTaken(event)) return;
    event.preventDefault();
    command[2](event.shiftKey);
    player.redraw(true);
  });
  scrubber.addEventListener("input", () => player.seek(scrubber.valueAsNumber));
  for (const choice of [speed, colour, lane]) {
    choice.addEventListener("change", () => {
      player.speed = Number(speed.value);
      player.colourBy = colour.value === "top" ? "top" : "speed";
      player.lane = lane.value ? Number(lane.value) : null;
      player.redraw(true);
    });
  }
  releaseFocusAfterPointer();
  drawHeading(player);
  player.addEventListener("show", () => drawHeading(player));
  player.addEventListener("step", () => {
    const { steps, road } = player.scene;
    const seconds = Math.floor(player.step * road.stepSeconds);
    const clock = `${Math.floor(seconds / 60)}:${`${seconds % 60}`.padStart(2, "0")}`;
    setText(part("#clock"), `step ${player.step} of ${steps} · ${clock}`);
    scrubber.max = `${steps}`;
    scrubber.valueAsNumber = player.step;
    scrubber.style.setProperty("--played", `${(100 * player.step) / steps}%`);
    scrubber.style.setProperty("--arrived", `${(100 * player.last) / steps}%`);
    if (Number(speed.value) !== player.speed) speed.value = `${player.speed}`;
    if (colour.value !== player.colourBy) colour.value = player.colourBy;
    part("#top-speeds").hidden = player.colourBy !== "top";
    part("#play").ariaLabel = player.playing ? "Pause" : "Play";
    document.body.classList.toggle("zoomed", player.zoom > 1);
  });
}

/** A control that was worked by mouse gives up the focus, so that the keys still reach the player. */
function releaseFocusAfterPointer() {
  let byPointer = false;
  for (const type of ["pointerdown", "keydown"]) {
    addEventListener(
      type,
      () => {
        byPointer = type === "pointerdown";
      },
      true,
    );
  }
  for (const [type, controls] of [
    ["click", "button"],
    ["change", "select, input"],
  ]) {
    addEventListener(type, () => {
      const focused = document.activeElement;
      if (byPointer && focused instanceof HTMLElement && focused.matches(controls)) focused.blur();
    });
  }
}

/** @param {Player} player */
function drawHeading({ scene, panels, lane: shownLane }) {
  const { road } = scene;
  const { topSpeeds, setting } = panels[0].episode.clips[0];
  const chips = [`seed ${scene.seed}`, ...scene.fields, setting].filter(Boolean);
  part("h1").textContent = scene.task;
  part("#about").textContent = scene.about;
  part("#chips").replaceChildren(...chips.map((text) => element("li", "", text)));
  for (const [legend, ramp] of /** @type {const} */ ([
    ["#speeds", SPEEDS],
    ["#top-speeds", TOP_SPEEDS],
  ])) {
    part(`${legend} .ramp`).style.background = ramp.gradient;
    part(`${legend} .most`).textContent = `${reading(road.topSpeed)} ${road.speedUnit}`;
  }
  select("#colour").disabled = !topSpeeds;
  select("#colour").title = topSpeeds ? "" : "This road gives its cars no top speeds of their own.";
  const lanes = Array.from({ length: road.lanes }, (_, lane) => {
    const side = lane === 0 ? " (right)" : lane === road.lanes - 1 ? " (left)" : "";
    return new Option(`lane ${lane}${side}`, `${lane}`, false, lane === shownLane);
  });
  select("#lane").replaceChildren(new Option("all lanes", ""), ...lanes);
  part("#lane-choice").hidden = road.lanes === 1;
  document.body.classList.remove("loading");
}
