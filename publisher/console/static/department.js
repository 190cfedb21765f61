// The form of a worklist order. Only what was typed is sent, so a RIS's later changes stand.
import { touched, valueOf } from "./actions.js";
import { whenPressed } from "./department_form.js";
import { go, toast } from "./dialogs.js";
import { send } from "./requests.js";

const form = document.getElementById("worklist-order");
const { path, key } = form.dataset;
const FIELD_FAULT = /^(?:The order's )?([a-z_]+)[.\d]*: (?:Value error, )?(.*)/;

function typed(control) {
  const { value } = control;
  const { kind } = control.dataset;
  if (kind === "list") {
    const breaks = control.name === "stations" ? /[;,]/ : ";";
    return value.split(breaks).map((each) => each.trim()).filter(Boolean);
  }
  // A name that is in DICOM's own form already is left alone.
  if (kind === "name" && !/[=^]/.test(value)) return value.replace(/\s*,\s*/, "^");
  return valueOf(control);
}

/** Puts a refusal beside the box that it names. */
function pointAt(message) {
  const [, name, fault] = message.match(FIELD_FAULT) ?? [];
  const control = name && form.elements[name];
  if (!control) return false;
  control.setCustomValidity(/^[a-z]/.test(fault) ? `This ${fault}` : fault);
  control.reportValidity();
  return true;
}

async function save() {
  const changed = [...form.elements].filter((control) => control.name && touched(control));
  if (!changed.length) return toast("Nothing has been changed.");
  const values = Object.fromEntries(changed.map((control) => [control.name, typed(control)]));
  try {
    await send(key ? "POST" : "PATCH", path, values, key ? { "Idempotency-Key": key } : {});
  } catch (error) {
    if (error.code === "invalid" && pointAt(error.message)) return;
    throw error;
  }
  await go("/worklist", key ? "The order is placed." : "The order is changed.");
}

// No maxlength: it would cut a pasted identifier short without a word.
form.addEventListener("input", ({ target }) => {
  const { longest } = target.dataset;
  const over = longest && [...target.value.trim()].length > Number(longest);
  target.setCustomValidity(over ? `DICOM allows at most ${longest} characters here.` : "");
});
whenPressed(document.getElementById("save-order"), save);
