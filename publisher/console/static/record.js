// The Record page: follows the choices with a preview, and orders what was previewed.
import { touched, valuesOf } from "./actions.js";
import { busy, go, tell } from "./dialogs.js";
import { morphAll } from "./morph.js";
import { fetchPage, send } from "./requests.js";
import { clearSelection } from "./selection.js";

const form = document.getElementById("order");
const shownFingerprint = () => document.getElementById("record-for").dataset.fingerprint;
const pinned = {};
let asked = 0;
let typing;

function order() {
  const lines = [...form.querySelectorAll("[data-line]")].filter((input) => input.value.trim());
  return {
    ...JSON.parse(form.dataset.selection),
    ...valuesOf(form),
    pinned,
    label_studies: Object.fromEntries(lines.map((input) => [input.dataset.line, input.value])),
  };
}

async function preview({ expectingChange = false } = {}) {
  const [turn, seen] = [++asked, shownFingerprint()];
  const disc = document.getElementById("shown-disc")?.value ?? 1;
  try {
    const fresh = await fetchPage("POST", `/record?disc=${disc}`, order());
    if (turn !== asked) return;
    const before = document.getElementById("record-for").textContent;
    morphAll("[data-follows]", fresh);
    for (const select of form.querySelectorAll("[data-series]")) {
      select.value = pinned[select.dataset.series] ?? "";
    }
    const renamed = before !== document.getElementById("record-for").textContent;
    if (renamed && seen !== shownFingerprint() && !expectingChange) {
      await tell("The patient has changed", "The sender has changed this study. Check the name.");
    }
  } catch (error) {
    if (turn === asked) await tell("That cannot be recorded", error.message);
  }
}

async function submit() {
  clearTimeout(typing);
  asked += 1;
  const body = { ...order(), fingerprint: shownFingerprint() };
  try {
    const headers = { "Idempotency-Key": form.dataset.key };
    const job = await (await send("POST", form.dataset.jobs, body, headers)).json();
    clearSelection();
    await go(`/jobs/${job.id}`);
  } catch (error) {
    if (!["changed", "receiving", "several_patients"].includes(error.code)) throw error;
    await preview({ expectingChange: true });
    await tell("Nothing is recorded yet", error.message);
  }
}

if (form) {
  if ([...form.querySelectorAll("input, select")].some(touched)) preview();
  form.addEventListener("input", ({ target }) => {
    const { series } = target.dataset;
    if (series && target.value) pinned[series] = Number(target.value);
    else if (series) delete pinned[series];
    if (target.required) return;
    clearTimeout(typing);
    typing = setTimeout(preview, target.type === "text" ? 300 : 0);
  });
  // Enter in a box of the label must not burn a disc.
  form.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.target.matches("input, select")) event.preventDefault();
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    busy(document.getElementById("record-submit"), submit);
  });
}
