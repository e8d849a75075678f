// A live update must not move a row that somebody is about to click.
import { patch } from "./dom.js";

function tableInUse(main) {
  // On a touch screen, the last thing touched counts as hovered for good.
  const pointed = matchMedia("(hover: none)").matches ? null : main.querySelector("tbody:hover");
  return pointed ?? main.querySelector("tbody:has(:focus-visible, :checked)");
}

export function patchSteadily(main, nodes) {
  const rows = tableInUse(main);
  if (!rows) return patch(main, nodes);
  const table = rows.parentNode;
  // If the last row has left, there is no table to bring up to date.
  const isThere = (node) => [...node.querySelectorAll("table")].some((fresh) => fresh.dataset.key === table.dataset.key);
  if (!nodes.some(isThere)) return patch(rows, [], rows);
  const sizes = (elements, side) => [...elements].map((element) => [element, side, element.getBoundingClientRect()[side]]);
  const above = [...main.children].filter((child) => child.compareDocumentPosition(table) === Node.DOCUMENT_POSITION_FOLLOWING);
  const pins = [...sizes(above, "height"), ...sizes(rows.children, "height"), ...sizes(table.querySelectorAll("th"), "width")];
  patch(main, nodes, rows);
  // The next patch removes these again.
  for (const [element, side, size] of pins) element.style[side] = `${size}px`;
  for (const element of above) element.style.overflowY = "clip";
  table.style.tableLayout = "fixed";
}
