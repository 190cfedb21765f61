// What is ticked. It lasts across searches and pages, in this tab only.
import { busy, go } from "./dialogs.js";
import { send } from "./requests.js";

const STORE = `selection ${document.querySelector("meta[name=csrf]").content}`;
const NOUNS = {
  patients_of: ["patient", "patients"],
  study_uids: ["study", "studies"],
  series: ["series", "series"],
  sop_uids: ["image", "images"],
};
const bar = document.getElementById("selection");
/** The patient of each ticked thing, by its JSON. */
const ticked = new Map(JSON.parse(sessionStorage.getItem(STORE) ?? "[]"));
const keyOf = (box) => JSON.stringify(JSON.parse(box.dataset.select));

export function clearSelection() {
  ticked.clear();
  sessionStorage.removeItem(STORE);
}

function selection() {
  const lists = {};
  for (const [kind, value] of [...ticked.keys()].map((key) => JSON.parse(key))) {
    (lists[kind] ??= []).push(value);
  }
  return lists;
}

function draw() {
  for (const box of document.querySelectorAll("[data-select]")) {
    box.disabled = JSON.parse(box.dataset.within).some((key) => ticked.has(JSON.stringify(key)));
    box.checked = box.disabled || ticked.has(keyOf(box));
  }
  bar.hidden = !ticked.size;
  const counts = Object.entries(selection()).map(
    ([kind, { length }]) => `${length} ${NOUNS[kind][length === 1 ? 0 : 1]}`,
  );
  const patients = [...new Set(ticked.values())];
  const named = bar.querySelector("[data-patients]");
  const several = patients.length > 1;
  write(bar.querySelector("[data-count]"), `${counts.join(", ")} selected`);
  write(named, (several ? `${patients.length} different patients: ` : "") + patients.join("; "));
  named.classList.toggle("warning", several);
}

/** A screen reader repeats a status whenever it is written. */
function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

if (bar) {
  document.addEventListener("change", ({ target }) => {
    if (!target.dataset.select) return;
    if (target.checked) ticked.set(keyOf(target), target.dataset.patient);
    else ticked.delete(keyOf(target));
    sessionStorage.setItem(STORE, JSON.stringify([...ticked]));
    draw();
  });
  bar.addEventListener("click", ({ target }) => {
    if ("clear" in target.dataset) {
      clearSelection();
      draw();
    } else if (target.dataset.action) {
      busy(target, async () => {
        const { key } = await (await send("POST", "/selections", selection())).json();
        await go(`${target.dataset.action}?selection=${key}`);
      });
    }
  });
  document.addEventListener("morphed", draw);
  draw();
}
