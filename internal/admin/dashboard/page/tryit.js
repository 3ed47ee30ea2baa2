// The "Try it" panel: it starts the race, and draws each message's way.
import { startScratch } from "./api.js";
import { bar, byId, control, element, fill, levelColour, messageOf } from "./dom.js";
import { duration } from "./format.js";
import { bulkSeconds, LANES, newTrips, now, race } from "./race.js";

/** @import { Trip } from "./race.js" */

const DRAW_MS = 50;

byId("race").onsubmit = (event) => {
  event.preventDefault();
  run();
};

byId("try-now").onclick = () => {
  byId("try").scrollIntoView();
  byId("race-start").click();
};

async function run() {
  const rate = Number(control("race-rate").value);
  const trips = newTrips();
  const drawing = setInterval(() => draw(trips, bulkSeconds(rate)), DRAW_MS);
  control("race-start").disabled = true;
  fill(byId("race-error"));
  try {
    await race(await startScratch(), rate, trips);
    draw(trips, bulkSeconds(rate));
  } catch (error) {
    fill(byId("race-error"), messageOf(error));
    draw(newTrips(), 1);
  } finally {
    clearInterval(drawing);
    control("race-start").disabled = false;
  }
}

/**
 * Draws all lanes on one time axis, with a bar from each message's sending to its arrival.
 * @param {Trip[]} trips
 * @param {number} expected The seconds that the race should take.
 */
function draw(trips, expected) {
  const time = now();
  const start = trips[0].sent ?? time;
  const span = Math.max(expected, time - start);
  for (const { lane, bulk } of LANES) {
    const rows = trips.flatMap(({ urgent, sent, arrived: { [lane]: arrived } }, i) => {
      const label = element("span", "quiet", urgent ? `alarm ${i}` : bulk);
      if (sent === undefined) return [label, bar([]), element("span", "delay", duration(null))];
      const delay = (arrived ?? time) - sent;
      const way = { colour: levelColour(urgent ? 0 : 1, 2), gap: (sent - start) / span, share: delay / span };
      return [label, bar([way]), element("span", arrived ? "delay" : "delay quiet", duration(delay))];
    });
    fill(byId(`${lane}-trips`), ...rows);
    const delays = trips.filter(({ urgent }) => urgent).map((trip) => (trip.arrived[lane] ?? NaN) - (trip.sent ?? NaN));
    const median = delays.sort((a, b) => a - b)[delays.length >> 1];
    fill(byId(`${lane}-median`), delays.some(Number.isNaN) ? "" : `median alarm ${duration(median)}`);
  }
}

draw(newTrips(), 1);
