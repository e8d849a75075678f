import { get, path, request } from "./api.js";
import { h } from "./dom.js";
import { PAGE_SIZE, action, badge, card, empty, field, filters, heading, link, number, pager, select, table, toast, when } from "./parts.js";

function successRate({ succeeded, failed }) {
  const finished = succeeded + failed;
  return finished > 0 && [`${Math.floor((100 * succeeded) / finished)}%`, h("small", {}, `of ${number(finished)}`)];
}

function controls({ name, state }) {
  const verb = state === "active" ? "Pause" : "Resume";
  return h("div", { class: "bar" },
    action("Run now", path`schedules/${name}/run`),
    state !== "finished" && action(verb, path`schedules/${name}/${verb.toLowerCase()}`),
    link(path`#/schedules/${name}`, "Edit", "button writes"),
    action("Delete", path`schedules/${name}`, { method: "DELETE", question: `Delete the schedule "${name}"?` }),
  );
}

export async function schedules(query) {
  const rows = await get("schedules", { ...query, max_schedules: PAGE_SIZE });
  const run = ({ id, state }) => h("a", { class: `run ${state}`, href: path`#/jobs/${id}`, title: `Job ${id}: ${state}` });
  const columns = [
    ["Name", (row) => [link(path`#/jobs?schedule=${row.name}`, row.name), h("small", {}, row.description ?? row.queue ?? "flow")]],
    ["When", (row) => [row.english ?? h("span", { class: "problem" }, row.last_error), h("small", {}, `${row.schedule} · ${row.timezone}`)]],
    ["State", (row) => badge(row.state)],
    ["Next run", (row) => when(row.next_run_at)],
    ["Last runs", (row) => row.last_runs.toReversed().map(run), "runs"],
    ["Success", successRate, "number"],
    ["", controls],
  ];
  const isFiltered = query.search || query.after;
  const none = isFiltered ? empty("No schedule matches.") : empty("No schedules yet. Create one here, or in SQL:", "SELECT scheduler.register('digest', '0 9 * * MON-FRI', 'emails');");
  return [
    heading("Schedules", link("#/schedules/", "New schedule", "button primary writes")),
    filters("#/schedules", field("Name contains", h("input", { name: "search", value: query.search }))),
    card(null, rows.length ? table(columns, rows, (row) => row.name) : none),
    pager("#/schedules", query, "after", rows.length === PAGE_SIZE && rows.at(-1).name),
  ];
}

async function preview(values) {
  const { schedule, timezone, exclude } = values;
  if (!schedule) return empty("Type a cron pattern such as 0 9 * * MON-FRI, or an interval such as every 5 minutes.");
  const answer = await get("preview", { schedule, timezone, exclude });
  // The browser may not know every zone that the server does.
  const format = (time, timeZone) => new Date(time).toLocaleString(undefined, { dateStyle: "full", timeStyle: "long", timeZone });
  const inZone = (time) => {
    try {
      return format(time, timezone || "UTC");
    } catch {
      return format(time, "UTC");
    }
  };
  return [h("strong", {}, answer.english), h("ol", {}, answer.next_runs.map((time) => h("li", {}, inZone(time))))];
}

// Sends only what differs from the form's first values, so that other options stay as they are.
async function save(name, values, initial) {
  const { payload, ...changed } = Object.fromEntries(Object.entries(values).filter(([key, value]) => !name || value !== initial[key]));
  const given = Object.fromEntries(Object.entries(changed).filter(([, value]) => value));
  if (name) given.reset = Object.keys(changed).filter((key) => !changed[key]);
  try {
    JSON.parse(payload || "{}");
  } catch (error) {
    throw new Error(`The payload is not JSON: ${error.message}`, { cause: error });
  }
  const body = payload === undefined ? given : `{"payload": ${payload || "{}"}, ${JSON.stringify(given).slice(1)}`;
  if (name) return request("PATCH", path`schedules/${name}`, body);
  if (await get(path`schedules/${values.name}`).catch(() => null)) throw new Error(`A schedule named "${values.name}" already exists.`);
  return request("POST", "schedules", body);
}

export async function scheduleForm(_, name) {
  const old = name ? await get(path`schedules/${name}`) : { timezone: "UTC", payload_text: "{}" };
  if (old.command && old.queue === `sql:${old.owner}`) old.queue = null;
  const input = (key, more) => h("input", { name: key, value: old[key], autocomplete: "off", spellcheck: "false", ...more });
  const [output, problem] = [h("div", { "aria-live": "polite" }), h("p", { class: "problem wide", role: "alert", hidden: true })];
  const values = () => Object.fromEntries(new FormData(form));
  let newestPreview = 0;
  const oninput = async () => {
    const turn = ++newestPreview;
    const nodes = await preview(values()).catch((error) => [h("p", { class: "problem" }, error.message)]);
    if (turn === newestPreview) output.replaceChildren(...nodes.filter(Boolean));
  };
  const onsubmit = async (event) => {
    event.preventDefault();
    try {
      await save(name, values(), initial);
      toast("Saved.");
      location.hash = "#/schedules";
    } catch (error) {
      Object.assign(problem, { textContent: error.message, hidden: false });
    }
  };
  const form = h("form", { class: "fields", oninput, onsubmit },
    field("Name", input("name", { required: true, readonly: Boolean(name) })),
    field("Description", input("description")),
    field("Schedule", input("schedule", { required: true })),
    field("Time zone", input("timezone", { list: "zones" })),
    h("datalist", { id: "zones" }, Intl.supportedValuesOf("timeZone").map((value) => h("option", { value }))),
    field("Queue", input("queue")),
    field("Exclude", input("exclude", { placeholder: "* * * * SAT,SUN" })),
    field("Missed runs", select("catch_up", ["latest", "all", "none"], old.catch_up)),
    field("Overlap", select("overlap", ["allow", "skip", "queue", "replace"], old.overlap, "default")),
    field("Payload", h("textarea", { name: "payload", rows: 3 }, old.payload_text?.replace(/^\{\s+\}$/, "{}")), "wide"),
    field("SQL command, if the server is to run the job", h("textarea", { name: "command", rows: 3 }, old.command), "wide"),
    problem,
    h("div", { class: "bar wide" }, h("button", { class: "primary writes" }, "Save"), link("#/schedules", "Cancel", "button")),
  );
  const initial = values();
  await oninput();
  return [heading(name ? `Edit ${name}` : "New schedule"), h("div", { class: "columns" }, card(null, form), card("Next runs", output))];
}
