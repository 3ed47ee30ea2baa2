// Building the page. Strings only ever become text nodes, so nothing that a client chose can be markup.
import { printable } from "./format.js";

/** @typedef {string | Node} Content */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} [className]
 * @param {Content[]} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id Of a form's control. */
export const control = (id) => /** @type {HTMLInputElement} */ (byId(id));

/**
 * Sets an element's content. What is unchanged stays, and with it the focus and the selection.
 * @param {Element} parent
 * @param {Content[]} content
 */
export function fill(parent, ...content) {
  const nodes = [...element("div", "", ...content.filter(Boolean)).childNodes];
  nodes.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (!old) parent.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild?.remove();
}

/** @param {string} text A second, fainter line. */
export const note = (text) => element("small", "", text);

/**
 * @param {"span" | "small"} tag
 * @param {string} text That a client or an operator chose.
 */
export function name(tag, text) {
  const shown = element(tag, "name", printable(text));
  shown.title = printable(text);
  return shown;
}

/**
 * @param {Content} label
 * @param {() => unknown} action
 */
export function button(label, action, className = "") {
  const made = element("button", className, label);
  made.onclick = action;
  return made;
}

const COLOURS = ["#e5534b", "#d99a1b", "#2fa37a", "#a371e3", "#d8619f", "#2aa7bd", "#8a9a2b", "#b0764a", "#7c8698"];
const LOWEST_COLOUR = "#4489e0";

/**
 * The top level is red and the lowest blue, however many lie between.
 * @param {number} index
 * @param {number} levels
 */
export const levelColour = (index, levels) => (index === levels - 1 ? LOWEST_COLOUR : COLOURS[index]);

/**
 * @param {HTMLElement} target
 * @param {string} colour
 */
export function tinted(target, colour) {
  target.style.setProperty("--level", colour);
  return target;
}

/**
 * A bar of coloured parts. Each has a share of the whole width, and may start after a gap.
 * @param {{colour: string, share: number, gap?: number, title?: string}[]} parts
 */
export function bar(parts) {
  const spans = parts.map(({ colour, share, gap = 0, title = "" }) => {
    const span = tinted(element("span"), colour);
    span.style.width = `${100 * share}%`;
    span.style.marginLeft = `${100 * gap}%`;
    span.title = title;
    return span;
  });
  return element("div", "bar", ...spans);
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));
