// Stored values from the bytes of native Pixel Data (PS3.5 section 8).
"use strict";

const Pixels = (() => {
  const ARRAYS = {
    u1: Uint8Array, i1: Int8Array, u2: Uint16Array, i2: Int16Array,
    u4: Uint32Array, i4: Int32Array, f4: Float32Array, f8: Float64Array,
  };

  // One-bit frames follow each other without padding, so one can start inside a byte.
  function range({ view, index }) {
    return [Math.floor(index * view.frameBits / 8), Math.ceil((index + 1) * view.frameBits / 8)];
  }

  function bit(bytes, at) {
    return (bytes[at >> 3] >> (at & 7)) & 1;
  }

  // One value a pixel, or red, green and blue for each.
  function decode({ view, index }, bytes) {
    const count = view.rows * view.columns;
    if (view.allocated === 1) {
      const first = (index * count) % 8;
      return new Uint8Array(count).map((_, i) => bit(bytes, first + i));
    }
    const values = new ARRAYS[view.type](bytes.buffer);
    if (view.type[0] !== "f" && view.stored < view.allocated) {
      const left = 31 - view.highBit;
      const right = 32 - view.stored;
      const signed = view.type[0] === "i";
      for (let i = 0; i < values.length; i++) {
        values[i] = signed ? (values[i] << left) >> right : (values[i] << left) >>> right;
      }
    }
    return view.samples === 3 ? rgb(view, values) : values;
  }

  function rgb(view, values) {
    const count = view.rows * view.columns;
    const halved = view.frameBits === count * 2 * view.allocated;
    const shift = Math.max(view.stored - 8, 0);
    const partial = view.photometric.startsWith("YBR_PARTIAL");
    const out = new Uint8ClampedArray(count * 3);
    for (let i = 0; i < count; i++) {
      let first = 3 * i, second = first + 1, third = first + 2;
      if (halved) {
        // Two pixels share their colour: Y Y Cb Cr (PS3.3 C.7.6.3.1.2).
        const pair = (i >> 1) * 4;
        first = pair + (i & 1); second = pair + 2; third = pair + 3;
      } else if (view.planar) {
        first = i; second = count + i; third = 2 * count + i;
      }
      const a = values[first] >> shift, b = values[second] >> shift, c = values[third] >> shift;
      if (view.photometric === "RGB") {
        out[3 * i] = a; out[3 * i + 1] = b; out[3 * i + 2] = c;
      } else {
        const y = partial ? (a - 16) * 255 / 219 : a;
        const gain = partial ? 255 / 224 : 1;
        const blue = (b - 128) * gain, red = (c - 128) * gain;
        out[3 * i] = y + 1.402 * red;
        out[3 * i + 1] = y - 0.344136 * blue - 0.714136 * red;
        out[3 * i + 2] = y + 1.772 * blue;
      }
    }
    return out;
  }

  return { range, bit, decode };
})();
