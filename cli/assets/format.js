// Numbers and times as text.

export const number = (value) => Number(value).toLocaleString();
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const capitalized = (word) => word[0].toUpperCase() + word.slice(1).replaceAll("_", " ");
export const exactly = (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
export const secondsBetween = (start, end) => (new Date(end ?? Date.now()) - new Date(start)) / 1000;

export function duration(seconds) {
  const whole = Math.round(seconds);
  const parts = [[86400, Infinity, "d"], [3600, 24, "h"], [60, 60, "m"], [1, 60, "s"]].map(
    ([size, wraps, unit]) => [Math.floor(whole / size) % wraps, unit],
  );
  const first = parts.findIndex(([count]) => count > 0);
  return first < 0 ? "0s" : parts.slice(first, first + 2).filter(([count]) => count > 0).map((part) => part.join("")).join(" ");
}

export function fineDuration(seconds) {
  if (seconds <= 0 || seconds >= 10) return duration(seconds);
  return seconds < 1 ? `${Number((1000 * seconds).toPrecision(2))}ms` : `${Number(seconds.toPrecision(2))}s`;
}

// The server writes an interval as "1 day 00:05:00".
export function interval(text) {
  const clock = (_, hours, minutes, seconds) => fineDuration(3600 * hours + 60 * minutes + Number(seconds));
  return text?.replace(/(\d+):(\d\d):([\d.]+)$/, clock);
}

export function relative(time) {
  const seconds = secondsBetween(time);
  if (Math.abs(seconds) < 1) return "now";
  return seconds < 0 ? `in ${duration(-seconds)}` : `${duration(seconds)} ago`;
}

// To and from the value of a datetime-local field, which is in the browser's zone.
export function toField(time) {
  const date = new Date(time);
  return time && !isNaN(date) ? new Date(date - 60_000 * date.getTimezoneOffset()).toISOString().slice(0, 19) : null;
}
export const fromField = (text) => (text ? new Date(text).toISOString() : null);

// Programs that think they write to a terminal colour their errors.
export const withoutColours = (text) => text?.replace(new RegExp(`${String.fromCharCode(27)}\\[[0-9;]*[A-Za-z]`, "g"), "");
