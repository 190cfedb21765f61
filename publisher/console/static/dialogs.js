// Questions, refusals and short messages. All text goes in as text.

const part = (name) => document.getElementById(`question-${name}`);

function open({ title, text = "", secret = "", no, yes = "" }) {
  const dialog = document.getElementById("question");
  for (const [name, value] of Object.entries({ title, text, secret, no, yes })) {
    part(name).textContent = value;
    part(name).hidden = !value;
  }
  dialog.returnValue = "";
  if (!dialog.open) dialog.showModal();
  return new Promise((resolve) => {
    const closed = () => {
      part("secret").textContent = "";
      resolve(dialog.returnValue === "yes");
    };
    dialog.addEventListener("close", closed, { once: true });
  });
}

export const ask = (text, yes) => open({ title: "Are you sure?", text, no: "Go back", yes });
export const tell = (title, text) => open({ title, text, no: "Close" });
export const reveal = (title, secret) => open({ title, secret, no: "Close" });

let fading;
export function toast(text) {
  const element = document.getElementById("toast");
  element.textContent = text;
  clearTimeout(fading);
  fading = setTimeout(() => (element.textContent = ""), 4000);
}

/** Leaves the page. The promise never settles, so that the pressed button stays busy. */
export function go(address, message) {
  if (message) sessionStorage.setItem("toast", message);
  if (address === "reload") location.reload();
  else location.assign(address);
  return new Promise(() => {});
}

/** Runs `work` once however often the control is pressed, and shows why it failed. */
export async function busy(control, work) {
  if (control.ariaBusy === "true") return;
  control.ariaBusy = "true";
  try {
    await work();
  } catch (error) {
    await tell("That did not work", error.message);
  } finally {
    control.ariaBusy = null;
  }
}

toast(sessionStorage.getItem("toast") ?? "");
sessionStorage.removeItem("toast");
