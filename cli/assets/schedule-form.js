// Creating and editing a schedule.
import { get, path, request } from "./api.js";
import { h } from "./dom.js";
import { fromField } from "./format.js";
import { card, empty, field, heading, link, select, timeInput, toast } from "./parts.js";

const PRESETS = {
  "Every minute": "* * * * *",
  "Every 15 minutes": "*/15 * * * *",
  Hourly: "0 * * * *",
  "Nightly at 03:00": "0 3 * * *",
  "Weekdays at 09:00": "0 9 * * MON-FRI",
  Mondays: "0 9 * * MON",
  "First of the month": "0 0 1 * *",
  "Last of the month": "0 0 L * *",
  "After each run": "@after 5 minutes",
};
// These are sent as they were typed, so that the browser rounds no number in them.
const JSON_FIELDS = ["payload", "metadata", "flow"];
const CONVERSIONS = {
  starts_at: fromField,
  ends_at: fromField,
  tags: (text) => text.split(",").map((tag) => tag.trim()).filter(Boolean),
  run_immediately: () => true,
};

async function preview({ name, schedule, timezone, exclude, calendar, starts_at, ends_at }) {
  if (!schedule) return empty("Choose a preset, or type a cron pattern such as 0 9 * * MON-FRI or an interval such as every 5 minutes.");
  const after = new Date(starts_at) > new Date() ? new Date(new Date(starts_at) - 1).toISOString() : null;
  const answer = await get("preview", { name, schedule, timezone, exclude, calendar, after });
  // The browser may not know every zone that the server does.
  const format = (time, timeZone) => new Date(time).toLocaleString(undefined, { dateStyle: "full", timeStyle: "long", timeZone });
  const inZone = (time) => {
    try {
      return format(time, timezone || "UTC");
    } catch {
      return format(time, "UTC");
    }
  };
  const runs = answer.next_runs.filter((time) => !(new Date(time) > new Date(ends_at)));
  return [h("strong", {}, answer.english), h("ol", {}, runs.map((time) => h("li", {}, inZone(time))))];
}

function encode(key, text) {
  if (!JSON_FIELDS.includes(key)) return JSON.stringify(CONVERSIONS[key]?.(text) ?? text);
  try {
    JSON.parse(text);
    return text;
  } catch (error) {
    throw new Error(`The ${key} is not JSON: ${error.message}`, { cause: error });
  }
}

// An edit sends only what differs from the form's first values, so that other options stay as they are.
async function save(name, values, initial) {
  const changed = Object.keys(values).filter((key) => !name || values[key] !== initial[key]);
  const members = changed.filter((key) => values[key].trim()).map((key) => `"${key}": ${encode(key, values[key])}`);
  if (name) {
    const reset = changed.filter((key) => !values[key].trim());
    return request("PATCH", path`schedules/${name}`, `{${[...members, `"reset": ${JSON.stringify(reset)}`]}}`);
  }
  if (await get(path`schedules/${values.name}`).catch(() => null)) throw new Error(`A schedule named "${values.name}" already exists.`);
  return request("POST", "schedules", `{${members}}`);
}

function fields(old, calendars, choosePreset) {
  const input = (label, key, more) => field(label, h("input", { name: key, value: old[key], autocomplete: "off", spellcheck: "false", ...more }));
  const text = (label, key, placeholder) => input(label, key, { placeholder });
  const whole = (label, key, placeholder) => input(label, key, { type: "number", placeholder });
  const area = (label, key, placeholder) => {
    const value = (old[`${key}_text`] ?? old[key])?.replace(/^\{\s+\}$/, "{}");
    const rows = Math.min(12, Math.max(2, value?.split("\n").length ?? 0));
    return field(label, h("textarea", { name: key, rows, placeholder, spellcheck: "false" }, value), "wide");
  };
  const group = (title, ...content) => card(title, h("div", { class: "fields" }, content));
  const preset = ([label, expression]) => h("button", { type: "button", onclick: () => choosePreset(expression) }, label);
  return [
    group("Name and time",
      input("Name", "name", { required: true, readonly: Boolean(old.name) }),
      text("Description", "description"),
      input("Schedule", "schedule", { required: true }),
      input("Time zone", "timezone", { list: "zones" }),
      h("datalist", { id: "zones" }, Intl.supportedValuesOf("timeZone").map((value) => h("option", { value }))),
      h("div", { class: "bar presets wide", role: "group", "aria-label": "Presets" }, Object.entries(PRESETS).map(preset)),
    ),
    group("What it runs",
      text("Queue", "queue"),
      text("Tags", "tags", "billing, nightly"),
      area("Payload", "payload"),
      area("SQL command, if the server is to run the job", "command", "VACUUM orders"),
      text("Database of the command", "database", "this one"),
      area("Flow", "flow", '[{"name": "extract"}, {"name": "load", "after": ["extract"]}]'),
      area("Metadata", "metadata"),
    ),
    group("When it does not fire",
      text("Exclude", "exclude", "* * * * SAT,SUN"),
      field("Calendar of days off", select("calendar", [...new Set([...calendars, old.calendar].filter(Boolean))], old.calendar, "none")),
      field("Starts at, in your zone", timeInput("starts_at", old.starts_at)),
      field("Ends at, in your zone", timeInput("ends_at", old.ends_at)),
      whole("Most runs", "max_runs", "no limit"),
    ),
    group("Late and overlapping runs",
      field("Missed runs", select("catch_up", ["latest", "all", "none"], old.catch_up)),
      text("Grace", "grace", "such as 90 minutes"),
      field("Overlap", select("overlap", ["allow", "skip", "queue", "replace"], old.overlap, "default")),
      text("Jitter", "jitter", "such as 30 seconds"),
      text("Expect success every", "expect_success_every", "such as 25 hours"),
      field([h("input", { name: "run_immediately", type: "checkbox", checked: old.run_immediately }), "Also run once it is created"], null, "inline"),
    ),
    group("Each job",
      whole("Priority", "priority", "0"),
      whole("Most attempts", "max_attempts", "the queue's"),
      text("Timeout", "timeout", "the queue's"),
      text("Expires in", "expires_in", "never"),
      text("Group", "group_key", "none"),
      whole("Cost against limits", "cost", "1"),
      whole("Runs kept past retention", "keep_runs", "20"),
    ),
  ];
}

export async function scheduleForm(_, name) {
  const old = name ? await get(path`schedules/${name}`) : { timezone: "UTC", payload_text: "{}" };
  const calendars = (await get("calendars")).map((calendar) => calendar.name);
  if (old.command && old.queue === `sql:${old.owner}`) old.queue = null;
  old.tags = old.tags?.join(", ");
  const [output, problem] = [h("div", { "aria-live": "polite" }), h("p", { class: "problem", role: "alert", hidden: true })];
  const values = () => ({ run_immediately: "", ...Object.fromEntries(new FormData(form)) });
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
  const choosePreset = (expression) => {
    form.elements.schedule.value = expression;
    oninput();
  };
  const [first, ...others] = fields(old, calendars, choosePreset);
  const form = h("form", { class: "editor", oninput, onsubmit },
    first,
    h("aside", {}, card("Next runs", output)),
    others,
    h("div", { class: "bar submit" }, h("button", { class: "primary writes" }, "Save"), link("#/schedules", "Cancel", "button"), problem),
  );
  const initial = values();
  await oninput();
  return [heading(name ? `Edit ${name}` : "New schedule"), form];
}
