// The lists of jobs: all, retrying and dead. Their filter is in the address.
import { get, path, withQuery } from "./api.js";
import { actOn, actOnAll, bulkBar, checkbox } from "./bulk.js";
import { h } from "./dom.js";
import { capitalized, counted, number, withoutColours } from "./format.js";
import { badge, card, clip, empty, field, form, heading, jobLink, link, pager, queueLink, refresh, select, table, tabs, timeInput, when } from "./parts.js";
import { forgetSearch, search } from "./search.js";

const STATES = ["scheduled", "blocked", "ready", "running", "retrying", "suspended", "completed", "dead", "cancelled", "expired", "skipped"];
const TEXTS = { id: "Job id", payload: "Payload contains JSON", error: "Error contains", key: "Unique or serial key", tag: "Tag", schedule: "Schedule", group_key: "Group", batch: "Batch", worker: "Worker" };
const TIMES = ["created_after", "created_before", "finished_after", "finished_before"];
const CAUSES_SHOWN = 10;

function filterForm(page, query, hasState) {
  const input = (name, more) => h("input", { name, value: query[name], autocomplete: "off", spellcheck: "false", ...more });
  const submit = (values) => {
    const hash = withQuery(page, { ...values, cause: query.cause });
    if (hash !== location.hash) return (location.hash = hash);
    forgetSearch();
    refresh();
  };
  return form("stack", submit,
    h("div", { class: "bar filters" },
      field("Search", input("text", { type: "search", placeholder: "An id, or any text in a payload, error, key or tag" }), "grow"),
      field("Queue", input("queue")),
      hasState && field("State", select("state", STATES, query.state, "any")),
      h("button", { class: "primary" }, "Filter"),
      Object.keys(query).length > 0 && link(page, "Clear", "button"),
    ),
    h("details", { open: [...Object.keys(TEXTS), ...TIMES].some((name) => query[name]) },
      h("summary", {}, "More filters"),
      h("div", { class: "fields" },
        TIMES.map((name) => field(capitalized(name), timeInput(name, query[name]))),
        Object.entries(TEXTS).map(([name, label]) => field(label, input(name, { placeholder: name === "payload" && '{"order": 4711}' }))),
      ),
    ),
  );
}

const origin = (job) => job.schedule && h("small", {}, [job.schedule, job.step].filter(Boolean).join(" · "));
const views = (page) => tabs(...[["All", "#/jobs"], ["Retrying", "#/retrying"], ["Suspended", "#/suspended"]].map(([name, href]) => [name, href, href === page]));

function remark(job) {
  if (job.waiting_for) return clip(`waits for ${job.waiting_for}`, "quiet");
  return job.state !== "completed" && clip(withoutColours(job.headline), job.attempt > 0 ? "problem" : "quiet");
}

function controls(job) {
  if (job.state === "dead") return [actOn("redrive", job), actOn("purge", job)];
  return job.waiting_for?.startsWith("signal ") && link(path`#/jobs/${job.id}`, "Signal…", "button writes");
}

const COLUMNS = {
  Job: [(job) => [checkbox(`Select job ${job.id}`, [job]), jobLink(job.id)], "lead nowrap"],
  Queue: [(job) => [queueLink(job.queue), origin(job)]],
  State: [(job) => badge(job.attempt > 0 && job.last_error && ["scheduled", "ready"].includes(job.state) ? "retrying" : job.state)],
  Payload: [(job) => [clip(job.summary), remark(job)], "fill"],
  Attempt: [(job) => `${job.attempt} of ${job.max_attempts}`, "number nowrap"],
  Due: [(job) => when(job.run_at), "number"],
  "Next attempt": [(job) => when(job.run_at), "number"],
  Finished: [(job) => when(job.finished_at), "number"],
  Died: [(job) => when(job.finished_at), "number"],
  Started: [(job) => when(job.started_at), "number"],
  "": [(job) => h("div", { class: "bar" }, controls(job))],
};

function progress({ isLong, isSearching, problem, next }) {
  if (problem) return h("p", { class: "problem", role: "alert" }, problem);
  const words = isSearching ? `Searching, now at job ${number(next)}…` : "This search read many jobs, so it is not kept up to date. Filter runs it again.";
  return isLong && h("p", { class: "quiet", role: "status" }, words);
}

