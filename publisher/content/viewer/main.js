// Joins the parts: the patient, the toolbar, the keys and the choice of the disc's folder.
"use strict";

(() => {
  const byId = (id) => document.getElementById(id);
  // Centre and width in Hounsfield units.
  const CT_PRESETS = {
    "Soft tissue": [40, 400],
    Lung: [-600, 1500],
    Bone: [400, 1800],
    Brain: [40, 80],
    Subdural: [75, 215],
    Liver: [60, 160],
  };
  const toolButtons = [...document.querySelectorAll("[data-tool]")];
  const panes = [0, 1].map(() => new Pane(byId("panes"), changed));
  let active = panes[0];
  let patient = null;
  let tool = "scroll";
  let comparing = false;
  let linked = true;

  function partner() {
    const other = panes.find((pane) => pane !== active);
    const parallel = active.stack?.space && active.stack.space === other.stack?.space;
    return comparing && parallel && active.stack !== other.stack ? other : null;
  }

  function changed(pane) {
    const other = partner();
    if (linked && other && pane === active && pane.shown) {
      const gaps = other.stack.frames.map((frame) => Math.abs(frame.location - pane.shown.frame.location));
      const nearest = gaps.reduce((best, gap, index) => (gap < gaps[best] ? index : best), other.index);
      if (nearest !== other.index) other.goTo(nearest);
    }
    refresh();
  }

  function refresh() {
    const press = (button, pressed) => button.setAttribute("aria-pressed", Boolean(pressed));
    for (const button of toolButtons) press(button, button.dataset.tool === tool);
    press(byId("play"), active.timer);
    press(byId("compare"), comparing);
    press(byId("link"), linked);
    press(byId("invert"), active.inverted);
    byId("link").hidden = !partner();
    byId("play").disabled = active.slider.disabled;
    byId("panes").dataset.using = tool;
    byId("panes").classList.toggle("two", comparing);
    panes[1].root.hidden = !comparing;
    for (const pane of panes) pane.root.classList.toggle("active", pane === active);
    const presets = byId("presets");
    presets.disabled = !Shading.isGrey(active.view);
    for (const option of presets.options) {
      if (option.value in CT_PRESETS) option.hidden = option.disabled = active.view?.unit !== "HU";
    }
    presets.value = active.preset;
    Strip.mark(active.stack, panes.map((pane) => pane.stack));
  }

  // Both panes always show the one patient whom the header names.
  function showPatient(chosen, stack = chosen.stacks.find((each) => each.frames[each.start].preview)) {
    patient = chosen;
    byId("patient-name").textContent = patient.name;
    byId("patient-details").textContent = patient.details;
    byId("patient-choice").selectedIndex = Catalog.patients.indexOf(patient);
    Strip.fill(patient, (picked) => active.open(picked));
    comparing = false;
    active = panes[0];
    panes[1].open(null);
    active.open(stack || patient.stacks[0] || null);
  }

  function neighbour(step) {
    const { stacks } = patient;
    return stacks[(stacks.indexOf(active.stack) + step + stacks.length) % stacks.length] || null;
  }

  function compare() {
    comparing = !comparing;
    const stack = comparing ? neighbour(1) : null;
    active = panes[0];
    panes[1].open(stack);
    changed(active);
    if (comparing) active = panes[1];
  }

  function askForFolder() {
    byId("folder-fault").hidden = true;
    byId("folder-dialog").showModal();
  }

  async function useFolder(files) {
    try {
      Frames.useFolder(await DiscFolder.open(files));
    } catch (error) {
      if (!byId("folder-dialog").open) askForFolder();
      byId("folder-fault").textContent = error.message;
      byId("folder-fault").hidden = false;
      return;
    }
    byId("folder-dialog").close();
    byId("full-quality").textContent = "✓ Disc folder loaded";
    byId("full-quality").disabled = true;
    for (const pane of panes) pane.load();
  }

  function chooseTool(name) {
    tool = name;
    if (name === "window" && !Frames.hasFolder()) askForFolder();
  }

  function choosePreset(name) {
    if (name === "acquired") active.setWindow(null, name);
    else if (!Frames.hasFolder()) askForFolder();
    else if (name in CT_PRESETS) active.setWindow(CT_PRESETS[name], name);
    else if (active.shown.values) active.setWindow(Shading.fullRange(active.view, active.shown.values), name);
  }

  function step(count) {
    active.pause();
    active.goTo(active.index + count);
  }

  const BUTTONS = {
    play: () => (active.timer ? active.pause() : active.play()),
    compare,
    link() {
      linked = !linked;
      changed(active);
    },
    invert() {
      active.inverted = !active.inverted;
      active.draw();
    },
    reset() {
      for (const frame of active.stack?.frames || []) frame.lines.length = 0;
      active.reset();
    },
    "full-quality": askForFolder,
    "choose-folder": () => byId("folder").click(),
    "help-button": () => byId("help").showModal(),
  };

  function removeLine() {
    active.shown?.frame.lines.pop();
    active.draw();
  }

  const KEYS = {
    arrowdown: () => step(1),
    arrowup: () => step(-1),
    pagedown: () => step(10),
    pageup: () => step(-10),
    home: () => step(-Infinity),
    end: () => step(Infinity),
    arrowright: () => active.open(neighbour(1)),
    arrowleft: () => active.open(neighbour(-1)),
    "+": () => active.zoomBy(1.25),
    "=": () => active.zoomBy(1.25),
    "-": () => active.zoomBy(0.8),
    " ": BUTTONS.play,
    c: compare,
    i: BUTTONS.invert,
    r: BUTTONS.reset,
    delete: removeLine,
    backspace: removeLine,
    ...Object.fromEntries(toolButtons.map(({ dataset }) => [dataset.tool[0], () => chooseTool(dataset.tool)])),
  };

  function on(target, type, action) {
    target.addEventListener(type, (event) => {
      action(event);
      refresh();
    });
  }

  function listen() {
    for (const [id, action] of Object.entries(BUTTONS)) on(byId(id), "click", action);
    for (const button of toolButtons) on(button, "click", () => chooseTool(button.dataset.tool));
    on(byId("presets"), "change", ({ target }) => choosePreset(target.value));
    on(byId("patient-choice"), "change", ({ target }) => showPatient(Catalog.patients[target.selectedIndex]));
    on(byId("folder"), "change", ({ target }) => {
      useFolder([...target.files]);
      target.value = "";
    });
    // The arrow keys are for the images: left in a list, they would change patient or window.
    on(document, "change", ({ target }) => target.matches("select, .slider") && target.blur());
    on(document, "click", ({ target, detail }) => detail && target.closest("#app button")?.blur());
    on(document, "keydown", (event) => {
      const action = KEYS[event.key.toLowerCase()];
      const ownKeys = event.target.closest(event.key === " " ? "select, button, a" : "select");
      const modified = event.ctrlKey || event.metaKey || event.altKey;
      if (!action || ownKeys || modified || document.querySelector("dialog[open]")) return;
      event.preventDefault();
      action();
    });
    const activate = (pane) => {
      active = pane;
      refresh();
    };
    for (const pane of panes) Gestures.attach(pane, { tool: () => tool, activate });
  }

  function describeDisc() {
    const { patients } = Catalog;
    byId("home").hidden = !DISC.home;
    byId("about").textContent = DISC.about;
    byId("notes").append(...DISC.notes.map((note) => element("li", {}, note)));
    byId("notes").hidden = !DISC.notes.length;
    byId("patients").hidden = patients.length < 2;
    byId("patient-count").textContent = `This disc holds ${patients.length} different patients.`;
    byId("patient-choice").append(
      ...patients.map((each, index) => new Option(`${index + 1}. ${each.name} · ${each.details}`)),
    );
    byId("presets").append(
      new Option("As acquired", "acquired"),
      ...Object.keys(CT_PRESETS).map((name) => new Option(name, name)),
      new Option("Full range", "full"),
      element("option", { value: "custom", hidden: true, disabled: true }, "Custom"),
    );
    const folder = decodeURIComponent(new URL("..", location.href).pathname).replace(/^\/(\w:)/, "$1");
    byId("folder-hint").textContent = `This disc is ${DISC.id}, at ${folder}`;
  }

  byId("unsupported").hidden = true;
  byId("app").hidden = false;
  describeDisc();
  listen();
  // The pages link to a stack by its name.
  const asked = Catalog.patients.flatMap((each) => each.stacks).find(({ name }) => `#${name}` === location.hash);
  showPatient(asked ? asked.patient : Catalog.patients[0], asked);
})();
