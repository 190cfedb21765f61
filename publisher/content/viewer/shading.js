// From stored values to the screen: Modality LUT, VOI and presentation (PS3.4 N.2), as for the previews.
"use strict";

const Shading = (() => {
  function entry(table, value, width = 1) {
    const last = table.entries.length / width - 1;
    return Math.min(Math.max(Math.trunc(value) - table.first, 0), last) * width;
  }

  function rescale(view, stored) {
    return view.modality
      ? view.modality.entries[entry(view.modality, stored)]
      : stored * view.slope + view.intercept;
  }

  function isGrey(view) {
    return Boolean(view) && view.samples === 1 && !view.palette;
  }

  // PS3.3 C.11.2.1.2 and C.11.2.1.3. `chosen` is the user's window, or null for the image's own.
  function voi(view, chosen) {
    if (view.voi && !chosen) return (value) => view.voi.entries[entry(view.voi, value)];
    let [centre, width] = chosen || view.window;
    if (view.function === "SIGMOID") {
      return (value) => 255 / (1 + Math.exp(-4 * (value - centre) / width));
    }
    if (view.function === "LINEAR" && width >= 1) {
      centre -= 0.5;
      width -= 1;
    }
    if (width <= 0) return (value) => (value > centre ? 255 : 0);
    return (value) => Math.min(Math.max((value - centre) / width + 0.5, 0), 1) * 255;
  }

  function paintGrey(view, values, chosen, out) {
    const window = voi(view, chosen);
    let grey = (stored) => {
      const level = Math.round(window(rescale(view, stored) || 0));
      return view.inverse ? 255 - level : level;
    };
    if (values.BYTES_PER_ELEMENT <= 2) {
      const lowest = view.type[0] === "i" ? -(2 ** (view.stored - 1)) : 0;
      const table = new Uint8Array(2 ** view.stored).map((_, i) => grey(lowest + i));
      grey = (stored) => table[stored - lowest];
    }
    for (let i = 0; i < values.length; i++) {
      out[4 * i] = out[4 * i + 1] = out[4 * i + 2] = grey(values[i]);
    }
  }

  function paintColour(view, values, out) {
    const source = view.palette ? view.palette.entries : values;
    for (let i = 0; i < out.length / 4; i++) {
      const at = view.palette ? entry(view.palette, values[i], 3) : 3 * i;
      out[4 * i] = source[at];
      out[4 * i + 1] = source[at + 1];
      out[4 * i + 2] = source[at + 2];
    }
  }

  function paintOverlay(view, { bits, rows, columns, top, left }, out) {
    for (let y = Math.max(0, -top); y < Math.min(rows, view.rows - top); y++) {
      for (let x = Math.max(0, -left); x < Math.min(columns, view.columns - left); x++) {
        const at = 4 * ((top + y) * view.columns + left + x);
        if (Pixels.bit(bits, y * columns + x)) out.fill(255, at, at + 3);
      }
    }
  }

  function paint(canvas, view, { values, overlays }, chosen) {
    canvas.width = view.columns;
    canvas.height = view.rows;
    const image = new ImageData(view.columns, view.rows);
    image.data.fill(255);
    if (isGrey(view)) paintGrey(view, values, chosen, image.data);
    else paintColour(view, values, image.data);
    for (const overlay of overlays) paintOverlay(view, overlay, image.data);
    canvas.getContext("2d").putImageData(image, 0, 0);
  }

  function fullRange(view, values) {
    let low = Infinity, high = -Infinity;
    for (const stored of values) {
      const value = rescale(view, stored);
      if (!Number.isFinite(value)) continue;
      low = Math.min(low, value);
      high = Math.max(high, value);
    }
    return low < high ? [(low + high) / 2, high - low] : view.window;
  }

  return { rescale, isGrey, paint, fullRange };
})();
