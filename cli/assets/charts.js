// The charts of queue_stats.
import { get, withQuery } from "./api.js";
import { h, patch, svg } from "./dom.js";
import { fineDuration, number } from "./format.js";
import { tabs } from "./parts.js";

const RANGES = { hour: ["Hour", "1 hour"], day: ["Day", "24 hours"], month: ["30 days", "720 hours"] };
const PERIODS = { 60: "minute", 900: "15 minutes", 21600: "6 hours" };
const LONG_TOPS = [2, 4, 10, 20, 30, 60].flatMap((size) => [size, 60 * size]).concat([2, 4, 8, 12, 24].map((hours) => 3600 * hours)).sort((a, b) => a - b);
const HEIGHT = 130;
// By chart: the point that the pointer or the arrow keys are on.
const pointed = new Map();

// Half of it is a round number too.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value);
}

const isGap = (y) => y === null || y === undefined;
const COUNTS = {
  top: (highest) => roundUp(Math.max(2, highest)),
  tick: (count) => count.toLocaleString("en", { notation: "compact" }),
  value: number,
  whole: (values) => values.reduce((sum, value) => sum + value, 0),
  shapes: { bars: (heights) => heights.map((y, x) => (y < HEIGHT ? `M${x + 0.1} ${HEIGHT}V${Math.min(y, HEIGHT - 1.5)}h0.8V${HEIGHT}z` : "")).join("") },
};
const TIMES = {
  top: (highest) => (highest > 1 && LONG_TOPS.find((top) => top >= highest)) || roundUp(Math.max(0.001, highest)),
  tick: fineDuration,
  value: (seconds) => (seconds === null ? "none" : fineDuration(seconds)),
  whole: (values) => values.findLast((value) => value !== null) ?? null,
  shapes: {
    line: (heights) => heights.map((y, x) => (y === null ? "" : `${isGap(heights[x - 1]) ? "M" : "L"}${x + 0.5} ${y}`)).join(""),
    // Strokes without length, where a line begins or ends.
    dots: (heights) => heights.map((y, x) => (y !== null && (isGap(heights[x - 1]) || isGap(heights[x + 1])) ? `M${x + 0.5} ${y}h0` : "")).join(""),
  },
};

function label(time, period) {
  const parts = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...(period > 900 && { month: "short", day: "numeric" }) };
  return new Date(time).toLocaleString(undefined, parts);
}

// The places of the points that begin a quarter of an hour, six hours or a week, in the browser's zone.
function roundTimes(points, period) {
  const [size, shift] = { 60: [900, 0], 900: [21600, 0], 21600: [604800, 259200] }[period];
  const stretch = ({ at }) => Math.floor((new Date(at) / 1000 - 60 * new Date(at).getTimezoneOffset() + shift) / size);
  return [...points.keys()].filter((place) => place > 1 && place < points.length - 2 && stretch(points[place]) !== stretch(points[place - 1]));
}

// Each series is [key, name].
function chart(title, note, kind, series, { period, points }) {
  const top = kind.top(Math.max(...points.flatMap((point) => series.map(([key]) => point[key] ?? 0))));
  const y = (value) => (value === null ? null : HEIGHT * (1 - value / top));
  const share = (place) => `${(100 * (place + 0.5)) / points.length}%`;
  const point = (event, place) => {
    pointed.set(title, place === null ? null : Math.max(0, Math.min(points.length - 1, place)));
    patch(event.currentTarget.parentNode, content());
  };
  const handlers = {
    onpointermove: (event) => {
      const box = event.currentTarget.querySelector("line").getBoundingClientRect();
      point(event, Math.floor((points.length * (event.clientX - box.left)) / box.width));
    },
    onkeydown: (event) => {
      const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (by) point(event, (pointed.get(title) ?? points.length) + by);
    },
    onpointerleave: (event) => point(event, null),
    onblur: (event) => point(event, null),
  };
  const ticks = roundTimes(points, period);
  const tickLabel = (at) => (period > 900 ? new Date(at).toLocaleDateString(undefined, { month: "short", day: "numeric" }) : label(at, period));
  function content() {
    const place = pointed.get(title);
    const here = points[place];
    const reading = (key) => kind.value(here ? here[key] : kind.whole(points.map((each) => each[key])));
    return [
      h("h2", {}, title, " ", h("span", { class: "quiet" }, note)),
      h("div", { class: "legend" },
        series.map(([key, name]) => h("span", { class: key }, `${name} `, h("b", {}, reading(key)))),
        h("small", {}, here ? label(here.at, period) : kind === COUNTS ? "in all" : "latest"),
      ),
      h("div", { class: "plot", tabindex: 0, role: "img", "aria-label": `${title} ${note}. The arrow keys read its values.`, ...handlers },
        svg("svg", { width: "100%", height: HEIGHT, "aria-hidden": "true" },
          [0, top / 2, top].map((value) => [
            svg("line", { x2: "100%", y1: y(value), y2: y(value) }),
            svg("text", { x: -8, y: y(value) + 4, "text-anchor": "end" }, kind.tick(value)),
          ]),
          ticks.map((tick) => svg("text", { x: share(tick), y: HEIGHT + 18, "text-anchor": "middle" }, tickLabel(points[tick].at))),
          svg("svg", { viewBox: `0 0 ${points.length} ${HEIGHT}`, preserveAspectRatio: "none" },
            series.map(([key]) => Object.entries(kind.shapes).map(([style, shape]) => svg("path", { class: `${style} ${key}`, d: shape(points.map((each) => y(each[key]))) }))),
          ),
          here && svg("line", { class: "cursor", x1: share(place), x2: share(place), y2: HEIGHT }),
        ),
      ),
    ];
  }
  return h("section", { class: "chart" }, content());
}

const rangeOf = (query) => (Object.hasOwn(RANGES, query.range) ? query.range : "hour");

export function rangeTabs(page, query) {
  return tabs(...Object.entries(RANGES).map(([range, [name]]) => [name, withQuery(page, { ...query, range }), range === rangeOf(query)]));
}

// Without a queue, the counts are those of all, and the times those of the slowest.
export async function charts(query, queue) {
  const stats = await get("stats", { queue, span: RANGES[rangeOf(query)][1] });
  const [per, whose] = [`per ${PERIODS[stats.period]}`, queue ? "" : "of the slowest queue"];
  return h("div", { class: "charts" },
    chart("Throughput", per, COUNTS, [["completed", "Completed"]], stats),
    chart("Failures", per, COUNTS, [["failed", "Failed attempts"], ["dead", "Dead letters"]], stats),
    chart("Waiting time", whose, TIMES, [["wait_p95", "p95"], ["wait_median", "Median"]], stats),
    chart("Run time", whose, TIMES, [["run_p95", "p95"], ["run_median", "Median"]], stats),
  );
}
