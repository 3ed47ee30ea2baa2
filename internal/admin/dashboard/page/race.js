// The race: bulk and then alarms reach four subscribers, each over a thin link.
import { openSocket } from "./client/js/src/socket.js";
import { Client } from "./mqtt.js";

const BULK_BYTES = 100_000;
const ALARM_BYTES = 16;
const ALARMS = 5;
const PATIENCE_SECONDS = 45;

/** Each lane has its bulk in so many messages, and its alarms at a level of the scratch broker. */
export const LANES = /** @type {const} */ ([
  { lane: "fifo", bulk: "queue", messages: 100, alarms: "low" },
  { lane: "queue", bulk: "queue", messages: 100, alarms: "high" },
  { lane: "plain", bulk: "frame", messages: 1, alarms: "high" },
  { lane: "split", bulk: "frame", messages: 1, alarms: "high" },
]);

/**
 * @typedef {object} Trip The way of the bulk, or of one alarm. Times are in seconds on the clock of `now`.
 * @property {boolean} urgent
 * @property {number} [sent]
 * @property {Record<string, number | undefined>} arrived By lane.
 */

export const now = () => performance.now() / 1000;

/** @param {number} rate */
export const bulkSeconds = (rate) => BULK_BYTES / rate;

/** @returns {Trip[]} The bulk, then the alarms. */
export const newTrips = () => Array.from({ length: 1 + ALARMS }, (_, i) => ({ urgent: i > 0, arrived: {} }));

/**
 * Runs the race, and writes the times into the trips as they become known.
 * @param {string} url
 * @param {number} rate Of each subscriber's link, in bytes a second.
 * @param {Trip[]} trips
 */
export async function race(url, rate, trips) {
  const run = crypto.getRandomValues(new Uint32Array(1))[0].toString(36);
  const thin = new URL(url);
  thin.searchParams.set("rate", String(rate));

  /** @type {Client[]} */
  const clients = [];
  /** @type {ReturnType<typeof setTimeout>[]} */
  const timers = [];

  /**
   * @param {(value?: unknown) => void} finish
   * @param {(error: Error) => void} fail
   */
  async function start(finish, fail) {
    const connect = async (/** @type {string} */ role, /** @type {WebSocket} */ socket) => {
      const client = new Client(socket, fail);
      clients.push(client);
      await client.connect(`try-${role}-${run}`);
      return client;
    };
    const publisher = await connect("publisher", new WebSocket(url, "mqtt"));
    for (const { lane, messages } of LANES) {
      const subscriber = await connect(lane, lane === "split" ? openSocket(thin) : new WebSocket(thin, "mqtt"));
      let bulkLeft = Number(messages);
      subscriber.onMessage = (topic) => {
        const trip = trips[Number(topic.split("/").at(-1))];
        if (trip && (trip.urgent || --bulkLeft === 0)) trip.arrived[lane] ??= now();
        if (trips.every(({ arrived }) => Object.keys(arrived).length === LANES.length)) finish();
      };
      await subscriber.subscribe(`${run}/${lane}/+`);
    }
    // The alarms are spread over the time that the bulk is on the link.
    const gap = bulkSeconds(rate) / (trips.length + 1);
    trips.forEach((trip, i) => {
      const send = () => {
        trip.sent = now();
        for (const { lane, messages, alarms } of LANES) {
          const [copies, level, size] = trip.urgent ? [1, alarms, ALARM_BYTES] : [messages, "low", BULK_BYTES / messages];
          for (let copy = 0; copy < copies; copy++) publisher.publish(`${run}/${lane}/${i}`, ["priority", level], size);
        }
      };
      timers.push(setTimeout(send, 1000 * gap * i));
    });
  }

  try {
    await new Promise((finish, fail) => {
      const late = new Error(`The race did not end in ${PATIENCE_SECONDS} s.`);
      timers.push(setTimeout(fail, 1000 * PATIENCE_SECONDS, late));
      start(finish, fail).catch(fail);
    });
  } finally {
    timers.forEach(clearTimeout);
    clients.forEach((client) => client.close());
  }
}
