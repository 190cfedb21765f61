// Distances between two points of an image, with how far each can be trusted (PS3.3 10.7, C.8.5.5).
"use strict";

const Measure = (() => {
  const QUALIFIERS = {
    patient: "",
    calibrated: " (calibrated projection)",
    detector: " at the detector",
    film: " on the scanned film",
    unverified: " (calibration unknown)",
  };
  const EXPLANATIONS = {
    calibrated: "Sizes hold only at the calibrated depth",
    detector: "Sizes are at the detector: anatomy is magnified",
    film: "Sizes are on the film, not in the patient",
    unverified: "Sizes may not be those in the patient",
    "": "This image is not calibrated",
  };

  // The innermost, since an inset can have a scale of its own.
  function regionAt(view, { x, y }) {
    const area = ([left, top, right, bottom]) => (right - left) * (bottom - top);
    return view.regions
      .filter(([left, top, right, bottom]) => x >= left && x <= right + 1 && y >= top && y <= bottom + 1)
      .sort((a, b) => area(a) - area(b))[0];
  }

  function scaleOf(view, { from, to }) {
    if (!view.regions.length) return view.spacing && { spacing: view.spacing, basis: view.basis };
    const [a, b] = [regionAt(view, from), regionAt(view, to)];
    const within = (inner, outer) => (
      inner[0] >= outer[0] && inner[1] >= outer[1] && inner[2] <= outer[2] && inner[3] <= outer[3]
    );
    // A colour box lies within its picture; two pictures side by side are two places.
    const onePicture = a && b && a[4] === b[4] && a[5] === b[5] && (within(a, b) || within(b, a));
    return onePicture && { spacing: a.slice(4), basis: "patient" };
  }

  function label(view, line) {
    const [across, down] = [line.to.x - line.from.x, line.to.y - line.from.y];
    const scale = scaleOf(view, line);
    if (!scale) return `${Math.hypot(across, down).toFixed(0)} pixels (not calibrated)`;
    const length = Math.hypot(across * scale.spacing[0], down * scale.spacing[1]);
    return `${length.toFixed(length < 1 ? 2 : 1)} mm${QUALIFIERS[scale.basis]}`;
  }

  function explanation(view) {
    return view.regions.length ? "" : EXPLANATIONS[view.basis] || "";
  }

  function draw(context, from, to, text, width) {
    context.beginPath();
    context.moveTo(from.x, from.y);
    context.lineTo(to.x, to.y);
    const angle = Math.atan2(to.y - from.y, to.x - from.x);
    const [tickX, tickY] = [6 * Math.sin(angle), -6 * Math.cos(angle)];
    for (const end of [from, to]) {
      context.moveTo(end.x - tickX, end.y - tickY);
      context.lineTo(end.x + tickX, end.y + tickY);
    }
    for (const [colour, thickness] of [["#000", 3.5], ["#7dffb0", 1.5]]) {
      context.strokeStyle = colour;
      context.lineWidth = thickness;
      context.stroke();
    }
    context.font = "600 14px system-ui, sans-serif";
    const length = context.measureText(text).width;
    const x = Math.max(4, Math.min(to.x + 12, width - length - 8));
    const y = to.y + (to.y < from.y ? -14 : 24);
    context.fillStyle = "rgba(0, 0, 0, 0.75)";
    context.fillRect(x - 4, y - 15, length + 8, 21);
    context.fillStyle = "#7dffb0";
    context.fillText(text, x, y);
  }

  return { label, explanation, draw };
})();
