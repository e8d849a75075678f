// Pieces that several pages share.
import { path, request, withQuery } from "./api.js";
import { h, isShown } from "./dom.js";
import { counted, exactly, fromField, relative, toField } from "./format.js";

export const PAGE_SIZE = 50;
export const badge = (word) => h("span", { class: `badge ${word}` }, word);
export const card = (title, ...content) => h("section", { "data-key": title }, title && h("h2", {}, title), content);
export const heading = (title, ...rest) => h("div", { class: "bar" }, h("h1", {}, title), rest);
export const link = (href, text, style) => h("a", { href, class: style }, text);
export const jobLink = (id) => link(path`#/jobs/${id}`, id);
export const queueLink = (name) => link(path`#/queues/${name}`, name);
export const clip = (text, style = "") => text && h("code", { class: `clip ${style}`, title: text }, text);
export const empty = (message, sql) => [h("p", { class: "quiet" }, message), sql && h("pre", {}, sql)];
export const field = (label, control, style) => h("label", { class: style }, label, control);
export const timeInput = (name, time, more) => h("input", { name, type: "datetime-local", step: 1, value: toField(time), ...more });
export const when = (time) => time && h("time", { datetime: time, title: exactly(time) }, relative(time));
export const moment = (time) => time && [exactly(time), " ", h("span", { class: "quiet" }, "(", when(time), ")")];

// Rows may move only if the reader has asked for the change.
export const refresh = (isAsked = true) => dispatchEvent(new CustomEvent("refresh", { detail: { isAsked } }));

// Each is [name, address, whether it is the one shown].
export const tabs = (...choices) => h("div", { class: "tabs" }, choices.map(([name, href, isCurrent]) => h("a", { href, "aria-current": isCurrent && "true" }, name)));

export function select(name, choices, chosen, blank) {
  const option = (value, label = value) => h("option", { value, selected: value === chosen }, label);
  return h("select", { name }, blank && option("", blank), choices.map((choice) => option(choice)));
}

// Leaves out what has no value.
export function facts(values) {
  const present = Object.entries(values).filter(([, value]) => isShown(value) && value !== "");
  return h("dl", {}, present.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));
}

export function texts(values) {
  const present = Object.entries(values).filter(([, text]) => text);
  const block = ([name, text]) => h("div", {}, h("h2", {}, name), h("pre", {}, text.replace(/^\{\s+\}$/, "{}")));
  return present.length > 0 && h("section", { class: "stack" }, present.map(block));
}

// Each column is [title, cell, style].
export function table(columns, rows, key) {
  const cells = (row) => columns.map(([title, cell, style]) => h("td", { class: style, "data-label": title }, h("div", {}, cell(row))));
  return h("div", { class: "scroll" }, h("table", { "data-key": columns.map(([title]) => title).join() },
    h("thead", {}, h("tr", {}, columns.map(([title, , style]) => h("th", { class: style, scope: "col" }, title)))),
    h("tbody", {}, rows.map((row) => h("tr", { "data-key": `row ${key(row)}` }, cells(row)))),
  ));
}

let toastTimer;
export function toast(...content) {
  const element = Object.assign(document.getElementById("toast"), { hidden: false });
  element.replaceChildren(...content);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.hidden = true), 8000);
}

export async function change(method, route, body) {
  const answer = await request(method, route, body).catch((error) => toast(error.message));
  if (answer?.count !== undefined) toast(`Done for ${counted(answer.count, "job")}.`);
  else if (answer?.id) toast(`Enqueued job ${answer.id}.`);
  else if (answer) toast(answer.changed ? "Done." : "Nothing changed.");
  refresh();
  return answer;
}

// A button that changes something. One with a question cannot be undone.
export function action(label, route, { method = "POST", body, question, then } = {}) {
  const onclick = async () => (!question || confirm(question)) && (await change(method, route, body)) && then?.();
  return h("button", { type: "button", class: question ? "writes danger" : "writes", onclick }, label);
}

// A form whose fields go to `submit`, with times in UTC.
export function form(style, submit, ...content) {
  const onsubmit = (event) => {
    event.preventDefault();
    const values = Object.fromEntries(new FormData(event.target));
    for (const { name, value } of event.target.querySelectorAll("[type=datetime-local]")) values[name] = fromField(value);
    submit(values);
  };
  return h("form", { class: style, onsubmit }, content);
}

export function nameFilter(page, query) {
  const input = h("input", { name: "search", type: "search", value: query.search, "aria-label": "Name contains", placeholder: "Name contains" });
  return form("bar", (values) => (location.hash = withQuery(page, values)), input, h("button", {}, "Filter"));
}

export function pager(page, query, cursor, next) {
  return Boolean(query[cursor] || next) && h("div", { class: "bar" },
    query[cursor] && link(withQuery(page, { ...query, [cursor]: null }), "First page", "button"),
    next && link(withQuery(page, { ...query, [cursor]: next }), "Next page", "button"),
  );
}
