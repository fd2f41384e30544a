// Starts the page: as a replay if it holds episodes, and otherwise as the server's live page.

import { notify, part } from "viewer/dom.js";
import { Episode, unpack } from "viewer/episode.js";
import { Live } from "viewer/live.js";
import { Player } from "viewer/player.js";
import { connectToolbar } from "viewer/toolbar.js";

export const player = new Player();

/** @param {NonNullable<PageData["replay"]>} replay */
async function showReplay({ scene, episodes }) {
  const unpacked = await Promise.all(
    episodes.map(async ({ clip }) => {
      const episode = new Episode(scene);
      episode.add(await unpack(clip));
      return episode;
    }),
  );
  player.show(unpacked);
  for (const [index, { name, notes }] of episodes.entries()) {
    player.panels[index].setTitle(name, notes);
  }
  connectToolbar(player);
}

/** @type {PageData} */
const { replay } = JSON.parse(part("#data").textContent ?? "");
if (replay) {
  showReplay(replay).catch((error) => {
    notify(`This replay cannot be shown: ${error}`, { isError: true, stays: true });
  });
} else {
  new Live(player, () => connectToolbar(player));
}
