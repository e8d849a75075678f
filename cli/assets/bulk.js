// Cancelling, redriving and purging the selected jobs, or all that match.
import { get, request } from "./api.js";
import { h } from "./dom.js";
import { capitalized, counted, number } from "./format.js";
import { refresh, toast } from "./parts.js";
import { forgetSearch } from "./search.js";

const AT_ONCE = 500;
const STATES = {
  cancel: ["scheduled", "blocked", "ready", "running", "retrying", "suspended"],
  redrive: ["dead", "cancelled", "expired", "skipped"],
  purge: ["completed", "dead", "cancelled", "expired", "skipped"],
};
const DONE = { cancel: "Cancelled", redrive: "Redrove", purge: "Purged" };
// Each selected job's state, by its id.
const selected = new Map();
let work = null;
let redraw;
addEventListener("hashchange", () => selected.clear());

export const verbsFor = (state) => Object.keys(STATES).filter((verb) => STATES[verb].includes(state));

function report(message) {
  if (work.isStopped) throw new Error("Stopped.");
  work.button ??= h("button", { type: "button", onclick: () => (work.isStopped = true) }, "Stop");
  const [text, button] = document.getElementById("toast").childNodes;
  if (button === work.button) text.data = message;
  else toast(message, work.button);
  document.getElementById("toast").hidden = false;
}

async function allMatching(verb, filter) {
  const ids = [];
  for (let before; before !== null; ) {
    report(`Counting: ${counted(ids.length, "job")} so far…`);
    const page = await get("search/ids", { ...filter, can: verb, before, max_jobs: 10_000 });
    ids.push(...page.ids);
    before = page.next;
  }
  return ids;
}

// `choose` gives the ids. Jobs that match only later are left alone.
async function perform(verb, choose, isSingle) {
  if (work) return;
  work = { count: 0, refused: [] };
  let ending = "";
  try {
    const ids = (await choose()).sort((a, b) => (verb === "cancel" ? b - a : a - b));
    const question = `${capitalized(verb)} ${counted(ids.length, "job")}?${verb === "purge" ? " That cannot be undone." : ""}`;
    if (ids.length > 0 && (!isSingle || verb === "purge") && !confirm(question)) throw new Error("Stopped.");
    for (let start = 0; start < ids.length; start += AT_ONCE) {
      report(`${DONE[verb]} ${number(work.count)} of ${counted(ids.length, "job")}…`);
      const { count, refused } = await request("POST", `bulk/${verb}`, { ids: ids.slice(start, start + AT_ONCE) });
      work.count += count;
      work.refused.push(...refused);
    }
    selected.clear();
  } catch (error) {
    ending = error.message;
  }
  const [first] = work.refused;
  toast(`${DONE[verb]} ${counted(work.count, "job")}. `, first ? `${number(work.refused.length)} refused, such as job ${first.id}: ${first.error} ` : "", ending);
  work = null;
  forgetSearch();
  refresh();
}

function button(verb, label, choose, { disabled, isSingle } = {}) {
  const onclick = () => perform(verb, choose, isSingle);
  return h("button", { type: "button", class: verb === "purge" ? "writes danger" : "writes", "data-key": `${verb} ${label.includes("all")}`, onclick, disabled }, capitalized(verb), label);
}

export const actOn = (verb, job) => button(verb, "", () => [job.id], { isSingle: true });
export const actOnAll = (verb, filter, label = " all that match") => button(verb, label, () => allMatching(verb, filter));

export function checkbox(label, jobs) {
  const onchange = ({ target }) => {
    jobs.forEach((job) => (target.checked ? selected.set(job.id, job.state) : selected.delete(job.id)));
    // "All on this page" changes many boxes, which share one refresh.
    clearTimeout(redraw);
    redraw = setTimeout(() => refresh(false));
  };
  return h("input", { type: "checkbox", class: "writes", "aria-label": label, checked: jobs.every((job) => selected.has(job.id)), onchange });
}

// The rows on the screen may be older than `jobs`, so "all on this page" goes by their own boxes.
function selectAll(jobs) {
  const box = checkbox("Select all on this page", jobs);
  box.onchange = ({ target }) => {
    const [isWanted, boxes] = [target.checked, [...target.closest("section").querySelectorAll("tbody [type=checkbox]")]];
    boxes.filter((each) => each.checked !== isWanted).forEach((each) => each.click());
  };
  return box;
}

export function bulkBar(filter, jobs) {
  const verbs = filter.state ? verbsFor(filter.state) : Object.keys(STATES);
  const onSelected = (verb) => {
    const ids = [...selected].filter(([, state]) => STATES[verb].includes(state)).map(([id]) => id);
    return button(verb, ` ${number(ids.length)} selected`, () => ids, { disabled: ids.length === 0 });
  };
  return h("div", { class: "bar bulk writes" },
    h("label", { class: "inline" }, selectAll(jobs), "All on this page"),
    verbs.map((verb) => (selected.size > 0 ? onSelected(verb) : actOnAll(verb, filter))),
  );
}
