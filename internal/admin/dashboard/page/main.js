// Polls the broker, and moves the page between its states.
import { getTotals, setToken, Unauthorized } from "./api.js";
import { clusterTrouble, refreshCluster } from "./cluster.js";
import { byId, control, fill, messageOf } from "./dom.js";
import { refreshGroups } from "./groups.js";
import { showLinks } from "./links.js";
import { offerLevels } from "./messages.js";
import { showOverruns } from "./overruns.js";
import "./retained.js";
import { refreshSessions } from "./sessions.js";
import { showTotals } from "./totals.js";
import "./tryit.js";

const POLL_MS = 1000;
const STORAGE_TROUBLE = "The store cannot write to its disk. The broker’s log has the cause.";
const STORAGE_DAMAGE = "Damaged parts of the store were skipped. The broker’s log names them.";

/**
 * @param {"Live" | "Disconnected" | "Locked"} state
 * @param {string} [trouble]
 */
function enter(state, trouble = "") {
  document.body.dataset.state = state;
  fill(byId("state"), state);
  fill(byId("trouble"), trouble);
  byId("login").hidden = state !== "Locked";
  byId("sections").hidden = state === "Locked";
  if (state !== "Disconnected") byId("dashboard").hidden = state === "Locked";
}

/** @param {string} refusal Why the last token failed, if there was one. */
async function askForToken(refusal) {
  enter("Locked");
  fill(byId("login-error"), refusal);
  const field = control("token");
  field.focus();
  await new Promise((resolve) => {
    byId("login").onsubmit = (event) => resolve(event.preventDefault());
  });
  setToken(field.value.trim());
  field.value = "";
}

async function refresh() {
  const totals = await getTotals();
  const damage = totals.storage_damaged > 0 ? STORAGE_DAMAGE : "";
  enter("Live", totals.storage_healthy ? clusterTrouble(totals) || damage : STORAGE_TROUBLE);
  showTotals(totals);
  showOverruns(totals);
  showLinks(totals);
  offerLevels(totals);
  // Ranking all sessions is work for the broker, which a tab that nobody sees can spare it.
  if (!document.hidden) await Promise.all([refreshSessions(), refreshGroups(totals), refreshCluster(totals)]);
}

for (;;) {
  try {
    await refresh();
  } catch (error) {
    if (error instanceof Unauthorized) {
      await askForToken(error.message);
      continue;
    }
    enter("Disconnected", `${messageOf(error)}. This page keeps trying; any figures below are the last that it got.`);
  }
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
