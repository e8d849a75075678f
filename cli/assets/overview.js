import { get } from "./api.js";
import { h, svg } from "./dom.js";
import { queueTable } from "./lists.js";
import { badge, card, duration, heading, link, number, table } from "./parts.js";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [560, 250, 52, 12, 222];

// Totals arrive in steps, so each rate is taken over the last five samples.
function rates(samples) {
  const good = samples.filter((sample) => !sample.error);
  return good.slice(1).map((sample, place) => {
    const earlier = good[Math.max(0, place - 4)];
    const rate = (total) => Math.max(0, sample[total] - earlier[total]) / (sample.at - earlier.at);
    return { at: sample.at, completed: rate("completed_total"), dead: rate("failed_total") };
  });
}

function chart(points) {
  const end = points.at(-1)?.at ?? 0;
  const span = Math.max(60, end - (points[0]?.at ?? 0));
  const highest = Math.max(2, ...points.flatMap((point) => [point.completed, point.dead]));
  const step = 10 ** Math.floor(Math.log10(highest / 2));
  const top = 2 * Math.ceil(highest / 2 / step) * step;
  const y = (rate) => BOTTOM - ((BOTTOM - TOP) * rate) / top;
  const x = (at) => WIDTH - ((WIDTH - LEFT) * (end - at)) / span;
  const line = (kind) => svg("polyline", { class: kind, points: points.map((point) => `${x(point.at)},${y(point[kind])}`).join(" ") });
  const label = "Completed jobs and failed attempts per second";
  return svg("svg", { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
    [0, top / 2, top].map((rate) => [
      svg("line", { x1: LEFT, x2: WIDTH, y1: y(rate), y2: y(rate) }),
      svg("text", { x: LEFT - 8, y: y(rate) + 4, "text-anchor": "end" }, rate.toLocaleString("en", { notation: "compact" })),
    ]),
    svg("text", { x: LEFT, y: HEIGHT - 6 }, `${duration(span)} ago`),
    svg("text", { x: WIDTH, y: HEIGHT - 6, "text-anchor": "end" }, "now"),
    line("dead"),
    line("completed"),
  );
}

export async function overview() {
  const [health, queues, samples] = await Promise.all([get("health"), get("queues"), get("throughput")]);
  const points = rates(samples);
  const tile = (state) => card(null,
    link(state === "dead" ? "#/dead" : `#/jobs?state=${state}`, state[0].toUpperCase() + state.slice(1)),
    h("strong", {}, number(queues.reduce((sum, queue) => sum + queue[state], 0))),
  );
  const legend = (kind, word) => h("span", { class: `badge ${kind}` }, `${word} ${(points.at(-1)?.[kind] ?? 0).toFixed(1)}/s`);
  const checks = [["Check", (check) => check.name.replace("_", " ")], ["Status", (check) => badge(check.status)], ["Detail", (check) => check.detail]];
  return [
    heading("Overview"),
    h("div", { class: "tiles" }, ["ready", "running", "scheduled", "blocked", "dead"].map(tile)),
    h("div", { class: "columns" },
      card("Throughput", h("div", { class: "bar" }, legend("completed", "completed"), legend("dead", "failed")), chart(points)),
      card("Health", table(checks, health, (check) => check.name)),
    ),
    card("Queues", queueTable(queues)),
  ];
}
