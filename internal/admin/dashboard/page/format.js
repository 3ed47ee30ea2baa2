// Numbers and names as people read them. Null stands for a value that is not known.

const UNKNOWN = "–";
const whole = new Intl.NumberFormat("en");
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/**
 * Writes three digits, in the largest unit that the value fills.
 * @param {number | null} value
 * @param {Record<string, number>} units Their sizes, from the smallest.
 */
function scaled(value, units) {
  if (value === null) return UNKNOWN;
  const sizes = Object.entries(units);
  const [unit, size] = sizes.findLast(([, size]) => Number(value.toPrecision(3)) >= size) ?? sizes[0];
  return `${Number((value / size).toPrecision(3))} ${unit}`;
}

/** @param {number | null} value */
export const bytes = (value) => scaled(value, { B: 1, kB: 1e3, MB: 1e6, GB: 1e9, TB: 1e12 });

/** @param {number | null} seconds */
export const duration = (seconds) => scaled(seconds, { µs: 1e-6, ms: 1e-3, s: 1 });

/** @param {number} value */
export const count = (value) => whole.format(value);

/**
 * @param {number} value
 * @param {string} noun In the singular.
 */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {number | null} value */
export const rate = (value) => (value === null ? UNKNOWN : short.format(Math.round(10 * value) / 10));

/** @param {number} seconds */
export function uptime(seconds) {
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (hours >= 24) return `${Math.floor(hours / 24)} d ${hours % 24} h`;
  if (hours > 0) return `${hours} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min` : `${Math.floor(seconds)} s`;
}

/**
 * Spells out the characters that are invisible or turn text around, and cuts a name that is too long to read.
 * @param {string} name
 */
export function printable(name, longest = 200) {
  const cut = name.length > longest ? `${name.slice(0, longest)}…` : name;
  return cut.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (hidden) => `\\u{${hidden.codePointAt(0)?.toString(16)}}`);
}
