// One job.
import { get, path, withQuery } from "./api.js";
import { actOn, verbsFor } from "./bulk.js";
import { h, svg } from "./dom.js";
import { counted, exactly, fineDuration, secondsBetween, withoutColours } from "./format.js";
import { badge, card, change, facts, field, form, heading, link, moment, queueLink, texts, timeInput, when } from "./parts.js";

const ERRORS_SHOWN = 25;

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
  const reschedule = (values) => change("POST", path`jobs/${job.id}/reschedule`, values);
  return h("section", { class: "writes", "data-key": "reschedule" },
    form("bar", ({ run_at, priority }) => reschedule({ run_at, priority: priority || null }),
      field("Run at", timeInput("run_at")),
      field("Priority", h("input", { name: "priority", type: "number", value: job.priority })),
      h("button", {}, "Reschedule"),
      job.state === "scheduled" && h("button", { type: "button", onclick: () => reschedule({ run_at: "now" }) }, "Run now"),
    ),
  );
}

function signalForm(job) {
  const [, awaited] = /^signal (.*?)(?: or batch \d+)?(?: or the time [^a-z]*)?$/s.exec(job.waiting_for) ?? [];
  // The payload is sent as it was typed, so that the browser rounds no number in it.
  const send = ({ name, payload }) => change("POST", path`jobs/${job.id}/signal`, `{"name": ${JSON.stringify(name)}, "payload": ${payload.trim() || "{}"}}`);
  return awaited !== undefined && h("section", { class: "writes", "data-key": "signal" },
    form("bar", send,
      field("Signal", h("input", { name: "name", value: awaited, required: true })),
      field("Its payload, as JSON", h("input", { name: "payload", placeholder: "{}", autocomplete: "off" }), "grow"),
      h("button", { class: "primary" }, "Send signal"),
    ),
  );
}

// Lines are not wrapped, so that frames and carets stay under each other. The indented ones are frames.
function traceback(error) {
  const lines = withoutColours(error).trimEnd().split(/\r?\n/);
  if (lines.length === 1) return h("pre", {}, h("b", {}, lines[0]));
  return h("pre", { class: "trace", tabindex: 0 }, lines.map((line) => (/^(\s|Traceback |$)/.test(line) ? `${line}\n` : h("b", {}, `${line}\n`))));
}

function errors(rows) {
  const attempt = (row, place) => h("details", { open: place === 0, "data-key": row.failed_at },
    h("summary", {}, `Attempt ${row.attempt} failed `, when(row.failed_at), row.worker && ` on ${row.worker}`),
    traceback(row.error),
  );
  const rest = rows.length - ERRORS_SHOWN;
  return card("Errors", h("div", { class: "stack" }, rows.toReversed().slice(0, ERRORS_SHOWN).map(attempt)), rest > 0 && h("small", {}, `${counted(rest, "earlier error")} not shown.`));
}

function details(job) {
  const others = (name, value) => value && link(withQuery("#/jobs", { [name]: value }), value);
  const hasRun = job.started_at && (job.finished_at || job.state === "running");
  return facts({
    State: badge(job.state),
    "Waits for": job.waiting_for,
    Queue: queueLink(job.queue),
    Schedule: job.schedule && [link(path`#/schedules/${job.schedule}`, job.schedule), job.step && ` · ${job.step}`],
    Trigger: job.trigger,
    "Fire time": job.scheduled_for && exactly(job.scheduled_for),
    Batch: others("batch", job.batch),
    Group: others("group_key", job.group_key),
    Cost: job.cost > 1 && job.cost,
    Attempt: `${job.attempt} of ${job.max_attempts}`,
    Progress: job.progress !== null && [h("progress", { value: job.progress }), ` ${Math.round(100 * job.progress)}%`],
    Message: job.message,
    Reason: job.errors.length === 0 && job.last_error,
    Priority: job.priority,
    Created: moment(job.created_at),
    Due: moment(job.run_at),
    Expires: moment(job.expires_at),
    Started: moment(job.started_at),
    Finished: moment(job.finished_at),
    "Run time": hasRun && fineDuration(secondsBetween(job.started_at, job.finished_at)),
    "Lease ends": moment(job.lease_until),
    Worker: others("worker", job.worker),
    "Runs as": job.run_as,
    Database: job.database,
    "Unique key": others("key", job.unique_key),
    "Serial key": others("key", job.serial_key),
    Tags: job.tags?.map((tag, place) => [place > 0 && ", ", others("tag", tag)]),
  });
}

export async function job(_, id) {
  const [job, steps] = await Promise.all([get(path`jobs/${id}`), get(path`jobs/${id}/flow`)]);
  const { payload, result, inputs, checkpoint, metadata } = job.pretty;
  return [
    heading(`Job ${job.id}`, verbsFor(job.state).map((verb) => actOn(verb, job))),
    signalForm(job),
    h("div", { class: "columns" },
      card("Details", details(job)),
      texts({ Command: job.command, Payload: payload, Result: result, Inputs: inputs, Checkpoint: checkpoint, Metadata: metadata }),
    ),
    job.errors.length > 0 && errors(job.errors),
    steps.length > 1 && card(steps.length < 200 ? "Flow" : "Flow (the nearest 200 jobs)", flowGraph(steps, job.id)),
    ["scheduled", "blocked", "ready"].includes(job.state) && rescheduleForm(job),
  ];
}
