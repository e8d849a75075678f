import { get, path } from "./api.js";
import { h, svg } from "./dom.js";
import { PAGE_SIZE, action, badge, card, change, clip, empty, field, filters, heading, jobLink, link, pager, refresh, select, table, when } from "./parts.js";

const STATES = ["scheduled", "blocked", "ready", "running", "completed", "dead", "cancelled", "expired", "skipped"];
const selected = new Set();
addEventListener("hashchange", () => selected.clear());

export async function jobs(query) {
  const rows = await get("jobs", { ...query, max_jobs: PAGE_SIZE });
  const text = (label, name) => field(label, h("input", { name, value: query[name] }));
  const columns = [
    ["Job", (job) => jobLink(job.id)],
    ["Queue", (job) => [job.queue, job.schedule && h("small", {}, `by ${job.schedule}`)]],
    ["State", (job) => badge(job.state)],
    ["Payload", (job) => clip(job.summary)],
    ["Tags", (job) => job.tags?.join(", ")],
    ["Attempt", (job) => `${job.attempt} of ${job.max_attempts}`, "number"],
    ["Due", (job) => when(job.run_at), "number"],
    ["Finished", (job) => when(job.finished_at), "number"],
  ];
  const none = Object.keys(query).length ? empty("No job matches.") : empty("No jobs yet. Add one:", `SELECT scheduler.enqueue('emails', '{"to": "ann@example.com"}');`);
  return [
    heading("Jobs"),
    filters("#/jobs", text("Queue", "queue"), field("State", select("state", STATES, query.state, "any")), text("Schedule", "schedule"), text("Tag", "tag")),
    card(null, rows.length ? table(columns, rows, (job) => job.id) : none),
    pager("#/jobs", query, "before", rows.length === PAGE_SIZE && rows.at(-1).id),
  ];
}

// Each job stands one column after its latest parent. Parents have lower ids, so they come first.
function flowGraph(steps, current) {
  const [placed, heights] = [new Map(), []];
  for (const step of steps) {
    const parents = (step.depends_on ?? []).map((id) => placed.get(id)).filter(Boolean);
    const column = Math.max(-1, ...parents.map((parent) => parent.column)) + 1;
    heights[column] = (heights[column] ?? 0) + 1;
    placed.set(step.id, { ...step, parents, column, x: 3 + column * 190, y: heights[column] * 62 - 59 });
  }
  const nodes = [...placed.values()];
  const edge = (from, to) => svg("path", { d: `M${from.x + 140} ${from.y + 23}C${from.x + 170} ${from.y + 23} ${to.x - 30} ${to.y + 23} ${to.x} ${to.y + 23}` });
  const box = (node) => svg("a", { href: path`#/jobs/${node.id}`, class: `${node.state} ${node.id === current ? "current" : ""}` },
    svg("title", {}, node.step ?? node.queue),
    svg("rect", { x: node.x, y: node.y, width: 140, height: 46, rx: 8 }),
    svg("text", { x: node.x + 10, y: node.y + 19, class: "name" }, (node.step ?? node.queue).replace(/^(.{15}).{2,}$/su, "$1…")),
    svg("text", { x: node.x + 10, y: node.y + 36 }, `${node.id} · ${node.state}`),
  );
  return h("div", { class: "scroll" }, svg("svg", { class: "flow", width: heights.length * 190 - 44, height: Math.max(...heights) * 62 - 10 },
    nodes.map((node) => node.parents.map((parent) => edge(parent, node))),
    nodes.map(box),
  ));
}

function rescheduleForm(job) {
  const onsubmit = (event) => {
    event.preventDefault();
    const { run_at, priority } = Object.fromEntries(new FormData(event.target));
    change("POST", path`jobs/${job.id}/reschedule`, { run_at: run_at ? new Date(run_at) : null, priority: priority || null });
  };
  return h("form", { class: "bar writes", onsubmit },
    field("Run at", h("input", { name: "run_at", type: "datetime-local" })),
    field("Priority", h("input", { name: "priority", type: "number", value: job.priority })),
    h("button", {}, "Reschedule"),
  );
}

