// The text around an image. It always describes the frame on the screen, not one still loading.
"use strict";

const Captions = (() => {
  const OPPOSITE = { R: "L", L: "R", A: "P", P: "A", H: "F", F: "H" };

  function short(number) {
    return String(Math.abs(number) >= 100 ? Math.round(number) : Number(number.toPrecision(3)));
  }

  function valueAt({ frame: { view }, values }, point) {
    if (!values || !point) return "";
    const [x, y] = [Math.floor(point.x), Math.floor(point.y)];
    if (x < 0 || y < 0 || x >= view.columns || y >= view.rows) return "";
    const at = y * view.columns + x;
    const value = view.samples === 3
      ? `RGB ${values.subarray(3 * at, 3 * at + 3).join(" ")}`
      : `${Number(Shading.rescale(view, values[at]).toPrecision(7))} ${view.unit}`;
    return `x ${x}, y ${y}: ${value}`.trim();
  }

  function windowText({ frame: { view }, values }, chosen) {
    if (!Shading.isGrey(view)) return "";
    const applied = values && chosen;
    if (view.voi && !applied) return "Contrast as acquired";
    const [centre, width] = applied || view.window;
    return `W ${short(width)}  L ${short(centre)}`;
  }

  function quality({ frame, values, image }) {
    if (values) return "Full quality";
    if (!image) return "";
    return Frames.hasFolder() && frame.crc === null ? "Preview only: needs a DICOM viewer" : "Preview";
  }

  function corners(pane) {
    const { stack, shown } = pane;
    if (!stack) return { who: [], what: [], where: [], how: [] };
    const { patient, study } = stack;
    const who = [patient.name, patient.id && `ID ${patient.id}`, patient.born && `Born ${patient.born}`];
    const what = [stack.title, stack.detail, study.title, study.when];
    if (!shown) return { who, what, where: [], how: [] };
    const { view, location, lines, file } = shown.frame;
    const distances = lines.map((line) => `Distance ${Measure.label(view, line)}`).slice(-3);
    return {
      who,
      what: [...what, view && !stack.detail.includes(view.note) && view.note],
      where: [
        ...distances,
        lines.length && Measure.explanation(view),
        location !== null && `Position ${location.toFixed(1)} mm`,
        file.number !== null && `Instance ${file.number}`,
        `Image ${shown.index + 1} of ${stack.frames.length}`,
        stack.unshown && `${stack.unshown} more frames are on the disc without a preview`,
      ],
      how: [
        valueAt(shown, pane.pointer),
        windowText(shown, pane.window),
        pane.inverted && "Inverted",
        view && `Zoom ${Math.round(pane.scale() * 100)}%`,
        view && view.lossy && "Lossy compressed original",
        quality(shown),
      ],
    };
  }

  function message({ stack, shown }) {
    if (!stack) return "There are no images to show here. See the list for what the disc holds.";
    if (!shown) return "Loading…";
    if (shown.values || shown.image) return "";
    return `This image is on the disc without a preview. Open ${shown.frame.file.id} in a DICOM viewer.`;
  }

  function update(pane) {
    const part = (name) => pane.root.querySelector(`.${name}`);
    for (const [name, lines] of Object.entries(corners(pane))) {
      part(name).replaceChildren(
        ...lines.filter(Boolean).map((line) => element("div", {}, element("bdi", {}, line))),
      );
    }
    const [right = "", bottom = ""] = pane.view ? pane.view.sides : [];
    const opposite = (letters) => [...letters].map((letter) => OPPOSITE[letter]).join("");
    const sides = { right, bottom, left: opposite(right), top: opposite(bottom) };
    for (const [name, letters] of Object.entries(sides)) part(name).textContent = letters;
    part("message").textContent = message(pane);
    part("fault").textContent = pane.shown ? pane.shown.fault : "";
    part("fault").hidden = !part("fault").textContent;
  }

  return { update };
})();
