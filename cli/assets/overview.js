import { get, getIfQuick } from "./api.js";
import { charts, rangeTabs } from "./charts.js";
import { h } from "./dom.js";
import { capitalized, counted } from "./format.js";
import { badge, card, heading, link, table } from "./parts.js";
import { queueTable, tiles } from "./queues.js";

function health(checks) {
  if (!checks) return h("section", { "data-key": "health", class: "quiet" }, "Checking health…");
  const columns = [["Check", (check) => capitalized(check.name)], ["Status", (check) => badge(check.status)], ["Detail", (check) => check.detail]];
  const [passing, problems] = [true, false].map((isOk) => checks.filter((check) => (check.status === "ok") === isOk));
  const problem = (check) => h("p", { class: "finding" }, badge(check.status), h("span", {}, h("b", {}, capitalized(check.name)), ": ", check.detail));
  return h("section", { "data-key": "health", "aria-label": "Health" },
    h("div", {}, problems.map(problem)),
    h("details", {},
      h("summary", {}, problems.length ? `${counted(passing.length, "other health check")} pass` : [badge("ok"), " All health checks pass"]),
      table(columns, passing, (check) => check.name),
    ),
  );
}

export async function overview(query) {
  const [checks, totals, plots] = await Promise.all([getIfQuick("health"), get("overview"), charts(query)]);
  const isPartial = totals.queues > totals.fullest.length;
  return [
    heading("Overview", rangeTabs("#/", query)),
    health(checks),
    tiles(totals),
    plots,
    card(isPartial ? "The fullest queues" : "Queues", queueTable(totals.fullest), isPartial && link("#/queues", `All ${counted(totals.queues, "queue")}`)),
  ];
}
