// Searches as you type.
import { toast } from "./dialogs.js";
import { morphAll } from "./morph.js";
import { fetchPage } from "./requests.js";

const form = document.querySelector("form[data-search]");
const results = document.getElementById("results");
let asked = 0;
let typing;

async function show(address) {
  const turn = ++asked;
  try {
    const fresh = await fetchPage("GET", address);
    if (turn !== asked) return;
    history.replaceState(null, "", address);
    morphAll("#results", fresh);
    const summary = results.querySelector("[data-summary]").textContent;
    document.getElementById("announce").textContent = summary || "Nothing matches";
  } catch (error) {
    if (turn === asked) toast(error.message);
  }
}

function search() {
  clearTimeout(typing);
  if (!form.checkValidity()) return;
  const query = String(new URLSearchParams([...new FormData(form)].filter(([, value]) => value)));
  show(form.getAttribute("action") + (query && `?${query}`));
}

if (form) {
  form.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(search, 120);
  });
  form.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.isComposing || event.target.type !== "search") return;
    event.preventDefault();
    search();
  });
  if (form.elements.q.value !== form.elements.q.defaultValue) search();
  results.addEventListener("click", (event) => event.target.id === "fresh" && show(location.href));

  // Rows never move by themselves: a finger on its way would land on another patient.
  document.addEventListener("polled", ({ detail: fresh }) => {
    const listed = fresh.getElementById("results")?.dataset.listed;
    if (listed === results.dataset.listed) return;
    if (results.dataset.listed) document.getElementById("fresh").hidden = false;
    else morphAll("#results", fresh);
  });
}
