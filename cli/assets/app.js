// Routing, and keeping the current page up to date.
import { get } from "./api.js";
import { h, isShown, patch } from "./dom.js";
import { deadLetters, job, jobs } from "./jobs.js";
import { queues, streams, workers } from "./lists.js";
import { overview } from "./overview.js";
import { card, relative } from "./parts.js";
import { scheduleForm, schedules } from "./schedules.js";

const PAGES = { "": overview, schedules, jobs, dead: deadLetters, queues, workers, streams };
const DETAILS = { schedules: scheduleForm, jobs: job };
const main = document.querySelector("main");
let newestRender = 0;
let restsUntil = 0;
let shown = null;

async function render() {
  const [hash, turn, started] = [location.hash, ++newestRender, performance.now()];
  const [route, search] = hash.slice(2).split("?");
  const [section, detail] = route.split("/");
  const page = (detail === undefined ? PAGES : DETAILS)[section] ?? overview;
  // A form is drawn once: it belongs to whoever is typing.
  if (page === scheduleForm && shown === hash) return;
  restsUntil = Infinity;
  const draw = async () => page(Object.fromEntries(new URLSearchParams(search)), decodeURIComponent(detail ?? ""));
  const nodes = await draw().catch((error) => [card(null, h("p", { class: "problem", role: "alert" }, error.message))]);
  if (turn !== newestRender) return;
  // A slow page is asked for less often, to spare the database.
  restsUntil = performance.now() + 4 * (performance.now() - started);
  if (shown !== hash) {
    main.replaceChildren();
    if (shown !== null) main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  patch(main, nodes.flat().filter(isShown));
  shown = hash;
  document.title = `${main.querySelector("h1")?.textContent ?? "Error"} · pg_scheduler`;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
}

function showConnection(problem) {
  const word = problem ? "offline" : "live";
  Object.assign(document.getElementById("live"), { textContent: word, className: `badge ${word}` });
  Object.assign(document.getElementById("outage"), { textContent: problem ?? "", hidden: !problem });
}

const root = document.documentElement;
root.dataset.theme = localStorage.getItem("theme") ?? "";
document.getElementById("theme").onclick = () => {
  const isDark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem("theme", (root.dataset.theme = isDark ? "light" : "dark"));
};

const events = new EventSource("api/events");
events.onerror = () => showConnection("The dashboard's server does not answer.");
events.onmessage = (event) => {
  const problem = JSON.parse(event.data)?.error;
  showConnection(problem);
  if (!problem && !document.hidden && performance.now() > restsUntil) render();
};
setInterval(() => {
  for (const time of document.querySelectorAll("time")) time.textContent = relative(time.dateTime);
}, 1000);
addEventListener("hashchange", render);
addEventListener("refresh", render);
get("settings").then((settings) => document.body.classList.toggle("read-only", settings.read_only));
render();
