// The admin API. Its URLs are relative, so the page works under any path of a proxy.

/**
 * @typedef {object} Level
 * @property {string} name
 * @property {number} received
 * @property {number} sent
 * @property {number} queued_messages
 * @property {number} queued_bytes
 * @property {number[]} wait_buckets The count within each of the bounds, then the count above them.
 * @property {number} wait_sum_seconds
 * @property {Record<string, number>} dropped By reason.
 */

/**
 * @typedef {object} Totals
 * @property {string} version
 * @property {number} uptime_seconds
 * @property {number} connections
 * @property {number} offline_sessions
 * @property {number} subscriptions
 * @property {number} retained
 * @property {number} retained_sys The part of them that is under $SYS.
 * @property {number} queue_memory_bytes
 * @property {number} queue_memory_limit_bytes
 * @property {number} stored_bytes
 * @property {boolean} storage_healthy
 * @property {number} storage_damaged
 * @property {number} login_failures
 * @property {string[]} listeners
 * @property {string} priority_key
 * @property {number[]} wait_bounds_seconds
 * @property {Level[]} levels Most urgent first.
 * @property {Bridge[]} bridges
 * @property {string} node Empty without a cluster.
 * @property {Peer[]} nodes
 * @property {Replication} [replication] With voters.
 * @property {number} groups
 * @property {number} group_members
 * @property {number} overrun_sessions
 * @property {Overrun[]} overruns The first few of them.
 */

/** @typedef {{leader: string, quorum: boolean, caught_up: boolean, lag: number, voters: string[]}} Replication */
/** @typedef {{name: string, id: string, role: string, reachable: boolean, lag: number}} ClusterMember */
/** @typedef {{id: string, remote: string, pacing: string, fix: string}} Overrun */
/** @typedef {{name: string, connected: boolean, since_seconds: number, problem: string}} Link */
/** @typedef {Link & Backlog & {url: string}} Bridge */
/** @typedef {Link & {tier: string, routes: Route[]}} Peer */
/** @typedef {{level: string, sent: number, received: number, sent_bytes: number, received_bytes: number, queued: number}} Route */

/**
 * @typedef {object} Member
 * @property {string} id
 * @property {string} node
 * @property {string} tier
 * @property {boolean} online
 * @property {number} queue
 * @property {string} reserved_for
 * @property {Record<string, number>} numbers
 */

/** @typedef {Backlog & {id: string, user: string, remote: string, online: boolean, pacing: string, overrun: boolean}} Session */

/**
 * @typedef {object} Backlog
 * @property {number} queued_messages
 * @property {number} queued_bytes
 * @property {{name: string, messages: number, bytes: number}[]} levels
 * @property {number} in_flight
 * @property {number} window
 * @property {number} link_rate Bytes a second, or 0 if not known.
 * @property {number} round_trip_seconds
 * @property {number} dropped
 */

/** @typedef {{total: number, offset: number, sessions: Session[]}} SessionPage */

/** @typedef {{filter: string, qos: number, no_local: boolean, retain_as_published: boolean, identifier: number}} Subscription */
/** @typedef {{topic: string, level: string, messages: number, bytes: number}} QueuedTopic */
/** @typedef {{topic: string, messages: number, bytes: number, message?: Message}} Branch */

/**
 * @typedef {object} Message
 * @property {string} topic
 * @property {string} level
 * @property {string} sender
 * @property {string} received
 * @property {string} payload
 * @property {"text" | "base64"} encoding
 * @property {number} payload_bytes
 * @property {boolean} truncated
 */

const PATIENCE_MS = 10_000;
const TOKEN_KEY = `priomq token for ${location.pathname}`;

/** The broker wants a token, or another one. */
export class Unauthorized extends Error {}

let token = "";
try {
  token = sessionStorage.getItem(TOKEN_KEY) ?? "";
} catch {
  // The browser forbids storage, so each visit asks for the token.
}

