// Mouse, wheel, pen and touch on a pane.
"use strict";

const Gestures = (() => {
  const BUTTON_TOOLS = { 1: "pan", 2: "window" };
  const WHEEL_STEP = 40;

  // Each starts a drag at a point of the screen and returns what to do as the pointer moves.
  const TOOLS = {
    scroll(pane, start) {
      const first = pane.index;
      const step = Math.min(Math.max(pane.stage.clientHeight / pane.stack.frames.length, 2), 30);
      pane.pause();
      return { move: (at) => pane.goTo(first + Math.trunc((at.y - start.y) / step)) };
    },

    pan: (pane) => ({ move: (at, last) => pane.panBy(at.x - last.x, at.y - last.y) }),

    zoom: (pane, start) => ({ move: (at, last) => pane.zoomBy(Math.exp((last.y - at.y) / 150), start) }),

    window(pane, start) {
      if (!pane.shown?.values || !Shading.isGrey(pane.view)) return null;
      const [centre, width] = pane.window || pane.view.window;
      // Dragging down darkens, whichever way round the image's grey scale runs.
      const down = (pane.view.inverse === pane.inverted ? 1 : -1) * width / 300;
      return {
        move: (at) => pane.setWindow([
          centre + (at.y - start.y) * down, width * Math.exp((at.x - start.x) / 200),
        ]),
      };
    },

    measure(pane, start) {
      if (!pane.view) return null;
      pane.pause();
      const { frame } = pane.shown;
      const inside = ({ x, y }) => ({
        x: Math.min(Math.max(x, 0), frame.view.columns),
        y: Math.min(Math.max(y, 0), frame.view.rows),
      });
      const line = { from: inside(pane.toImage(start)) };
      return {
        move(at) {
          if (pane.shown?.frame !== frame) return;
          if (!line.to && Math.hypot(at.x - start.x, at.y - start.y) < 4) return;
          if (!line.to) frame.lines.push(line);
          line.to = inside(pane.toImage(at));
          pane.draw();
        },
      };
    },
  };

  function pinch(pane, at, last, other) {
    const apart = (point) => Math.hypot(point.x - other.x, point.y - other.y) || 1;
    pane.panBy((at.x - last.x) / 2, (at.y - last.y) / 2);
    pane.zoomBy(apart(at) / apart(last), { x: (at.x + other.x) / 2, y: (at.y + other.y) / 2 });
  }

  function attach(pane, { tool, activate }) {
    const { stage } = pane;
    const down = new Map();
    let drag = null;
    let turned = 0;

    function place(event) {
      const box = stage.getBoundingClientRect();
      return { x: event.clientX - box.left, y: event.clientY - box.top };
    }

    pane.root.addEventListener("pointerdown", () => activate(pane), true);
    stage.addEventListener("contextmenu", (event) => event.preventDefault());

    stage.addEventListener("pointerdown", (event) => {
      if (!pane.stack) return;
      stage.setPointerCapture(event.pointerId);
      down.set(event.pointerId, place(event));
      drag = down.size === 1 ? TOOLS[BUTTON_TOOLS[event.button] || tool()](pane, place(event)) : null;
    });

    stage.addEventListener("pointermove", (event) => {
      const at = place(event);
      const last = down.get(event.pointerId);
      pane.pointer = pane.view && pane.toImage(at);
      if (last) {
        const other = [...down.values()].find((point) => point !== last);
        down.set(event.pointerId, at);
        if (other) pinch(pane, at, last, other);
        else if (drag) drag.move(at, last);
      }
      Captions.update(pane);
    });

    for (const type of ["pointerup", "pointercancel"]) {
      stage.addEventListener(type, (event) => {
        down.delete(event.pointerId);
        drag = null;
      });
    }

    stage.addEventListener("pointerleave", () => {
      pane.pointer = null;
      Captions.update(pane);
    });

    stage.addEventListener("wheel", (event) => {
      event.preventDefault();
      if (!pane.stack) return;
      activate(pane);
      const amount = event.deltaMode ? event.deltaY * WHEEL_STEP : event.deltaY;
      if (event.ctrlKey || pane.stack.frames.length === 1) {
        pane.zoomBy(Math.exp(-Math.min(Math.max(amount, -20), 20) / 100), place(event));
        return;
      }
      // A wheel's notch is one image, never several; a touchpad's small steps add up to one.
      turned = Math.sign(turned) === Math.sign(amount) ? turned + amount : amount;
      if (Math.abs(turned) >= WHEEL_STEP) {
        pane.pause();
        pane.goTo(pane.index + Math.sign(turned));
        turned = 0;
      }
    }, { passive: false });
  }

  return { attach };
})();
