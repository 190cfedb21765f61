// A form that only its button sends, and only once at a time.
import { busy } from "./dialogs.js";

export function whenPressed(button, work) {
  const { form } = button;
  // A browser cannot point at a faulty box that is folded away.
  const unfold = ({ target }) => target.closest("details")?.setAttribute("open", "");
  form.addEventListener("invalid", unfold, true);
  // Enter, with which a barcode reader ends an ID, must not place half an order or print a film.
  form.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.target.matches("input, select")) event.preventDefault();
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    busy(button, work);
  });
}
