// The list of one patient's studies, stacks and reports.
"use strict";

const Strip = (() => {
  const root = document.getElementById("strip");
  const buttons = new Map();

  function caption(title, ...details) {
    const lines = details.filter(Boolean).map((detail) => element("small", {}, detail));
    return element("span", {}, element("bdi", {}, title), ...lines);
  }

  function stackButton(stack, choose) {
    const { preview } = stack.frames[stack.start];
    const thumb = preview
      ? element("img", { className: "thumb", loading: "lazy", alt: "", src: preview })
      : element("span", { className: "thumb" }, "No preview");
    const button = element(
      "button",
      { type: "button", onclick: () => choose(stack) },
      thumb,
      caption(stack.title, stack.detail, stack.count),
    );
    buttons.set(stack, button);
    return button;
  }

  function documentLink({ title, kind, path }) {
    return element(
      "a",
      { href: `../${path}`, target: "_blank", rel: "noopener" },
      element("span", { className: "thumb" }, kind),
      caption(title),
    );
  }

  function fill(patient, choose) {
    buttons.clear();
    root.replaceChildren(...patient.studies.flatMap((study) => [
      element("h2", {}, caption(study.title, study.when)),
      ...study.documents.map(documentLink),
      ...study.stacks.map((stack) => stackButton(stack, choose)),
      ...study.others.map((other) => element("p", {}, `${other}: on the disc, for a DICOM viewer.`)),
    ]));
  }

  function mark(active, shown) {
    for (const [stack, button] of buttons) {
      const current = String(stack === active);
      if (stack === active && button.getAttribute("aria-current") !== current) {
        button.scrollIntoView({ block: "nearest", inline: "nearest" });
      }
      button.setAttribute("aria-current", current);
      button.classList.toggle("shown", shown.includes(stack));
    }
  }

  return { fill, mark };
})();
