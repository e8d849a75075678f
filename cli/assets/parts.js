// Pieces that several pages share.
import { path, request, withQuery } from "./api.js";
import { h } from "./dom.js";

export const PAGE_SIZE = 50;
export const badge = (word) => h("span", { class: `badge ${word}` }, word);
export const number = (value) => Number(value).toLocaleString();
export const card = (title, ...content) => h("section", {}, title && h("h2", {}, title), content);
export const heading = (title, ...rest) => h("div", { class: "bar" }, h("h1", {}, title), rest);
export const link = (href, text, style) => h("a", { href, class: style }, text);
export const jobLink = (id) => link(path`#/jobs/${id}`, id);
export const clip = (text) => text && h("code", { class: "clip", title: text }, text);
export const empty = (message, sql) => [h("p", { class: "quiet" }, message), sql && h("pre", {}, sql)];
export const field = (label, control, style) => h("label", { class: style }, label, control);
export const refresh = () => dispatchEvent(new Event("refresh"));

export function duration(seconds) {
  const whole = Math.round(seconds);
  const parts = [[86400, Infinity, "d"], [3600, 24, "h"], [60, 60, "m"], [1, 60, "s"]].map(
    ([size, wraps, unit]) => [Math.floor(whole / size) % wraps, unit],
  );
  const first = parts.findIndex(([count]) => count > 0);
  return first < 0 ? "0s" : parts.slice(first, first + 2).filter(([count]) => count > 0).map((part) => part.join("")).join(" ");
}

export function relative(time) {
  const seconds = (new Date(time) - Date.now()) / 1000;
  return seconds > 0 ? `in ${duration(seconds)}` : `${duration(-seconds)} ago`;
}

export const when = (time) => time && h("time", { datetime: time, title: new Date(time).toLocaleString() }, relative(time));

export function select(name, choices, chosen, blank) {
  const option = (value, label = value) => h("option", { value, selected: value === chosen }, label);
  return h("select", { name }, blank && option("", blank), choices.map((choice) => option(choice)));
}

// Each column is [title, cell, style].
export function table(columns, rows, key) {
  const cells = (row) => columns.map(([title, cell, style]) => h("td", { class: style, "data-label": title }, h("div", {}, cell(row))));
  return h("div", { class: "scroll" }, h("table", {},
    h("thead", {}, h("tr", {}, columns.map(([title, , style]) => h("th", { class: style, scope: "col" }, title)))),
    h("tbody", {}, rows.map((row) => h("tr", { "data-key": key(row) }, cells(row)))),
  ));
}

let toastTimer;
export function toast(message) {
  const element = Object.assign(document.getElementById("toast"), { textContent: message, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.hidden = true), 6000);
}

export async function change(method, route, body) {
  try {
    const answer = await request(method, route, body);
    if ("count" in answer) toast(`Done for ${number(answer.count)} job${answer.count === 1 ? "" : "s"}.`);
    else if ("id" in answer) toast(`Enqueued job ${answer.id}.`);
    else toast(answer.changed ? "Done." : "Nothing changed.");
  } catch (error) {
    toast(error.message);
  }
  refresh();
}

// A button that changes something. One with a question cannot be undone.
export function action(label, route, { method = "POST", body, question, disabled } = {}) {
  const onclick = () => (!question || confirm(question)) && change(method, route, body);
  return h("button", { type: "button", class: question ? "writes danger" : "writes", onclick, disabled }, label);
}

export function filters(page, ...fields) {
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = withQuery(page, Object.fromEntries(new FormData(event.target)));
  };
  return h("form", { class: "bar", onsubmit }, fields, h("button", {}, "Filter"));
}

export function pager(page, query, cursor, next) {
  return h("div", { class: "bar" },
    query[cursor] && link(withQuery(page, { ...query, [cursor]: null }), "First page", "button"),
    next && link(withQuery(page, { ...query, [cursor]: next }), "Next page", "button"),
  );
}
