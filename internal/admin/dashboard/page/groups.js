// The members of shared subscriptions, and the numbers that they report.
import { getGroups } from "./api.js";
import { byId, element, fill, name } from "./dom.js";
import { count, printable } from "./format.js";
import { table } from "./table.js";

/** @import { Member, Totals } from "./api.js" */
/** @import { Layout } from "./table.js" */

const GROUPS = 20;
const MEMBERS_EACH = 50;

/** @type {Layout<Member & {filter: string, first: boolean}>} */
const MEMBERS = {
  key: ({ filter, node, id }) => JSON.stringify([filter, node, id]),
  columns: {
    Group: ({ filter, first }) => (first ? name("span", filter) : ""),
    Member: ({ id, node, tier, online }) => [name("span", id), name("small", [node, tier, online ? "" : "offline"].filter(Boolean).join(" · "))],
    Queue: ({ queue }) => count(queue),
    "Reserved for": ({ reserved_for }) => name("span", reserved_for || "–"),
    Numbers: ({ numbers }) => element("div", "numbers", ...Object.entries(numbers).map(number)),
  },
};

const showMembers = table(byId("groups"), MEMBERS);

/** @param {Totals} totals */
export async function refreshGroups({ groups: total, group_members }) {
  const { groups } = total > 0 ? await getGroups(GROUPS, MEMBERS_EACH) : { groups: [] };
  const rows = groups.flatMap(({ filter, members }) => members.map((member, i) => ({ ...member, filter, first: i === 0 })));
  showMembers(rows);
  fill(byId("groups-more"), rows.length < group_members ? `${count(rows.length)} of ${count(group_members)} members are shown; the API has all.` : "");
}

/** @param {[string, number]} reported */
const number = ([title, value]) => element("span", "", element("span", "quiet", printable(title)), ` ${Number(value.toPrecision(6))}`);
