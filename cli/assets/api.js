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
