// The film page: follows the choices with a preview, and prints only what was previewed.
import { touched, valuesOf } from "./actions.js";
import { whenPressed } from "./department_form.js";
import { go, tell } from "./dialogs.js";
import { morphAll } from "./morph.js";
import { fetchPage, send } from "./requests.js";
import { clearSelection } from "./selection.js";

const part = (id) => document.getElementById(id);
const form = part("film");
const [centre, width] = [part("window-centre"), part("window-width")];
const ticked = () => [...form.querySelectorAll("#films :checked")].map((box) => Number(box.value));
const counted = (number, one, many = `${one}s`) => `${number} ${number === 1 ? one : many}`;
const STATUSES = {
  NORMAL: ["good", "The printer is ready."],
  WARNING: ["prompt", "The printer warns:"],
  FAILURE: ["alert", "The printer has failed:"],
};
let asked = 0;
let typing;

function request() {
  return {
    ...JSON.parse(form.dataset.fixed),
    printer: form.dataset.printer,
    settings: valuesOf(form),
    window: centre.value && width.value ? [centre.valueAsNumber, width.valueAsNumber] : null,
  };
}

function summarise() {
  const faulty = !part("film-for").dataset.fingerprint;
  const [films, all] = faulty ? [0, 0] : [ticked().length, part("films").children.length];
  const copies = Number(part("films").dataset.copies);
  part("films").hidden = faulty;
  const chosen = (films < all ? `${films} of ` : "") + counted(all, "film");
  const each = `${counted(copies, "copy", "copies")} of each`;
  part("film-count").textContent = all ? `${chosen}, ${each}` : "Nothing to print";
  part("film-submit").textContent = films ? `Print ${counted(films * copies, "film")}` : "Print";
  part("enlarge")?.setAttribute("aria-pressed", form.classList.contains("zoomed"));
  part("film-submit").disabled = !films || form.classList.contains("stale");
}

/** From now until the next preview, what is shown is not what is chosen. */
function outdate() {
  clearTimeout(typing);
  form.classList.add("stale");
  summarise();
  return ++asked;
}

async function preview(number = part("light-box").dataset.number) {
  const turn = outdate();
  try {
    const fresh = await fetchPage("POST", `/film?film=${number}`, request());
    if (turn !== asked) return;
    const patients = part("film-for").textContent;
    // A tick that nobody has touched would follow the newer page, on which all are ticked.
    const kept = [...form.querySelectorAll("#films input")];
    const states = kept.map((box) => box.checked);
    morphAll("[data-follows]", fresh);
    kept.forEach((box, at) => (box.checked = states[at]));
    form.classList.remove("stale");
    summarise();
    if (patients !== part("film-for").textContent) {
      await tell("The patient has changed", "The sender has changed this study. Check the name.");
    }
  } catch (error) {
    if (turn === asked) await tell("That cannot be printed", error.message);
  }
}

async function submit() {
  const body = { ...request(), films: ticked(), fingerprint: part("film-for").dataset.fingerprint };
  try {
    const headers = { "Idempotency-Key": form.dataset.key };
    const print = await (await send("POST", form.dataset.prints, body, headers)).json();
    clearSelection();
    await go(`/prints/${print.id}`);
  } catch (error) {
    if (error.code !== "changed") throw error;
    await preview();
    await tell("Nothing is printed yet", error.message);
  }
}

async function askPrinter() {
  const { state, info } = await send("GET", form.dataset.status).then(
    (response) => response.json(),
    (error) => ({ info: error.message }),
  );
  const [tone, words] = STATUSES[state] ?? ["prompt", info ? "" : "The printer gives no status."];
  part("printer-status").classList.add(tone);
  part("printer-status").textContent = state === "NORMAL" ? words : `${words} ${info}`.trim();
}

form.addEventListener("input", ({ target }) => {
  if (target.id === "printer") return location.replace(target.value);
  if (target.closest("#films")) return summarise();
  centre.required = width.required = Boolean(centre.value || width.value);
  outdate();
  typing = setTimeout(preview, target.matches("select, [type=checkbox]") ? 0 : 300);
});
form.addEventListener("click", ({ target }) => {
  const film = target.closest("[data-film]");
  if (film) preview(film.dataset.film);
  else if (target.id === "enlarge") target.ariaPressed = form.classList.toggle("zoomed");
});
whenPressed(part("film-submit"), submit);

summarise();
askPrinter();
if ([...form.querySelectorAll("[name]")].some(touched)) preview();
