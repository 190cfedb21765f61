// Enlarges a picture, and steps through its neighbours and frames.

const dialog = document.getElementById("viewer");
const image = dialog.querySelector("img");
const frames = document.getElementById("viewer-frames");
const slider = frames.querySelector("input");
let shown;

function showFrame() {
  frames.querySelector("output").value = `${slider.valueAsNumber + 1} of ${shown.dataset.frames}`;
  image.src = `${shown.dataset.view}&frame=${slider.value}`;
}

function show(button) {
  shown = button;
  const count = Number(button.dataset.frames);
  document.getElementById("viewer-title").textContent = button.dataset.caption;
  frames.hidden = count < 2;
  slider.max = count - 1;
  slider.value = Math.floor(count / 2);
  showFrame();
  if (!dialog.open) dialog.showModal();
}

function step(by) {
  const all = [...document.querySelectorAll("[data-view]")];
  const next = all[all.indexOf(shown) + by];
  if (next) show(next);
}

document.addEventListener("click", ({ target }) => {
  const button = target.closest("[data-view]");
  if (button) show(button);
  else if (target.dataset.step) step(Number(target.dataset.step));
});
dialog.addEventListener("keydown", ({ key, target }) => {
  const by = { ArrowLeft: -1, ArrowRight: 1 }[key];
  if (by && target !== slider) step(by);
});
dialog.addEventListener("close", () => image.removeAttribute("src"));
slider.addEventListener("change", showFrame);
