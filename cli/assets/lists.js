// Queues, workers and streams.
import { get, path } from "./api.js";
import { h } from "./dom.js";
import { action, badge, card, duration, empty, heading, link, number, table, when } from "./parts.js";

export function queueTable(rows, moreColumns = []) {
  if (rows.length === 0) return empty("No queues yet. The first job creates one:", `SELECT scheduler.enqueue('emails', '{"to": "ann@example.com"}');`);
  const depth = (title) => {
    const state = title.toLowerCase();
    const count = (queue) => `${queue.estimated && queue[state] > 1000 ? "≈ " : ""}${number(queue[state])}`;
    return [title, (queue) => (queue[state] ? link(path`#/jobs?queue=${queue.name}&state=${state}`, count(queue)) : "0"), "number"];
  };
  const columns = [
    ["Queue", (queue) => [link(path`#/jobs?queue=${queue.name}`, queue.name), " ", queue.paused && badge("paused")]],
    ...["Ready", "Running", "Scheduled", "Blocked", "Dead"].map(depth),
    ["Oldest ready", (queue) => queue.oldest_ready_seconds && duration(queue.oldest_ready_seconds), "number"],
    ["Completed", (queue) => number(queue.completed_total), "number"],
    ["Failures", (queue) => number(queue.failed_total), "number"],
  ];
  return table([...columns, ...moreColumns], rows, (queue) => queue.name);
}

export async function queues() {
  const limits = (queue) => [
    queue.concurrency && `${queue.concurrency} at once`,
    queue.rate_limit && `${queue.rate_limit} per ${queue.rate_period.replace(/^00:00:01$/, "second").replace(/^00:01:00$/, "minute")}`,
    queue.max_pending && `${number(queue.max_pending)} pending`,
  ].filter(Boolean).join(", ");
  const toggle = (queue) => action(queue.paused ? "Resume" : "Pause", path`queues/${queue.name}/${queue.paused ? "resume" : "pause"}`);
  const columns = [["Limits", limits], ["", (queue) => h("div", { class: "bar" }, toggle(queue))]];
  return [heading("Queues"), card(null, queueTable(await get("queues"), columns))];
}

export async function workers() {
  const rows = await get("workers");
  const columns = [
    ["Worker", (row) => row.worker],
    ["Queue", (row) => link(path`#/jobs?queue=${row.queue}&state=running`, row.queue)],
    ["Running", (row) => number(row.running), "number"],
    ["Last seen", (row) => when(row.last_seen_at), "number"],
  ];
  const none = empty("No consumer has had a job in the last hour. Any connection can be one:", "CALL scheduler.wait('{emails}');\nSELECT * FROM scheduler.claim('emails');");
  return [heading("Workers"), card(null, rows.length ? table(columns, rows, (row) => `${row.queue} ${row.worker}`) : none)];
}

export async function streams() {
  const rows = await get("streams");
  const columns = [
    ["Topic", (row) => row.topic],
    ["Consumer", (row) => row.consumer],
    ["Position", (row) => number(row.seq), "number"],
    ["Lag", (row) => number(row.lag), "number"],
  ];
  const sql = `SELECT scheduler.publish('orders', '{"id": 1}');\nSELECT * FROM scheduler.read_stream('orders', 'search');\nSELECT scheduler.save_position('orders', 'search', 1);`;
  const none = empty("No stream reader has saved a position yet:", sql);
  return [heading("Streams"), card(null, rows.length ? table(columns, rows, (row) => `${row.topic} ${row.consumer}`) : none)];
}
