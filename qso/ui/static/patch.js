// Brings parts of the page up to date in place, so that focus, scrolling and open folds stay as they are.

/** `parts` has the server's HTML for each id. A control that `isHeld` keeps its value. */
export function patch(parts, isHeld = () => false) {
  for (const [id, html] of Object.entries(parts)) {
    const part = document.getElementById(id);
    const template = document.createElement("template");
    template.innerHTML = html;
    if (part) patchChildren(part, template.content, isHeld);
  }
}

/** Elements are paired in order, by their tag and `data-id`. The texts between them follow. */
function patchChildren(parent, model, isHeld) {
  let node = parent.firstChild;
  for (const next of [...model.childNodes]) {
    let match = node;
    while (match && !isSame(match, next)) match = next.nodeType === Node.ELEMENT_NODE ? match.nextSibling : null;
    if (!match) {
      parent.insertBefore(next, node);
      continue;
    }
    while (node !== match) node = removed(node);
    patchNode(node, next, isHeld);
    node = node.nextSibling;
  }
  while (node) node = removed(node);
}

function patchNode(node, model, isHeld) {
  if (node.nodeType !== Node.ELEMENT_NODE) {
    if (node.data !== model.data) node.data = model.data;
    return;
  }
  const isControl = node.matches("input, textarea, select");
  const value = isControl && isHeld(node) ? node.value : model.value;
  if (node.matches("details")) model.open = node.open || model.hasAttribute("data-wanted");
  for (const name of node.getAttributeNames()) if (!model.hasAttribute(name)) node.removeAttribute(name);
  for (const own of model.attributes) {
    if (node.getAttribute(own.name) !== own.value) node.setAttribute(own.name, own.value);
  }
  if (!node.matches("input, textarea")) patchChildren(node, model, isHeld);
  if (isControl && node.value !== value) node.value = value;
}

function isSame(node, other) {
  return node.nodeName === other.nodeName && node.dataset?.id === other.dataset?.id;
}

function removed(node) {
  const next = node.nextSibling;
  node.remove();
  return next;
}
