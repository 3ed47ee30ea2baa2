// A table that shows a list of the API a page at a time.
import { element, fill, messageOf } from "./dom.js";
import { count } from "./format.js";
import { table } from "./table.js";

/** @import { Layout } from "./table.js" */

const PAGE = 10;

/**
 * @template Row
 * @param {HTMLElement} section
 * @param {Layout<Row>} layout
 * @param {(offset: number, limit: number) => Promise<{total: number, rows: Row[]}>} fetchPage
 */
export function pagedTable(section, layout, fetchPage) {
  const showRows = table(section, layout);
  const [range, previous, next] = [element("span", "quiet"), element("button", "", "Previous"), element("button", "", "Next")];
  const pager = element("nav", "pager", range, previous, next);
  const problem = element("p", "notice");
  problem.role = "alert";
  pager.hidden = true;
  section.append(pager, problem);
  let offset = 0;
  let latest = 0;

  /** @returns {Promise<void>} */
  async function refresh() {
    const request = ++latest;
    const { total, rows } = await fetchPage(offset, PAGE);
    if (request !== latest) return; // another page was asked for meanwhile
    if (offset > 0 && rows.length === 0) {
      offset = 0;
      return refresh();
    }
    showRows(rows);
    pager.hidden = total <= PAGE;
    fill(range, `${count(offset + 1)}–${count(offset + rows.length)} of ${count(total)}`);
    previous.disabled = offset === 0;
    next.disabled = offset + PAGE >= total;
  }

  /** @param {() => unknown} [change] What a button does. The page is then fetched again, or the failure shown. */
  async function act(change) {
    fill(problem);
    try {
      await change?.();
      await refresh();
    } catch (error) {
      fill(problem, messageOf(error));
    }
  }

  previous.onclick = () => act(() => (offset = Math.max(0, offset - PAGE)));
  next.onclick = () => act(() => (offset += PAGE));
  return { refresh, act, rewind: () => act(() => (offset = 0)) };
}
