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

// Makes `parent` look like `wanted` while keeping its nodes, so that focus, selection and typing survive.
export function patch(parent, wanted) {
  const current = [...parent.childNodes];
  current.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((fresh, place) => {
    const old = current[place];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName || old.dataset?.key !== fresh.dataset?.key) old.replaceWith(fresh);
    else if (old.nodeType === Node.TEXT_NODE) old.data === fresh.data || (old.data = fresh.data);
    else {
      for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      for (const handler of ["onclick", "onchange", "onsubmit"]) old[handler] = fresh[handler];
      if (old.type === "checkbox") old.checked = fresh.checked;
      patch(old, [...fresh.childNodes]);
    }
  });
}
