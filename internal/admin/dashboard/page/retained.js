// The retained messages, as a tree of topics that is opened one branch at a time.
import { deleteRetained, getTree } from "./api.js";
import { button, byId, fill, name } from "./dom.js";
import { bytes, count, printable } from "./format.js";
import { payload } from "./messages.js";
import { pagedTable } from "./paged.js";

/** @import { Branch } from "./api.js" */
/** @import { Layout } from "./table.js" */

/** @type {Layout<Branch>} */
const BRANCHES = {
  key: ({ topic }) => topic,
  empty: "Nothing is retained here.",
  columns: {
    Topic: ({ topic, messages, message }) => {
      const segment = topic.slice(topic.lastIndexOf("/") + 1);
      return messages > (message ? 1 : 0) ? button(name("span", `${segment}/`), () => open(`${topic}/`), "link") : name("span", segment || "(empty)");
    },
    Payload: ({ message }) => (message ? payload(message) : ""),
    Level: ({ message }) => message?.level ?? "",
    Messages: ({ messages }) => count(messages),
    Size: (branch) => bytes(branch.bytes),
    "": ({ topic, messages, message }) => {
      if (/^\$SYS(\/|$)/.test(topic)) return "";
      const below = messages - (message ? 1 : 0);
      return [message ? deleteButton("Delete", topic) : "", below > 0 ? deleteButton("Delete all", `${topic}/#`) : ""];
    },
  },
};

let prefix = "";

const list = pagedTable(byId("retained"), BRANCHES, async (offset, limit) => {
  const { total, branches } = await getTree(prefix, offset, limit);
  return { total, rows: branches };
});

/** @param {string} wanted Empty, or a topic and a slash. */
function open(wanted) {
  prefix = wanted;
  const segments = prefix.split("/").slice(0, -1);
  const steps = segments.map((segment, i) => button(`${printable(segment)}/`, () => open(`${segments.slice(0, i + 1).join("/")}/`), "link"));
  byId("retained-path").replaceChildren(button("All topics", () => open(""), "link"), ...steps);
  return list.rewind();
}

/**
 * @param {string} label
 * @param {string} filter
 */
function deleteButton(label, filter) {
  const deleteAll = async () => {
    let { deleted, remaining } = await deleteRetained(filter);
    // What clients publish meanwhile does not keep it going.
    for (let left = remaining; left > 0 && deleted > 0 && remaining > 0; left -= deleted) ({ deleted, remaining } = await deleteRetained(filter));
  };
  return button(label, () => confirm(`Delete what is retained at “${printable(filter)}”? Subscribers get an empty message for each.`) && list.act(deleteAll));
}

// A walk over all retained messages is work for the broker, so it waits to be asked for.
byId("retained-refresh").onclick = () => {
  fill(byId("retained-refresh"), "Refresh");
  open(prefix);
};
