// Every page is built from these. Strings only ever become text nodes, so users' text is never markup.

function fill(element, properties, children) {
  for (const [name, value] of Object.entries(properties)) {
    if (name.startsWith("on")) element[name] = value;
    else if (isShown(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter(isShown));
  return element;
}

export const isShown = (value) => value !== null && value !== undefined && value !== false;

export const h = (tag, properties = {}, ...children) => fill(document.createElement(tag), properties, children);

export const svg = (tag, properties = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), properties, children);

const HANDLERS = ["onclick", "onchange", "onsubmit", "onkeydown", "onpointermove", "onpointerleave", "onblur"];
const keyOf = (node) => node.dataset?.key;

function update(old, fresh, patchChildren) {
  if (old.nodeType === Node.TEXT_NODE) return old.data === fresh.data || (old.data = fresh.data);
  // What the reader has opened or closed stays so.
  if (old.nodeName === "DETAILS") fresh.open = old.open;
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  for (const handler of HANDLERS) old[handler] = fresh[handler];
  if (old.type === "checkbox" && !old.form) old.checked = fresh.checked;
  patchChildren(old, [...fresh.childNodes]);
}

// Makes `parent` look like `wanted` while keeping its nodes, so that focus, selection and typing survive.
// The children of `held` are brought up to date, but none comes, goes or moves.
export function patch(parent, wanted, held) {
  const deeper = (old, children) => patch(old, children, held);
  const keyed = new Map(wanted.filter(keyOf).map((node) => [keyOf(node), node]));
  if (parent === held) {
    for (const old of parent.children) keyed.has(keyOf(old)) ? update(old, keyed.get(keyOf(old)), deeper) : old.classList.add("gone");
    return;
  }
  for (const old of [...parent.childNodes]) if (keyOf(old) && !keyed.has(keyOf(old))) old.remove();
  const kept = new Map([...parent.childNodes].filter(keyOf).map((node) => [keyOf(node), node]));
  const plain = [...parent.childNodes].filter((node) => !keyOf(node));
  wanted.forEach((fresh, place) => {
    let node = (keyOf(fresh) ? kept.get(keyOf(fresh)) : plain.shift()) ?? fresh;
    if (node.nodeName !== fresh.nodeName) node.replaceWith((node = fresh));
    if (node !== fresh) update(node, fresh, deeper);
    if (parent.childNodes[place] !== node) parent.insertBefore(node, parent.childNodes[place] ?? null);
  });
  plain.forEach((node) => node.remove());
}
