// One policy's card: its scores, its road, its charts and its followed car.

import { actionInWords } from "viewer/actions.js";
import { MetricChart, SpaceTimeChart } from "viewer/charts.js";
import { CloseUp } from "viewer/closeup.js";
import { SPEEDS, TOP_SPEEDS } from "viewer/colours.js";
import { figure, find, fromTemplate, part, setText } from "viewer/dom.js";
import { Inspector } from "viewer/inspector.js";
import { Overview } from "viewer/overview.js";

/** @import {Car, Episode} from "viewer/episode.js" */
/** @import {Player} from "viewer/player.js" */

export class Panel {
  name = "";
  /** The car that the user drives on this road. @type {number | null} */
  driven = null;

  /** @param {Player} player @param {Episode} episode @param {string} colour */
  constructor(player, episode, colour) {
    const root = fromTemplate("panel");
    const canvas = (/** @type {string} */ name) => find(root, name, HTMLCanvasElement);
    const { road, headline } = episode.scene;
    this.root = root;
    this.player = player;
    this.episode = episode;
    this.colour = colour;
    this.overview = new Overview(canvas(".overview"), player, episode);
    this.closeUp = new CloseUp(canvas(".closeup"), player, episode);
    this.diagram = new SpaceTimeChart(canvas(".diagram"), player, episode);
    this.metric = new MetricChart(canvas(".metric"), player, episode);
    this.inspector = new Inspector(part(".inspector", root), player, episode);
    root.style.setProperty("--policy", colour);
    root.style.setProperty("--lanes", `${road.lanes}`);
    const place = road.length === null ? "behind the leader" : "position";
    const unit = headline.unit && ` (${headline.unit})`;
    part(".diagram-title", root).textContent = `Space-time: ${place} (${road.lengthUnit})`;
    part(".metric-title", root).textContent = headline.label + unit;
    part(".headline .label", root).textContent = `${headline.label} so far`;
    part(".headline .unit", root).textContent = headline.unit;
  }

  /** @param {string} name @param {string[]} notes */
  setTitle(name, notes) {
    this.name = name;
    setText(part("h2", this.root), name);
    part("h2", this.root).title = name;
    setText(part(".notes", this.root), notes.map((note) => `This policy ${note}.`).join(" "));
  }

  remove() {
    const { overview, closeUp, diagram, metric, inspector } = this;
    for (const { surface } of [overview, closeUp, diagram, metric]) surface.observer.disconnect();
    inspector.history.observer.disconnect();
    this.root.remove();
  }

  /** Draw what moves between steps. */
  drawRoad() {
    const { episode, player } = this;
    const { topSpeed } = episode.scene.road;
    const topSpeeds = player.colourBy === "top" && episode.clips[player.step].topSpeeds;
    const colourOf = (/** @type {Car} */ car) =>
      topSpeeds
        ? TOP_SPEEDS.colour(topSpeeds[car.id] / topSpeed)
        : SPEEDS.colour(car.speed / topSpeed);
    const cars = episode.moving(player.time);
    const agent = episode.cars(player.step).get(player.followed ?? -1)?.agent ?? -1;
    const label = player.followed === this.driven ? "You" : `Car ${player.followed}`;
    this.overview.draw(cars, colourOf, label);
    this.closeUp.draw(cars, colourOf, actionInWords(episode, player.step, agent) || label);
  }

  /** Draw what changes from step to step.
   * @param {Panel} reference The panel that scores are compared with.
   * @param {{chart: MetricChart, colour: string}[]} lines */
  drawStep(reference, lines) {
    const { step } = this.player;
    const [own, other] = [this.episode, reference.episode];
    const { lessIsBetter } = own.scene.headline;
    this.#drawScore(".headline", own.score(step), other.score(step), lessIsBetter, reference);
    this.#drawScore(".return", own.returns[step], other.returns[step], false, reference);
    this.diagram.draw();
    this.metric.draw(lines);
    this.inspector.draw(this.driven);
  }

  /** @param {string} selector @param {number} own @param {number} other
   * @param {boolean} lessIsBetter @param {Panel} reference */
  #drawScore(selector, own, other, lessIsBetter, reference) {
    const lead = part(`${selector} .lead`, this.root);
    const difference = figure(own - other, own);
    setText(part(`${selector} .value`, this.root), figure(own));
    setText(lead, Number(difference) ? `${own > other ? "+" : ""}${difference}` : "");
    lead.classList.toggle("better", own < other === lessIsBetter);
    lead.title = `The difference from ${reference.name}`;
  }
}
