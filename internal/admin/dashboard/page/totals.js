// The parts of the page that show the broker as a whole.
import { chart } from "./chart.js";
import { byId, element, fill, levelColour, note, tinted } from "./dom.js";
import { bytes, count, counted, duration, rate, uptime } from "./format.js";
import { History, sum } from "./history.js";
import { table } from "./table.js";

/** @import { Level, Totals } from "./api.js" */
/** @import { Activity } from "./history.js" */
/** @import { Layout } from "./table.js" */

/** @type {Record<string, string | undefined>} */
const CAUSES = {
  queue_full: "The level’s queue was full",
  memory_full: "limits.queue_memory was used up",
  retained_full: "limits.retained was used up",
  too_large: "Larger than the subscriber takes",
  rejected: "The subscriber answered with an error",
  denied: "The topic is not allowed",
  too_deep: "The topic exceeds limits.topic_depth",
  control_character: "A control character in the topic or a property",
  disk_full: "The store’s limit was reached",
  disk_failed: "The disk did not take it",
  no_quorum: "No majority of the voters was in reach",
  damaged: "Its record in the store was damaged",
  expired: "It expired while it waited",
  superseded: "A newer value replaced it",
  offline: "QoS 0, and the subscriber was offline",
  session_ended: "The session ended first",
  no_member: "No member of the group qualified",
  malformed: "A steering property or a report was malformed",
  hook: "A hook dropped it",
  abandoned: "Too many workers left with it in hand",
};

/** @type {Layout<{level: Level, colour: string, now: Activity}>} */
const LEVELS = {
  key: ({ level }) => level.name,
  columns: {
    Level: ({ level, colour }) => tinted(element("span", "level name", level.name), colour),
    "In/s": ({ now }) => rate(now.received),
    "Out/s": ({ now }) => rate(now.sent),
    Queued: ({ level }) => bytes(level.queued_bytes),
    "Mean wait": ({ now }) => duration(now.meanWait),
    "p99 wait": ({ now }) => duration(now.p99Wait),
  },
};

/** @type {Layout<ReturnType<typeof dropsByReason>[number]>} */
const DROPS = {
  key: ({ reason }) => reason,
  empty: "No message has been dropped.",
  columns: {
    Reason: ({ reason }) => [element("code", "", reason), note(CAUSES[reason] ?? "")],
    Level: ({ parts }) => parts.map(({ name, dropped }) => element("div", "", parts.length > 1 ? `${name} ${count(dropped)}` : name)),
    Messages: ({ total }) => count(total),
  },
};

const history = new History();
const showLevels = table(byId("levels"), LEVELS);
const showDrops = table(byId("drops"), DROPS);
const charts = [
  chart(byId("wait-chart"), { key: "p99Wait", format: duration, logarithmic: true }),
  chart(byId("rate-chart"), { key: "sent", format: rate }),
];

/** @param {Totals} totals */
export function showTotals(totals) {
  const { levels } = totals;
  const now = history.add(Date.now() / 1000, totals);
  fill(byId("about"), `${totals.version} · up ${uptime(totals.uptime_seconds)}`, totals.node && ` · node ${totals.node}`);
  fill(
    byId("figures"),
    figure("Connections", count(totals.connections), counted(totals.offline_sessions, "offline session")),
    figure("Subscriptions", count(totals.subscriptions), counted(Math.max(0, totals.retained - totals.retained_sys), "retained message")),
    figure("Queued messages", count(sum(levels.map((level) => level.queued_messages)))),
    figure("Queue memory", bytes(totals.queue_memory_bytes), `of ${bytes(totals.queue_memory_limit_bytes)}`),
    figure("On disk", bytes(totals.stored_bytes)),
    figure("Failed logins", count(totals.login_failures)),
  );
  for (const draw of charts) draw(levels.map((level) => level.name), history.points);
  showLevels(levels.map((level, i) => ({ level, colour: levelColour(i, levels.length), now: now[i] })));
  showDrops(dropsByReason(levels));
}

/**
 * @param {string} title
 * @param {string} value
 */
const figure = (title, value, detail = "") => element("div", "", element("dt", "", title), element("dd", "", value, note(detail)));

/** @param {Level[]} levels */
function dropsByReason(levels) {
  const reasons = new Set(levels.flatMap((level) => Object.keys(level.dropped)));
  return [...reasons]
    .map((reason) => {
      const parts = levels.map(({ name, dropped }) => ({ name, dropped: dropped[reason] })).filter(({ dropped }) => dropped > 0);
      return { reason, parts, total: sum(parts.map(({ dropped }) => dropped)) };
    })
    .filter(({ total }) => total > 0)
    .sort((a, b) => b.total - a.total);
}
