// The page's side of the JSON API.

// Makes a path or a link, with every value encoded: path`schedules/${name}`.
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

export const withQuery = (base, values) =>
  `${base}?${new URLSearchParams(Object.entries(values).filter(([, value]) => value))}`;

// A body that is already a string is sent as it is, so that the browser rounds no number in it.
export async function request(method, route, body) {
  const response = await fetch(`api/${route}`, {
    method,
    headers: { "content-type": "application/json" },
    body: typeof body === "object" ? JSON.stringify(body) : body,
  });
  const answer = await response.json().catch(() => ({ error: response.statusText }));
  if (!response.ok) throw new Error([answer.error, answer.hint].filter(Boolean).join(". "));
  return answer;
}

export const get = (route, query = {}) => request("GET", withQuery(route, query));

const answers = new Map();
addEventListener("hashchange", () => answers.clear());
addEventListener("refresh", () => answers.forEach((entry) => (entry.restsUntil = 0)));

// For what can take long in a large database. The page does not wait for it, and has the last answer or none.
export async function getIfQuick(route, query = {}) {
  const key = withQuery(route, query);
  const entry = answers.get(key) ?? answers.set(key, { restsUntil: 0 }).get(key);
  const began = performance.now();
  if (began >= entry.restsUntil) {
    entry.restsUntil = Infinity;
    const note = (outcome) => Object.assign(entry, outcome, { restsUntil: began + 5 * (performance.now() - began) });
    const asking = get(route, query).then((answer) => note({ answer, error: null }), (error) => note({ error }));
    await Promise.race([asking, new Promise((resolve) => setTimeout(resolve, 500))]);
  }
  if (entry.error) throw entry.error;
  return entry.answer;
}
