// One client: its subscriptions, and the topics that fill its backlog.
import { getBacklog, getSubscriptions } from "./api.js";
import { byId, fill, name } from "./dom.js";
import { bytes, count, printable } from "./format.js";
import { pagedTable } from "./paged.js";

/** @import { QueuedTopic, Subscription } from "./api.js" */
/** @import { Layout } from "./table.js" */

/** @type {Layout<Subscription>} */
const SUBSCRIPTIONS = {
  key: ({ filter }) => filter,
  empty: "It has no subscription.",
  columns: {
    Filter: ({ filter }) => name("span", filter),
    QoS: ({ qos }) => String(qos),
    Options: ({ no_local, retain_as_published, identifier }) =>
      [no_local && "no local", retain_as_published && "retain as published", identifier && `id ${identifier}`].filter(Boolean).join(", ") || "–",
  },
};

/** @type {Layout<QueuedTopic>} */
const TOPICS = {
  key: ({ topic, level }) => JSON.stringify([topic, level]),
  empty: "Nothing waits for it.",
  columns: {
    Topic: ({ topic }) => name("span", topic),
    Level: ({ level }) => level,
    Messages: ({ messages }) => count(messages),
    Payloads: (topic) => bytes(topic.bytes),
  },
};

let shown = "";

const lists = [
  pagedTable(byId("subscriptions"), SUBSCRIPTIONS, async (offset, limit) => {
    const { total, subscriptions } = await getSubscriptions(shown, offset, limit);
    return { total, rows: subscriptions };
  }),
  pagedTable(byId("topics"), TOPICS, async (offset, limit) => {
    const { total, topics, counted, queued_messages } = await getBacklog(shown, offset, limit);
    fill(byId("topics-sample"), counted < queued_messages ? `Going by ${count(counted)} of ${count(queued_messages)} messages.` : "");
    return { total, rows: topics };
  }),
];

/**
 * Shows a client as it is now. Its backlog may have to be read from the disk, so this is not polled.
 * @param {string} id
 */
export async function openClient(id) {
  shown = id;
  byId("client").hidden = true;
  await Promise.all(lists.map((list) => list.rewind()));
  if (shown !== id) return;
  fill(byId("client-id"), printable(id));
  byId("client").hidden = false;
  byId("client").scrollIntoView({ block: "nearest" });
}

/** @param {string} id A client whose session has been deleted. */
export function forgetClient(id) {
  if (shown === id) byId("client").hidden = true;
}

byId("client-refresh").onclick = () => lists.forEach((list) => list.act());
byId("client-close").onclick = () => (byId("client").hidden = true);
