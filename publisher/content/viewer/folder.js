// The disc's own files, once the user has chosen its folder. A page on file:// cannot read them unasked.
"use strict";

class DiscFolder {
  // Every disc has the same file names, so the folder must hold this very DICOMDIR.
  static async open(chosen) {
    const files = new Map();
    for (const file of chosen) {
      // Some systems show ISO 9660 names in lower case, or with their ".;1".
      files.set(file.webkitRelativePath.toUpperCase().replace(/\.?(;1)?$/, ""), file);
    }
    const candidates = [...files.keys()].filter((path) => /(^|\/)DICOMDIR$/.test(path));
    for (const path of candidates) {
      const file = files.get(path);
      if (file.size === DISC.dicomdir.size && crc32(await bytesOf(file)) === DISC.dicomdir.crc) {
        return new DiscFolder(files, path.slice(0, -"DICOMDIR".length));
      }
    }
    throw new Error(candidates.length
      ? `That folder holds a different disc. Choose disc ${DISC.id}, the one this viewer came from.`
      : "That folder has no DICOMDIR. Choose the disc itself, not a folder on it.");
  }

  constructor(files, root) {
    this.files = files;
    this.root = root;
  }

  // The frame's bytes, only if they are the ones that were there at mastering.
  async read(frame) {
    const { id, size, uid, offset } = frame.file;
    const file = this.files.get(this.root + id.toUpperCase());
    if (!file) throw new Error(`The file ${id} is missing from the folder.`);
    const header = new TextDecoder("latin1").decode(await bytesOf(file.slice(0, 2048)));
    const named = header.split(/[^0-9A-Za-z._+-]/).includes(uid);
    if (file.size !== size || !named) {
      throw new Error(`The file ${id} is not the image that was written to this disc.`);
    }
    const [start, end] = Pixels.range(frame);
    const pixels = await bytesOf(file.slice(offset + start, offset + end));
    if (crc32(pixels) !== frame.crc) throw new Error(`The file ${id} is damaged or was changed.`);
    const overlays = [];
    for (const [at, rows, columns, top, left] of frame.file.overlays) {
      const bits = await bytesOf(file.slice(at, at + Math.ceil(rows * columns / 8)));
      overlays.push({ bits, rows, columns, top, left });
    }
    return { pixels, overlays };
  }
}

async function bytesOf(blob) {
  try {
    return new Uint8Array(await blob.arrayBuffer());
  } catch (error) {
    throw new Error("The disc cannot be read. Check that it is still in the drive.");
  }
}

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let value = byte;
  for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? 0xedb88320 : 0);
  return value;
});

function crc32(bytes) {
  let crc = -1;
  for (let i = 0; i < bytes.length; i++) crc = CRC_TABLE[(crc ^ bytes[i]) & 255] ^ (crc >>> 8);
  return ~crc >>> 0;
}
