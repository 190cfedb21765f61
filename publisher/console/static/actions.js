// Buttons and forms that call the API, as their attributes say:
//   data-api="POST /path"  data-body='{...}'  data-key (idempotency)  data-confirm="question"
//   data-show="field of the answer"  data-done="message"  data-then="reload" or "/jobs/{id}"
//   data-forget (clears the selection)
// Such forms have method="dialog", so that a browser never sends one by itself.
import { ask, busy, go, reveal, toast } from "./dialogs.js";
import { refresh } from "./live.js";
import { send } from "./requests.js";
import { clearSelection } from "./selection.js";

/** A control's value as its data-type says; null for an empty one of any type but text. */
export function valueOf(control) {
  if (control.type === "checkbox") return control.checked;
  const { value } = control;
  const { type, optional } = control.dataset;
  if (!value.trim() && (type || optional !== undefined)) return null;
  if (type === "number") return Number(value);
  if (type === "lines") return value.split("\n").map((line) => line.trim()).filter(Boolean);
  if (type !== "json") return value;
  try {
    return JSON.parse(value);
  } catch {
    throw new Error(`${control.name}: this is not JSON. Write it like {"cd": 0} or [1, 2].`);
  }
}

/** Whether a control differs from how the page came. */
export function touched(control) {
  if (control.type === "checkbox") return control.checked !== control.defaultChecked;
  if (!control.options) return control.value !== control.defaultValue;
  const first = [...control.options].findIndex((option) => option.defaultSelected);
  return control.selectedIndex !== Math.max(first, 0);
}

export function valuesOf(form) {
  const named = [...form.elements].filter((control) => control.name && !control.disabled);
  return Object.fromEntries(named.map((control) => [control.name, valueOf(control)]));
}

function act(element, control, body) {
  // Copied now: the page may change while a question is open, and the answer is to this.
  const { api, confirm, key, show, showTitle, done, then, forget } = element.dataset;
  const verb = control.textContent.trim();
  busy(control, async () => {
    if (confirm && !(await ask(confirm, verb))) return;
    const [method, address] = api.split(" ");
    const response = await send(method, address, body, key ? { "Idempotency-Key": key } : {});
    const answer = response.status === 204 ? {} : await response.json();
    if (show) await reveal(showTitle, answer[show]);
    if (forget !== undefined) clearSelection();
    if (then) await go(then.replace("{id}", answer.id), done);
    if (done) toast(done);
    await refresh();
  });
}

document.addEventListener("click", (event) => {
  const button = event.target.closest("button[data-api]");
  // The second click of a double click could land on whatever has taken the button's place.
  if (button && event.detail < 2) {
    act(button, button, button.dataset.body && JSON.parse(button.dataset.body));
  }
});

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (!form.dataset.api) return;
  event.preventDefault();
  act(form, event.submitter ?? form, valuesOf(form));
});

for (const again of document.querySelectorAll("[data-same-as]")) {
  again.form.addEventListener("input", () => {
    const same = again.value === again.form.elements[again.dataset.sameAs].value;
    again.setCustomValidity(same ? "" : "The two passwords differ.");
  });
}
