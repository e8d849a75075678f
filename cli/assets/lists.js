// Workers and streams.
import { get, withQuery } from "./api.js";
import { h } from "./dom.js";
import { interval, number } from "./format.js";
import { badge, card, empty, heading, link, queueLink, table, when } from "./parts.js";

export async function workers() {
  const [rows, locks] = await Promise.all([get("workers"), get("locks")]);
  const columns = [
    ["Worker", (row) => row.worker, "lead"],
    ["Queue", (row) => queueLink(row.queue)],
    ["State", (row) => badge(row.running ? "running" : row.waiting ? "idle" : "away")],
    ["Running", (row) => (row.running ? link(withQuery("#/jobs", { queue: row.queue, state: "running", worker: row.worker }), number(row.running)) : "0"), "number"],
    ["Asleep", (row) => number(row.waiting), "number"],
    ["Last seen", (row) => when(row.last_seen_at), "number"],
  ];
  const none = empty("No consumer is waiting, or has had a job in the last hour. Any connection can be one:", "CALL scheduler.wait('{emails}');\nSELECT * FROM scheduler.claim('emails');");
  const lockColumns = [["Lock", (row) => row.name, "lead"], ["Held by", (row) => row.owner], ["Fence", (row) => row.fence, "number"], ["Lapses", (row) => when(row.expires_at), "number"]];
  return [
    heading("Workers"),
    card(null, rows.length ? table(columns, rows, (row) => JSON.stringify([row.queue, row.worker])) : none),
    locks.length > 0 && card("Named locks", table(lockColumns, locks, (row) => row.name)),
  ];
}

export async function streams() {
  const [topics, readers] = await Promise.all([get("topics"), get("streams")]);
  const topicColumns = [
    ["Topic", (row) => row.name, "lead"],
    ["Readers", (row) => (row.consumers ? number(row.consumers) : h("span", { class: "badge warning" }, "no reader"))],
    ["Kept for", (row) => interval(row.keep)],
    ["Events", (row) => number(row.events), "number"],
    ["Last position", (row) => number(row.last_seq), "number"],
  ];
  const readerColumns = [
    ["Consumer", (row) => row.consumer, "lead"],
    ["Topic", (row) => row.topic],
    ["Position", (row) => number(row.seq), "number"],
    ["Lag", (row) => number(row.lag), "number"],
  ];
  const sql = `SELECT scheduler.publish('orders', '{"id": 1}');\nSELECT * FROM scheduler.read_stream('orders', 'search');\nSELECT scheduler.save_position('orders', 'search', 1);`;
  return [
    heading("Streams"),
    card("Topics", topics.length ? table(topicColumns, topics, (row) => row.name) : empty("No topics yet. The first event creates one:", sql)),
    readers.length > 0 && card("Readers", table(readerColumns, readers, (row) => JSON.stringify([row.topic, row.consumer]))),
  ];
}
