// Shortcuts. All that they do can also be reached with Tab.

function step(by) {
  const rows = [...document.querySelectorAll("tbody tr:has(a)")].filter((row) => row.checkVisibility());
  const place = rows.indexOf(document.activeElement.closest("tr"));
  rows[place < 0 ? 0 : place + by]?.querySelector("a").focus();
}

function search() {
  const field = document.querySelector("input[type=search]");
  if (field) return field.select(), field.focus();
  location.hash = "#/jobs";
  const observer = new MutationObserver(() => (observer.disconnect(), document.querySelector("input[type=search]")?.focus()));
  observer.observe(document.querySelector("main"), { childList: true });
}

const ACTIONS = new Map([
  ["/", search],
  ["j", () => step(1)],
  ["k", () => step(-1)],
  ["x", () => document.activeElement.closest("tr")?.querySelector("[type=checkbox]")?.click()],
]);

export function listenForKeys() {
  addEventListener("keydown", (event) => {
    const isTyping = event.target.matches("input:not([type=checkbox]), textarea, select");
    if (isTyping && event.key === "Escape") document.querySelector("main").focus({ preventScroll: true });
    if (isTyping || event.ctrlKey || event.metaKey || event.altKey || !ACTIONS.has(event.key)) return;
    event.preventDefault();
    ACTIONS.get(event.key)();
  });
}
