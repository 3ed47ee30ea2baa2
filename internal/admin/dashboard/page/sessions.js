// The subscribers furthest behind, or the clients that a search finds.
import { deleteSession, disconnect, getSessions } from "./api.js";
import { backlogColumns, scaled } from "./backlog.js";
import { forgetClient, openClient } from "./detail.js";
import { button, byId, control, element, fill, name } from "./dom.js";
import { printable } from "./format.js";
import { pagedTable } from "./paged.js";

/** @import { Session } from "./api.js" */
/** @import { Layout } from "./table.js" */

/** @type {Layout<Session & {largest: number}>} */
const SESSIONS = {
  key: ({ id }) => id,
  empty: "No client to list.",
  columns: {
    Client: ({ id, user, remote, online }) => [
      button(name("span", id), () => openClient(id), "link"),
      name("small", [user !== id && user, online ? remote : "offline"].filter(Boolean).join(" · ")),
    ],
    ...backlogColumns((/** @type {Session} */ session) => session.online),
    Pacing: ({ pacing, overrun }) => [pacing || "–", overrun ? element("small", "overrun", "overrun") : ""],
    // Rows move as backlogs change, so each question names the one that was hit.
    "": ({ id, online }) =>
      online
        ? button("Disconnect", () => confirmed(`Disconnect “${printable(id)}”? It may connect again.`, () => disconnect(id)))
        : button("Delete", () => confirmed(`Delete the session of “${printable(id)}”, with its subscriptions and its backlog?`, () => remove(id))),
  },
};

const list = pagedTable(byId("sessions"), SESSIONS, async (offset, limit) => {
  const { total, sessions } = await getSessions(control("search").value, offset, limit);
  return { total, rows: scaled(sessions) };
});

/** @param {string} id */
async function remove(id) {
  await deleteSession(id);
  forgetClient(id);
}

/**
 * @param {string} question
 * @param {() => unknown} change
 */
function confirmed(question, change) {
  if (confirm(question)) list.act(change);
}

export const refreshSessions = list.refresh;

const TYPING_MS = 200;
/** @type {ReturnType<typeof setTimeout> | undefined} */
let typing;

control("search").oninput = () => {
  fill(byId("sessions-title"), control("search").value ? "Clients found" : "Subscribers furthest behind");
  clearTimeout(typing);
  typing = setTimeout(list.rewind, TYPING_MS);
};
