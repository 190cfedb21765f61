// The PACS page: asks each peer apart, opens series, and orders what its dialog shows.
import { valuesOf } from "./actions.js";
import { busy, go } from "./dialogs.js";
import { fetchPage, send } from "./requests.js";

const found = document.getElementById("found");
const bar = document.getElementById("picked");
const dialog = document.getElementById("retrieve");
const part = (name) => document.getElementById(`retrieve-${name}`);
const element = (name, className, textContent = "") =>
  Object.assign(document.createElement(name), { className, textContent });
/** What the open dialog shows. */
let shown = [];

async function ask(line) {
  try {
    const fresh = await fetchPage("GET", line.dataset.ask);
    line.replaceChildren(...fresh.getElementById("answer").childNodes);
    // Always at the end, so that a late answer moves no row that a finger is aiming at.
    const studies = fresh.getElementById("studies");
    studies?.removeAttribute("id");
    if (studies) found.append(studies);
  } catch (error) {
    const failure = [element("span", "pill alert", "Failed"), element("span", "grow", error.message)];
    line.replaceChildren(line.firstChild, ...failure);
  }
}

async function toggleSeries(button) {
  const row = button.closest("tr").nextElementSibling;
  if (!row.querySelector("ul")) {
    const list = (await fetchPage("GET", button.dataset.open)).getElementById("series");
    list.removeAttribute("id");
    row.firstElementChild.append(list);
  }
  row.hidden = !row.hidden;
  button.ariaExpanded = String(!row.hidden);
  draw();
}

/** A study's rows, and its ticked series unless the whole of it is meant. */
function pick(rows) {
  const whole = rows.querySelector("[data-whole]").checked;
  return { rows, whole, parts: whole ? [] : [...rows.querySelectorAll("[data-part]:checked")] };
}

function picked() {
  const all = [...found.querySelectorAll("[data-study]")].map(pick);
  return all.filter(({ whole, parts }) => whole || parts.length);
}

/** The picks of each patient. */
function byPerson(picks) {
  const people = new Map();
  for (const each of picks) {
    const { person } = each.rows.dataset;
    people.set(person, [...(people.get(person) ?? []), each]);
  }
  return [...people.values()];
}

function draw() {
  const picks = picked();
  for (const { rows } of picks.filter(({ whole }) => whole)) {
    for (const box of rows.querySelectorAll("[data-part]")) box.checked = box.disabled = true;
  }
  const studies = picks.filter(({ whole }) => whole).length;
  const series = picks.flatMap(({ parts }) => parts).length;
  const counts = [studies && `${studies} ${studies > 1 ? "studies" : "study"}`, series && `${series} series`];
  const names = byPerson(picks).map(([first]) => first.rows.dataset.patient);
  const several = names.length > 1;
  const named = bar.querySelector("[data-patients]");
  bar.hidden = !picks.length;
  bar.querySelector("[data-count]").textContent = `${counts.filter(Boolean).join(", ")} selected`;
  named.textContent = (several ? `${names.length} different patients: ` : "") + names.join("; ");
  named.classList.toggle("warning", several);
}

function untick(within) {
  for (const box of within.querySelectorAll("input")) box.checked = box.disabled = false;
}

/** The words are copied from the very rows that are ordered. */
function describe(picks) {
  const block = element("div", "ordered");
  block.append(picks[0].rows.querySelector("[data-who]").cloneNode(true));
  for (const { rows, parts } of picks) {
    const study = rows.querySelector("[data-what]").cloneNode(true);
    const only = parts.map((box) => box.dataset.title).join(", ");
    study.lastElementChild.append(" ", element("span", "", `from ${JSON.parse(rows.dataset.study).peer}`));
    if (only) study.append(element("small", "warning", `Only ${only}`));
    block.append(study);
  }
  return block;
}

function offer(picks) {
  const people = byPerson(picks);
  const mixing = part("mixing").querySelector("input");
  shown = picks.map(({ rows, parts }) => ({
    ...JSON.parse(rows.dataset.study),
    series_uids: parts.map((box) => box.dataset.part),
  }));
  part("what").replaceChildren(...people.map(describe));
  part("mixing").hidden = mixing.disabled = people.length < 2;
  mixing.checked = false;
  for (const count of dialog.querySelectorAll("[data-people]")) count.textContent = people.length;
  part("problem").hidden = true;
  dialog.showModal();
}

async function order(form) {
  const back = form.querySelector("[data-close]");
  // Once it is sent there is no going back, and the dialog must not suggest otherwise.
  back.disabled = true;
  try {
    const body = { ...valuesOf(form), studies: shown };
    const response = await send("POST", form.dataset.jobs, body, { "Idempotency-Key": form.dataset.key });
    await go(`/jobs/${(await response.json()).id}`);
  } catch (error) {
    if (!dialog.open) throw error;
    Object.assign(part("problem"), { textContent: error.message, hidden: false });
  } finally {
    back.disabled = false;
  }
}

if (found) {
  const form = dialog.querySelector("form");
  found.querySelectorAll("[data-ask]").forEach(ask);
  found.addEventListener("change", ({ target }) => {
    if ("whole" in target.dataset && !target.checked) untick(target.closest("tbody"));
    draw();
  });
  found.addEventListener("click", ({ target }) => {
    if (target.dataset.open) busy(target, () => toggleSeries(target));
    else if ("record" in target.dataset) offer([pick(target.closest("tbody"))]);
  });
  bar.addEventListener("click", ({ target }) => {
    if ("record" in target.dataset) offer(picked());
    if (!("clear" in target.dataset)) return;
    untick(found);
    draw();
  });
  dialog.addEventListener("cancel", (event) => {
    if (form.querySelector("[data-close]").disabled) event.preventDefault();
  });
  form.addEventListener("click", (event) => {
    // The second click of a double click on Record may land on this form, unread.
    if (event.detail > 1 && event.target.matches("button, [required]")) event.preventDefault();
    else if ("close" in event.target.dataset) dialog.close();
  });
  form.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.target.matches("input, select")) event.preventDefault();
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    busy(form.querySelector(".primary"), () => order(form));
  });
}
