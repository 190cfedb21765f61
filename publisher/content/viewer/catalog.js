// What is on the disc. DISC.JS, written at mastering, packs files and frames as arrays to stay small.
"use strict";

const Catalog = (() => {
  const files = DISC.files.map(([id, size, uid, number, offset, overlays]) => (
    { id, size, uid, number, offset, overlays }
  ));

  function unpackTable(table, Type) {
    if (!table) return null;
    const bytes = Uint8Array.from(atob(table.entries), (character) => character.charCodeAt(0));
    return { first: table.first, entries: new Type(bytes.buffer) };
  }

  const views = DISC.views.map((view) => ({
    ...view,
    modality: unpackTable(view.modality, Uint16Array),
    voi: unpackTable(view.voi, Uint8Array),
    palette: unpackTable(view.palette, Uint8Array),
  }));

  for (const patient of DISC.patients) {
    patient.stacks = patient.studies.flatMap((study) => study.stacks);
    for (const study of patient.studies) {
      for (const stack of study.stacks) {
        stack.patient = patient;
        stack.study = study;
        stack.frames = stack.frames.map(([file, index, view, preview, crc, location]) => ({
          file: files[file],
          index,
          view: views[view] || null,
          preview: preview && `../${preview}`,
          crc,
          location,
          lines: [],
        }));
      }
    }
  }

  return { patients: DISC.patients };
})();

// Text from the disc reaches the page only through here and textContent, never as markup.
function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}
