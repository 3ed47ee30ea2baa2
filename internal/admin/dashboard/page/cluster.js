// The members of a cluster that has voters.
import { getCluster } from "./api.js";
import { byId, element, fill, name, tinted } from "./dom.js";
import { count } from "./format.js";
import { table } from "./table.js";

/** @import { ClusterMember, Totals } from "./api.js" */
/** @import { Layout } from "./table.js" */

/** @type {Layout<ClusterMember>} */
const MEMBERS = {
  key: (member) => member.id || member.name,
  columns: {
    Member: (member) => name("span", member.name),
    Role: ({ role }) => role || "not a member yet",
    State: ({ reachable }) => tinted(element("span", "level", reachable ? "Up" : "Down"), reachable ? "var(--good)" : "var(--bad)"),
    "Lag, in entries": ({ reachable, role, lag }) => (reachable && role ? count(lag) : "–"),
  },
};

const showMembers = table(byId("members"), MEMBERS);

/** @param {Totals} totals */
export function clusterTrouble({ replication }) {
  if (!replication || (replication.quorum && replication.caught_up)) return "";
  if (replication.quorum) return "This node is catching up with the cluster.";
  return "No quorum: this node cannot reach a majority of the voters. It refuses persistent sessions, and messages that must be stored.";
}

/** @param {Totals} totals */
export async function refreshCluster({ replication }) {
  if (!replication) return showMembers([]);
  const { leader, quorum, voters } = replication;
  fill(byId("leader"), `${leader ? `Led by ${leader}` : "No leader"} · ${quorum ? "this node has a quorum" : "no quorum"} · ${voters.length} voters`);
  showMembers((await getCluster()).members);
}