// A number in the search field may be a job's id.
async function jobWithId(text) {
  const { jobs: [job] } = /^\s*\d{1,15}\s*$/.test(text ?? "") ? await get("search", { id: text }) : { jobs: [] };
  return job && h("p", {}, link(path`#/jobs/${job.id}`, `Job ${job.id}`), ` is in ${job.queue} `, badge(job.state));
}

async function list(page, query, state, titles, none) {
  const filter = { ...query, state: state ?? query.state };
  const failure = (error) => ({ jobs: [], problem: error.message });
  const [found, named] = await Promise.all([search(filter).catch(failure), jobWithId(query.text)]);
  const columns = titles.map((title) => [title, ...COLUMNS[title]]);
  const nothing = !found.isSearching && !found.problem && (Object.keys(query).length ? empty(named ? "No other job matches." : "No job matches.") : none);
  return [
    h("section", { "data-key": "jobs" },
      h("div", {}, named, query.cause && h("p", {}, "With the error ", h("code", { class: "problem" }, query.cause), " ", link(withQuery(page, { ...query, cause: null, before: null }), "Show all"))),
      found.jobs.length ? [bulkBar(filter, found.jobs), table(columns, found.jobs, (job) => job.id)] : nothing,
      progress(found),
    ),
    pager(page, query, "before", !found.isSearching && found.next),
  ];
}

export async function jobs(query) {
  const none = empty("No jobs yet. Add one:", `SELECT scheduler.enqueue('emails', '{"to": "ann@example.com"}');`);
  const titles = ["Job", "Queue", "State", "Payload", "Attempt", "Due", "Finished"];
  return [heading("Jobs", views("#/jobs")), filterForm("#/jobs", query, true), await list("#/jobs", query, null, titles, none)];
}

export async function suspended(query) {
  const none = empty("No job is suspended. A consumer can put one to sleep until a signal comes:", "SELECT scheduler.suspend(:id, :token, signal => 'approved');");
  const rows = await list("#/suspended", query, "suspended", ["Job", "Queue", "Payload", "Started", ""], none);
  return [heading("Suspended", views("#/suspended")), filterForm("#/suspended", query, false), rows];
}

async function causes(page, query, state, verb) {
  if (query.cause || query.before) return null;
  const { causes, next } = await get("search/causes", { ...query, state }).catch(() => ({ causes: [] }));
  const sample = counted(causes.reduce((sum, row) => sum + row.jobs, 0), "job");
  const columns = [
    ["Error", ({ cause }) => (cause ? link(withQuery(page, { ...query, cause }), clip(withoutColours(cause))) : "none given"), "lead fill"],
    ["Queues", (row) => row.queues.slice(0, 3).join(", ") + (row.queues.length > 3 ? ", …" : ""), "nowrap"],
    ["Jobs", (row) => number(row.jobs), "number"],
    state === "dead" && ["Last", (row) => when(row.last_at), "number"],
    ["", ({ cause }) => cause && h("div", { class: "bar" }, actOnAll(verb, { ...query, state, cause }, " these"))],
  ];
  const notes = [next && `Among the newest ${sample}.`, causes.length > CAUSES_SHOWN && `${counted(causes.length - CAUSES_SHOWN, "rarer error")} not shown.`];
  return causes.length > 0 && card("By error",
    table(columns.filter(Boolean), causes.slice(0, CAUSES_SHOWN), (row) => row.cause),
    h("small", {}, notes.filter(Boolean).join(" ")),
  );
}

async function failures(title, page, query, { state, verb, titles, none }) {
  const [groups, rows] = await Promise.all([causes(page, query, state, verb), list(page, query, state, ["Job", "Queue", "Payload", "Attempt", ...titles], none)]);
  return [heading(title, state !== "dead" && views(page)), filterForm(page, query, false), groups, rows];
}

export function retrying(query) {
  const none = empty("No job is waiting for another attempt.");
  return failures("Retrying", "#/retrying", query, { state: "retrying", verb: "cancel", titles: ["Next attempt"], none });
}

export function deadLetters(query) {
  const none = empty("No dead letters. A job becomes one when its last attempt fails:", "SELECT * FROM scheduler.dead_letters;");
  return failures("Dead letters", "#/dead", query, { state: "dead", verb: "redrive", titles: ["Died", ""], none });
}
