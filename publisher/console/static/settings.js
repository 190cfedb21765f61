// Saves only the keys that were touched, so that no other value can be lost or respelled.
import { touched, valueOf } from "./actions.js";
import { busy, go } from "./dialogs.js";
import { send } from "./requests.js";

const form = document.querySelector("form#settings");

if (form) {
  // By selector, since a key named like one of the form's own properties would hide that.
  const controls = [...form.querySelectorAll("[name]:enabled")];
  const { path, version, then } = form.dataset;

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    busy(form.querySelector(".primary"), async () => {
      const values = {};
      for (const control of controls) {
        const needed = control.required || "always" in control.dataset;
        const isNew = "new" in form.dataset;
        if (touched(control) || (needed && isNew)) {
          values[control.name] = control.value === "" ? null : valueOf(control);
        }
      }
      await send("PATCH", path, { version, values });
      await go(location.search ? then : "reload", "Saved.");
    });
  });
}
