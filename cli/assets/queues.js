import { get, getIfQuick, path, withQuery } from "./api.js";
import { charts, rangeTabs } from "./charts.js";
import { h } from "./dom.js";
import { capitalized, duration, interval, number } from "./format.js";
import { PAGE_SIZE, action, badge, card, empty, facts, heading, link, nameFilter, pager, queueLink, table } from "./parts.js";

const DEPTHS = ["ready", "running", "scheduled", "blocked", "dead"];

const depth = (queue, state) => `${queue.estimated && queue[state] > 1000 ? "≈ " : ""}${number(queue[state])}`;
const jobsOf = ({ name }, state) => (state === "dead" ? withQuery("#/dead", { queue: name }) : withQuery("#/jobs", { queue: name, state }));
const toggle = (queue) => action(queue.paused ? "Resume" : "Pause", path`queues/${queue.name}/${queue.paused ? "resume" : "pause"}`);

export function tiles(queue) {
  const tile = (state) => h("a", { href: jobsOf(queue, state), class: state === "dead" && queue.dead > 0 && "dead" }, capitalized(state), h("strong", {}, depth(queue, state)));
  return h("div", { class: "tiles" }, DEPTHS.map(tile));
}

export function queueTable(rows, moreColumns = []) {
  if (rows.length === 0) return empty("No queues yet. The first job creates one:", `SELECT scheduler.enqueue('emails', '{"to": "ann@example.com"}');`);
  const zero = () => h("span", { class: "quiet zero" }, "0");
  const columns = [
    ["Queue", (queue) => [queueLink(queue.name), " ", queue.paused && badge("paused")], "lead"],
    ...DEPTHS.map((state) => [capitalized(state), (queue) => (queue[state] ? link(jobsOf(queue, state), depth(queue, state)) : zero()), "number"]),
    ["Oldest ready", (queue) => queue.oldest_ready_seconds && duration(queue.oldest_ready_seconds), "number"],
    ["Completed", (queue) => number(queue.completed_total), "number"],
    ["Failures", (queue) => (queue.failed_total ? number(queue.failed_total) : zero()), "number"],
  ];
  return table([...columns, ...moreColumns], rows, (queue) => queue.name);
}

const limits = (queue) => [
  queue.concurrency && `${number(queue.concurrency)} at once`,
  queue.rate_limit && `${number(queue.rate_limit)} per ${interval(queue.rate_period)}`,
  queue.max_pending && `${number(queue.max_pending)} pending`,
].filter(Boolean).join(", ") || null;

export async function queues(query) {
  const rows = await get("queues", { search: query.search, after: query.after, max_queues: PAGE_SIZE });
  const columns = [["Limits", limits], ["", (queue) => h("div", { class: "bar" }, toggle(queue))]];
  return [
    heading("Queues", nameFilter("#/queues", query)),
    card(null, rows.length === 0 && (query.search || query.after) ? empty("No queue matches.") : queueTable(rows, columns)),
    pager("#/queues", query, "after", rows.length === PAGE_SIZE && rows.at(-1).name),
  ];
}

function groups(queue, query, rows) {
  const jobs = (row, count, state) => (count ? link(withQuery("#/jobs", { queue: queue.name, group_key: row.group_key, state }), number(count)) : "0");
  const pause = ({ group_key, paused }) => action(paused ? "Resume" : "Pause", "groups", { method: "PATCH", body: { queue: queue.name, group_key, paused: !paused } });
  const columns = [
    ["Group", (row) => [row.group_key, " ", row.paused && badge("paused")], "lead"],
    ["Waiting", (row) => jobs(row, row.waiting), "number"],
    ["Running", (row) => jobs(row, row.running, "running"), "number"],
    ["Weight", (row) => row.weight, "number"],
    ["Limits", (row) => limits({ ...row, rate_period: queue.rate_period })],
    ["", (row) => h("div", { class: "bar" }, pause(row))],
  ];
  return Boolean(rows?.length || query.search) && card("Groups",
    Boolean(query.search || rows.length === PAGE_SIZE) && nameFilter(path`#/queues/${queue.name}`, query),
    rows?.length ? table(columns, rows, (row) => row.group_key) : rows && empty("No group matches."),
    rows?.length === PAGE_SIZE && h("small", {}, `The ${PAGE_SIZE} with the most jobs.`),
  );
}

export async function queue(query, name) {
  const ofGroups = getIfQuick("groups", { queue: name, search: query.search, max_groups: PAGE_SIZE });
  const [queue, plots, groupRows] = await Promise.all([get(path`queues/${name}`), charts(query, name), ofGroups]);
  const settings = {
    Owner: queue.owner,
    Limits: limits(queue) ?? "none",
    "For each group": limits({ concurrency: queue.group_concurrency, rate_limit: queue.group_rate_limit, rate_period: queue.rate_period }),
    Lease: interval(queue.lease),
    Timeout: interval(queue.timeout) ?? "none",
    Attempts: number(queue.max_attempts),
    Backoff: `${queue.backoff}, from ${interval(queue.backoff_base)} to ${interval(queue.backoff_max)}`,
    "Keeps finished jobs": interval(queue.keep_completed),
    "Keeps dead letters": interval(queue.keep_dead) ?? "until purged",
    "Events go to": queue.events_topic,
    Grants: Object.entries(queue.grants).map(([role, rights]) => `${role}: ${rights.join(", ")}`).join("; "),
  };
  return [
    heading([name, " ", queue.paused && badge("paused")], rangeTabs(path`#/queues/${name}`, query), link(jobsOf(queue), "Jobs", "button"), toggle(queue)),
    tiles(queue),
    plots,
    groups(queue, query, groupRows),
    card("Settings", facts(settings)),
  ];
}