export async function job(_, id) {
  const [job, steps] = await Promise.all([get(path`jobs/${id}`), get(path`jobs/${id}/flow`)]);
  const moment = (time) => time && [new Date(time).toLocaleString(), " (", when(time), ")"];
  const facts = {
    State: badge(job.state),
    Queue: link(path`#/jobs?queue=${job.queue}`, job.queue),
    Schedule: job.schedule && link(path`#/jobs?schedule=${job.schedule}`, job.schedule),
    Attempt: `${job.attempt} of ${job.max_attempts}`,
    Progress: job.progress !== null && [h("progress", { value: job.progress }), ` ${Math.round(100 * job.progress)}%`],
    Message: job.message,
    Reason: job.state === "skipped" && job.last_error,
    Priority: String(job.priority),
    Created: moment(job.created_at),
    Due: moment(job.run_at),
    Started: moment(job.started_at),
    Finished: moment(job.finished_at),
    Worker: job.worker,
    "Runs as": job.run_as,
    "Unique key": job.unique_key,
    "Serial key": job.serial_key,
    Tags: job.tags?.join(", "),
  };
  const { payload, result, inputs, checkpoint, metadata } = job.pretty;
  const texts = { Command: job.command, Payload: payload, Result: result, Inputs: inputs, Checkpoint: checkpoint, Metadata: metadata };
  const present = (object) => Object.entries(object).filter(([, value]) => value);
  const errors = [["Attempt", (row) => row.attempt], ["Failed", (row) => when(row.failed_at)], ["Worker", (row) => row.worker], ["Error", (row) => h("pre", {}, row.error)]];
  return [
    heading(`Job ${job.id}`,
      ["dead", "cancelled", "expired"].includes(job.state) && action("Redrive", path`jobs/${id}/redrive`),
      !job.finished_at && action("Cancel", path`jobs/${id}/cancel`),
    ),
    h("div", { class: "columns" },
      card("Details", h("dl", {}, present(facts).map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]))),
      h("section", { class: "fields" }, present(texts).map(([name, text]) => h("div", { class: "wide" }, h("h2", {}, name), h("pre", {}, text)))),
    ),
    STATES.slice(0, 3).includes(job.state) && rescheduleForm(job),
    steps.length > 1 && card(steps.length < 200 ? "Flow" : "Flow (the nearest 200 jobs)", flowGraph(steps, job.id)),
    job.errors.length > 0 && card("Errors", table(errors, job.errors, (row) => row.failed_at)),
  ];
}

export async function deadLetters(query) {
  const rows = await get("dead_letters", { ...query, max_jobs: PAGE_SIZE });
  const onPage = rows.map((job) => job.id);
  const ids = onPage.filter((id) => selected.has(id));
  const checkbox = (label, covered) => h("input", {
    type: "checkbox", class: "writes", "aria-label": label, checked: covered.every((id) => selected.has(id)),
    onchange: ({ target }) => {
      covered.forEach((id) => (target.checked ? selected.add(id) : selected.delete(id)));
      refresh();
    },
  });
  const buttons = (which, body, disabled) => [
    action(`Redrive${which}`, "dead_letters/redrive", { body, disabled }),
    action(`Purge${which}`, "dead_letters/purge", { body, disabled, question: `Delete${which || " this dead letter"} for good?` }),
  ];
  const columns = [
    ["Job", (job) => [checkbox(`Select job ${job.id}`, [job.id]), " ", jobLink(job.id)], "runs"],
    ["Queue", (job) => link(path`#/dead?queue=${job.queue}`, job.queue)],
    ["Error", (job) => clip(job.last_error)],
    ["Payload", (job) => clip(job.summary)],
    ["Died", (job) => when(job.finished_at)],
    ["", (job) => h("div", { class: "bar" }, buttons("", { ids: [job.id] }))],
  ];
  const bulk = h("div", { class: "bar writes" },
    checkbox("Select all on this page", onPage),
    buttons(` ${ids.length} selected`, { ids }, ids.length === 0),
    query.queue && buttons(" all in this queue", { queue: query.queue }),
  );
  const none = empty("No dead letters. A job becomes one when its last attempt fails:", "SELECT * FROM scheduler.dead_letters;");
  return [
    heading("Dead letters"),
    filters("#/dead", field("Queue", h("input", { name: "queue", value: query.queue }))),
    rows.length > 0 && bulk,
    card(null, rows.length ? table(columns, rows, (job) => job.id) : none),
    pager("#/dead", query, "before", rows.length === PAGE_SIZE && rows.at(-1).id),
  ];
}
