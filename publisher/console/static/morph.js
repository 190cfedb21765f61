// Changes part of the page into a newer rendering of it, keeping focus and what was typed.

/** What a script or a person has set, and the server knows nothing of. */
const OURS = new Set(["aria-busy", "open", "data-key"]);

export function morphAll(selector, fresh) {
  for (const element of document.querySelectorAll(selector)) {
    const newer = fresh.getElementById(element.id);
    if (newer) morph(element, newer);
  }
  document.dispatchEvent(new Event("morphed"));
}

function morph(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const { name } of [...old.attributes]) {
    if (!fresh.hasAttribute(name) && !OURS.has(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    const kept = OURS.has(name) && old.hasAttribute(name);
    if (!kept && old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const unused = [...old.childNodes];
  const pairs = [...fresh.childNodes].map((child) => {
    const at = unused.findIndex((each) => each.nodeName === child.nodeName && same(each, child));
    return [at < 0 ? null : unused.splice(at, 1)[0], child];
  });
  for (const child of unused) child.remove();
  const focused = document.activeElement;
  pairs.forEach(([kept, child], at) => {
    if (kept) morph(kept, child);
    const wanted = kept ?? document.importNode(child, true);
    if (old.childNodes[at] !== wanted) old.insertBefore(wanted, old.childNodes[at] ?? null);
  });
  if (focused !== document.activeElement && focused.isConnected) {
    focused.focus({ preventScroll: true });
  }
}

/** An element never turns into another job's, and a picture never lingers in another's place. */
function same(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) return true;
  const pictures = old.nodeName === "IMG" && !old.id;
  return old.id === fresh.id && (!pictures || old.getAttribute("src") === fresh.getAttribute("src"));
}
