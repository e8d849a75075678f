// Routing, and keeping the current page up to date.
import { get } from "./api.js";
import { batches } from "./batches.js";
import { h, isShown, patch } from "./dom.js";
import { relative } from "./format.js";
import { job } from "./job.js";
import { deadLetters, jobs, retrying, suspended } from "./jobs.js";
import { listenForKeys } from "./keys.js";
import { streams, workers } from "./lists.js";
import { overview } from "./overview.js";
import { card, heading } from "./parts.js";
import { queue, queues } from "./queues.js";
import { scheduleForm } from "./schedule-form.js";
import { schedule, schedules } from "./schedules.js";
import { patchSteadily } from "./steady.js";

// A page takes the query and the name in its address, and gives nodes.
const PAGES = { "": overview, jobs, retrying, suspended, dead: deadLetters, schedules, queues, batches, workers, streams };
const DETAILS = { jobs: job, queues: queue, schedules: schedule };
const main = document.querySelector("main");
let newestRender = 0;
let restsUntil = 0;
let shown = null;

function pageAt(section, detail, verb) {
  if (section === "schedules" && (detail === "" || verb === "edit")) return scheduleForm;
  const pages = detail === undefined ? PAGES : DETAILS;
  return Object.hasOwn(pages, section) ? pages[section] : overview;
}

async function render({ isAsked }) {
  const [hash, turn, started] = [location.hash, ++newestRender, performance.now()];
  const [route, ...search] = hash.slice(2).split("?");
  const [section, detail, verb] = route.split("/");
  const page = pageAt(section, detail, verb);
  // A form is drawn once: it belongs to whoever is typing.
  if (page === scheduleForm && shown === hash) return;
  restsUntil = Infinity;
  const draw = async () => page(Object.fromEntries(new URLSearchParams(search.join("?"))), decodeURIComponent(detail ?? ""));
  const failure = (error) => [heading("Error"), card(null, h("p", { class: "problem", role: "alert" }, error.message))];
  const nodes = (await draw().catch(failure)).flat().filter(isShown);
  if (turn !== newestRender) return;
  // A slow page is asked for less often, to spare the database.
  restsUntil = performance.now() + 4 * (performance.now() - started);
  if (shown === hash) (isAsked ? patch : patchSteadily)(main, nodes);
  else open(nodes, shown?.split("?")[0] === hash.split("?")[0]);
  shown = hash;
  document.title = `${main.querySelector("h1").textContent} · pg_scheduler`;
  const current = [retrying, suspended].includes(page) ? "#/jobs" : `#/${section}`;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === current ? "page" : null;
}

// Where only the query has changed, the keyboard stays in the field that changed it.
function open(nodes, isSamePage) {
  const field = isSamePage && document.activeElement.name;
  main.replaceChildren(...nodes);
  if (shown !== null) ((field && main.querySelector(`[name="${field}"]`)) || main).focus({ preventScroll: true });
  scrollTo(0, 0);
}

function showConnection(problem) {
  const word = problem ? "offline" : "live";
  const badge = document.getElementById("live");
  if (badge.textContent !== word) Object.assign(badge, { textContent: word, className: `badge ${word}` });
  Object.assign(document.getElementById("outage"), { textContent: problem ?? "", hidden: !problem });
}

const root = document.documentElement;
root.dataset.theme = localStorage.getItem("theme") ?? "";
document.getElementById("theme").onclick = () => {
  const isDark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem("theme", (root.dataset.theme = isDark ? "light" : "dark"));
};
document.getElementById("skip").onclick = () => main.focus();

const events = new EventSource("api/events");
events.onerror = () => showConnection("The dashboard's server does not answer.");
events.onmessage = (event) => {
  const problem = JSON.parse(event.data)?.error;
  showConnection(problem);
  if (!problem && !document.hidden && performance.now() > restsUntil) render({ isAsked: false });
};
setInterval(() => {
  for (const time of document.querySelectorAll("time")) time.textContent = relative(time.dateTime);
}, 1000);
addEventListener("hashchange", () => render({ isAsked: true }));
addEventListener("refresh", (event) => render(event.detail));
listenForKeys();
get("settings").then((settings) => document.body.classList.toggle("read-only", settings.read_only));
render({ isAsked: true });
