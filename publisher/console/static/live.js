// Keeps every element marked data-live up to date. These requests do not keep a login alive.
import { morphAll } from "./morph.js";
import { fetchPage } from "./requests.js";

const PAUSE = document.querySelector("[data-quick]") ? 1000 : 3000;
let asked = 0;

export async function refresh() {
  const { poll } = document.body.dataset;
  const [turn, here] = [++asked, location.href];
  const address = poll === "self" ? here : poll;
  // Someone who waits for a long upload is not idle.
  const kind = document.querySelector("#uploading:not([hidden])") ? "console" : "poll";
  try {
    const fresh = await fetchPage("GET", address, undefined, { "X-Requested-With": kind });
    document.getElementById("offline").hidden = true;
    if (turn !== asked || here !== location.href) return;
    morphAll("[data-live]", fresh);
    document.dispatchEvent(new CustomEvent("polled", { detail: fresh }));
  } catch (error) {
    if (error.code === "not_found") location.reload();
    else document.getElementById("offline").hidden = error.code === "unauthorized";
  }
}

async function loop() {
  if (!document.hidden) await refresh();
  setTimeout(loop, PAUSE);
}

setTimeout(loop, PAUSE);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
