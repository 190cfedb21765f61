// Loads frames, as previews or from the DICOM files, and keeps the latest: a disc is slow to seek.
"use strict";

const Frames = (() => {
  const KEPT_BYTES = 256 * 2 ** 20;
  let kept = new Map();
  let keptBytes = 0;
  let folder = null;

  function weight({ view }) {
    return view ? view.rows * view.columns * 4 : 0;
  }

  function preview(frame) {
    if (!frame.preview) return null;
    return new Promise((resolve) => {
      const image = new Image();
      image.onload = () => resolve(image);
      image.onerror = () => resolve(null);
      image.src = frame.preview;
    });
  }

  async function read(frame) {
    let fault = "";
    if (folder && frame.crc !== null) {
      try {
        const { pixels, overlays } = await folder.read(frame);
        return { frame, values: Pixels.decode(frame, pixels), overlays, fault };
      } catch (error) {
        fault = error.message;
      }
    }
    const image = await preview(frame);
    if (frame.preview && !image) fault ||= "The preview cannot be read from the disc.";
    return { frame, image, fault: fault && image ? `${fault} Its preview is shown instead.` : fault };
  }

  function forget(frame) {
    if (kept.delete(frame)) keptBytes -= weight(frame);
  }

  // Resolves to {frame, fault} with `values` and `overlays`, with a preview's `image`, or with neither.
  function load(frame) {
    const loading = kept.get(frame) || read(frame).then((loaded) => {
      if (loaded.fault) forget(frame);
      return loaded;
    });
    forget(frame);
    kept.set(frame, loading);
    keptBytes += weight(frame);
    for (const oldest of kept.keys()) {
      if (keptBytes <= KEPT_BYTES || oldest === frame) break;
      forget(oldest);
    }
    return loading;
  }

  function useFolder(chosen) {
    folder = chosen;
    kept = new Map();
    keptBytes = 0;
  }

  return { load, useFolder, hasFolder: () => folder !== null };
})();
