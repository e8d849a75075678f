import { get, path, withQuery } from "./api.js";
import { h, svg } from "./dom.js";
import { number } from "./format.js";
import { PAGE_SIZE, action, badge, card, empty, heading, link, pager, table, tabs, when } from "./parts.js";

function meter({ total, completed, failed }) {
  const share = (count) => `${(100 * count) / Math.max(1, total)}%`;
  return svg("svg", { class: "meter", role: "img", "aria-label": `${completed + failed} of ${total} finished` },
    svg("rect", { class: "completed", width: share(completed) }),
    svg("rect", { class: "dead", x: share(completed), width: share(failed) }),
  );
}

function controls({ id, state }) {
  return state !== "finished" && h("div", { class: "bar" },
    state === "open" && action("Close", path`batches/${id}/close`),
    action("Cancel", path`batches/${id}/cancel`, { question: `Close batch ${id} and cancel its unfinished jobs?` }),
  );
}

export async function batches(query) {
  const rows = await get("batches", { state: query.state, before: query.before, max_batches: PAGE_SIZE });
  const columns = [
    ["Batch", (row) => [link(withQuery("#/jobs", { batch: row.id }), row.id), h("small", {}, row.description)], "lead"],
    ["State", (row) => badge(row.state)],
    ["Progress", meter],
    ...["Total", "Unfinished", "Completed", "Failed"].map((title) => [title, (row) => number(row[title.toLowerCase()]), "number"]),
    ["Created", (row) => when(row.created_at), "number"],
    ["", controls],
  ];
  const tab = ([name, state]) => [name, withQuery("#/batches", { state }), state === query.state];
  const sql = "SELECT scheduler.open_batch('import') AS batch \\gset\nSELECT scheduler.enqueue('rows', batch => :batch);\nSELECT scheduler.close_batch(:batch);";
  const none = query.state || query.before ? empty("No batch matches.") : empty("No batches yet. One tracks many jobs, and runs a callback after the last:", sql);
  return [
    heading("Batches", tabs(...[["All"], ["Open", "open"], ["Closed", "closed"], ["Finished", "finished"]].map(tab))),
    card(null, rows.length ? table(columns, rows, (row) => row.id) : none),
    pager("#/batches", query, "before", rows.length === PAGE_SIZE && rows.at(-1).id),
  ];
}
