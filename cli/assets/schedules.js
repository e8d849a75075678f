// The list of schedules, and one schedule with its runs.
import { get, path, request, withQuery } from "./api.js";
import { h } from "./dom.js";
import { counted, exactly, fineDuration, interval, number, secondsBetween, withoutColours } from "./format.js";
import { PAGE_SIZE, action, badge, card, clip, empty, facts, field, form, heading, link, moment, nameFilter, pager, queueLink, refresh, table, texts, timeInput, toast, when } from "./parts.js";

const STEPS_SHOWN = 30;

const standing = (row) => badge(row.is_overdue ? "overdue" : row.is_late ? "late" : row.state);
const mark = ({ id, state, step }) => h("a", { class: `run ${state}`, href: path`#/jobs/${id}`, title: `${step ?? `Job ${id}`}: ${state}`, tabindex: -1, "data-key": id });

function successRate({ succeeded, failed }) {
  const finished = succeeded + failed;
  return finished > 0 && [`${Math.floor((100 * succeeded) / finished)}%`, h("small", {}, `of ${number(finished)}`)];
}

function controls({ name, state }) {
  const verb = state === "active" ? "Pause" : "Resume";
  const then = () => location.hash.startsWith("#/schedules/") && (location.hash = "#/schedules");
  return h("div", { class: "bar" },
    action("Run now", path`schedules/${name}/run`),
    state !== "finished" && action(verb, path`schedules/${name}/${verb.toLowerCase()}`),
    link(path`#/schedules/${name}/edit`, "Edit", "button writes"),
    action("Delete", path`schedules/${name}`, { method: "DELETE", question: `Delete the schedule "${name}"?`, then }),
  );
}

const timing = (row) => [row.english ?? h("span", { class: "problem" }, row.last_error), h("small", {}, `${row.schedule} · ${row.timezone}`)];

export async function schedules(query) {
  const rows = await get("schedules", { search: query.search, after: query.after, max_schedules: PAGE_SIZE });
  const columns = [
    ["Name", (row) => [link(path`#/schedules/${row.name}`, row.name), h("small", {}, row.description ?? row.queue ?? "flow")], "lead"],
    ["When", timing],
    ["State", standing],
    ["Next run", (row) => when(row.next_run_at)],
    ["Last runs", (row) => row.last_runs.toReversed().map(mark), "nowrap"],
    ["Success", successRate, "number"],
    ["", controls],
  ];
  const isFiltered = query.search || query.after;
  const none = isFiltered ? empty("No schedule matches.") : empty("No schedules yet. Create one here, or in SQL:", "SELECT scheduler.register('digest', '0 9 * * MON-FRI', 'emails');");
  return [
    heading("Schedules", nameFilter("#/schedules", query), link("#/schedules/", "New schedule", "button primary writes")),
    card(null, rows.length ? table(columns, rows, (row) => row.name) : none),
    pager("#/schedules", query, "after", rows.length === PAGE_SIZE && rows.at(-1).name),
  ];
}

function runTable(runs) {
  // A run leads to the step that failed, if one did.
  const telling = (run) => run.jobs.find((job) => job.state === "dead") ?? run;
  const steps = (run) => [run.jobs.slice(0, STEPS_SHOWN).map(mark), ` ${run.jobs.filter((job) => job.state === "completed").length} of ${run.jobs.length}`];
  const columns = [
    ["Run", (run) => link(path`#/jobs/${telling(run).id}`, exactly(run.scheduled_for ?? run.created_at)), "lead nowrap"],
    ["State", (run) => badge(run.state)],
    ["Trigger", (run) => run.trigger],
    runs.some((run) => run.jobs.length > 1) && ["Steps", steps, "nowrap"],
    ["Error", (run) => clip(withoutColours(run.error), "problem"), "fill"],
    ["Took", (run) => run.started_at && run.finished_at && fineDuration(secondsBetween(run.started_at, run.finished_at)), "number nowrap"],
    ["Finished", (run) => when(run.finished_at), "number"],
  ];
  return runs.length ? table(columns.filter(Boolean), runs, (run) => run.id) : empty("It has not run yet.");
}

function backfillForm(name) {
  const backfill = async ({ first_time, last_time, again }) => {
    if (!confirm(`Enqueue a run for each fire time from ${exactly(first_time)} to ${exactly(last_time)}?`)) return;
    const asking = request("POST", path`schedules/${name}/backfill`, { first_time, last_time, again: Boolean(again) });
    toast(await asking.then(({ runs }) => `Enqueued ${counted(runs.length, "run")}.`, (error) => error.message));
    refresh();
  };
  return h("details", { class: "writes backfill" },
    h("summary", {}, "Backfill a range of fire times"),
    form("bar", backfill,
      field("From", timeInput("first_time", null, { required: true })),
      field("To", timeInput("last_time", null, { required: true })),
      field([h("input", { name: "again", type: "checkbox" }), "Also those that completed"], null, "inline"),
      h("button", { class: "primary" }, "Backfill"),
    ),
  );
}

export async function schedule(_, name) {
  const [row, runs] = await Promise.all([get(path`schedules/${name}`), get(path`schedules/${name}/runs`)]);
  const details = facts({
    Description: row.description,
    When: timing(row),
    State: [standing(row), row.is_overdue && ` No run has succeeded for over ${interval(row.expect_success_every)}.`],
    "Next run": moment(row.next_run_at),
    "Last success": moment(row.last_success_at),
    Runs: ["succeeded", "failed", "missed", "skipped"].map((outcome) => `${number(row[outcome])} ${outcome}`).join(", "),
    "Takes on average": interval(row.avg_duration),
    Queue: row.queue && (row.runs > 0 ? queueLink(row.queue) : row.queue),
    Database: row.database,
    Group: row.group_key,
    Excludes: row.exclude,
    Calendar: row.calendar,
    "Missed runs": row.catch_up,
    Overlap: row.overlap,
    Owner: row.owner,
  });
  return [
    heading(name, controls(row)),
    h("div", { class: "columns" }, card("Details", details), texts({ Command: row.command, Flow: row.flow_text, Payload: !/^\{\s*\}$/.test(row.payload_text) && row.payload_text })),
    card("Runs", backfillForm(name), runTable(runs), runs.length > 0 && h("p", {}, link(withQuery("#/jobs", { schedule: name }), "All of its jobs"))),
  ];
}