/** @param {string} value */
export function setToken(value) {
  token = value;
  try {
    sessionStorage.setItem(TOKEN_KEY, value);
  } catch {
    // As above.
  }
}

/**
 * @param {"GET" | "POST" | "DELETE"} method
 * @param {string} path
 * @param {RequestInit} [more]
 */
async function call(method, path, more) {
  const headers = new Headers(token ? { Authorization: `Bearer ${token}` } : {});
  const response = await fetch(`api/v1/${path}`, { method, headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS), ...more }).catch(() => {
    throw new Error("The broker does not answer");
  });
  if (response.ok) return response;
  if (response.status === 401) throw new Unauthorized(token ? "The broker refused that token." : "");
  const body = await response.json().catch(() => undefined); // a proxy's error is not JSON
  throw new Error(body?.error ?? `The server answered with status ${response.status}`);
}

/** @returns {Promise<Totals>} */
export const getTotals = async () => (await call("GET", "totals")).json();

/** @returns {Promise<{members: ClusterMember[]}>} */
export const getCluster = async () => (await call("GET", "cluster")).json();

/**
 * @template Page
 * @typedef {(of: string, offset: number, limit: number) => Promise<Page & {total: number}>} List
 */

/** @type {(path: string, parameter: string) => List<any>} */
const list = (path, parameter) => async (of, offset, limit) =>
  (await call("GET", `${path}${parameter}=${encodeURIComponent(of)}&offset=${offset}&limit=${limit}`)).json();

/** @type {List<SessionPage>} Those that a search finds, or without one the subscribers. */
export const getSessions = (search, offset, limit) => list(`sessions?subscribers=${!search}&`, "search")(search, offset, limit);

/** @type {List<{subscriptions: Subscription[]}>} */
export const getSubscriptions = list("sessions/-/subscriptions?", "id");

/** @type {List<{topics: QueuedTopic[], counted: number, queued_messages: number}>} */
export const getBacklog = list("sessions/-/backlog?", "id");

/** @type {List<{branches: Branch[]}>} */
export const getTree = list("retained/tree?", "prefix");

/**
 * @param {number} limit
 * @param {number} membersEach
 * @returns {Promise<{groups: {filter: string, members: Member[]}[]}>}
 */
export const getGroups = async (limit, membersEach) => (await call("GET", `groups?limit=${limit}&member_limit=${membersEach}`)).json();

/** @param {string} id It goes in the query, because a browser takes "." and ".." out of a path. */
export const disconnect = (id) => call("POST", `sessions/-/disconnect?id=${encodeURIComponent(id)}`);

/** @param {string} id */
export const deleteSession = (id) => call("DELETE", `sessions/-?offline=true&id=${encodeURIComponent(id)}`);

/** @type {(filter: string) => Promise<{deleted: number, remaining: number}>} */
export const deleteRetained = async (filter) => (await call("DELETE", `retained?filter=${encodeURIComponent(filter)}`)).json();

/** @type {(message: {topic: string, payload: string, level: string, qos: number, retain: boolean}) => Promise<{level: string}>} */
export const publish = async (message) => (await call("POST", "publish", { body: JSON.stringify(message) })).json();

/** Starts the scratch broker for a race, and returns its WebSocket's URL. */
export async function startScratch() {
  const { socket } = await (await call("POST", "try")).json();
  return new URL(socket, location.href).href.replace(/^http/, "ws");
}

/**
 * Yields a watch's events, as many at a time as have come.
 * @param {string} filter
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<{message?: Message, skipped?: number, error?: string}[]>}
 */
export async function* watch(filter, signal) {
  const { body } = await call("GET", `watch?filter=${encodeURIComponent(filter)}`, { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", text; (text = (await reader?.read())?.value) !== undefined; ) {
    const lines = (rest + text).split("\n");
    rest = lines.pop() ?? "";
    yield lines.map((line) => JSON.parse(line));
  }
}
