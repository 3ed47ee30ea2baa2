// Watching a filter live, and publishing a message.
import { publish, watch } from "./api.js";
import { byId, control, element, fill, levelColour, messageOf, name, note, tinted } from "./dom.js";
import { bytes, count, printable } from "./format.js";
import { table } from "./table.js";

/** @import { Message, Totals } from "./api.js" */
/** @import { Layout } from "./table.js" */

const KEPT = 50;
const SHOWN_CHARACTERS = 300;

/** @type {string[]} */
let levels = [];

/** @param {Message} message */
export function payload({ payload: text, encoding, payload_bytes, truncated }) {
  const remark = [encoding === "base64" && "not text, so shown in base64", (truncated || text.length > SHOWN_CHARACTERS) && `the start of ${bytes(payload_bytes)}`];
  return [element("code", "payload", printable(text, SHOWN_CHARACTERS)), note(remark.filter(Boolean).join("; "))];
}

/** @type {Layout<Message & {serial: number}>} */
const MESSAGES = {
  key: ({ serial }) => String(serial),
  empty: "No message yet.",
  columns: {
    Topic: ({ topic, sender }) => [name("span", topic), name("small", sender)],
    Payload: payload,
    Level: ({ level }) => tinted(element("span", "level", level), levelColour(levels.indexOf(level), levels.length)),
    Time: ({ received }) => new Date(received).toLocaleTimeString(),
  },
};

const showRows = table(byId("watch"), MESSAGES);

/** @param {Totals} totals */
export function offerLevels(totals) {
  levels = totals.levels.map((level) => level.name);
  fill(byId("publish-level"), new Option("By the rules", ""), ...levels.map((level) => new Option(level, level)));
}

/** @type {AbortController | undefined} */
let watching;

/**
 * @param {string} filter
 * @param {AbortSignal} signal
 */
async function follow(filter, signal) {
  /** @type {(Message & {serial: number})[]} */
  let rows = [];
  let [serial, skipped] = [0, 0];
  for await (const events of watch(filter, signal)) {
    for (const event of events) {
      if (event.error) throw new Error(event.error);
      if (event.message) rows.unshift({ ...event.message, serial: ++serial });
      skipped += event.skipped ?? 0;
    }
    showRows((rows = rows.slice(0, KEPT)));
    fill(byId("watch-state"), `Watching. ${count(serial)} seen`, skipped ? `, and ${count(skipped)} skipped: use a narrower filter.` : ".");
  }
  throw new Error("The broker has ended the watch.");
}

byId("watch-form").onsubmit = async (event) => {
  event.preventDefault();
  if (watching) return watching.abort();
  const { signal } = (watching = new AbortController());
  fill(byId("watch-start"), "Stop");
  fill(byId("watch-error"));
  await follow(control("watch-filter").value, signal).catch((error) => signal.aborted || fill(byId("watch-error"), messageOf(error)));
  watching.abort();
  watching = undefined;
  fill(byId("watch-start"), "Watch");
  fill(byId("watch-state"));
};

byId("publish-form").onsubmit = async (event) => {
  event.preventDefault();
  fill(byId("publish-error"));
  fill(byId("publish-state"));
  try {
    const { level } = await publish({
      topic: control("publish-topic").value,
      payload: control("publish-payload").value,
      level: control("publish-level").value,
      qos: Number(control("publish-qos").value),
      retain: control("publish-retain").checked,
    });
    fill(byId("publish-state"), `Published at level ${level}.`);
  } catch (error) {
    fill(byId("publish-error"), messageOf(error));
  }
};
