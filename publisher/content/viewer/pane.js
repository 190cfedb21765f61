// One stack on the screen: which frame, how large, where, and with what window.
"use strict";

class Pane {
  constructor(parent, onChange) {
    this.root = document.getElementById("pane").content.firstElementChild.cloneNode(true);
    this.stage = this.root.querySelector(".stage");
    this.canvas = this.root.querySelector("canvas");
    this.slider = this.root.querySelector(".slider");
    this.shaded = document.createElement("canvas");
    this.onChange = onChange;
    this.stack = this.shown = this.pointer = this.window = this.timer = null;
    this.slider.addEventListener("input", () => this.goTo(Number(this.slider.value)));
    parent.append(this.root);
    new ResizeObserver(() => this.draw()).observe(this.stage);
  }

  get view() {
    return this.shown && this.shown.frame.view;
  }

  open(stack) {
    this.pause();
    this.stack = stack;
    this.shown = null;
    this.slider.max = stack ? stack.frames.length - 1 : 0;
    this.slider.disabled = !stack || stack.frames.length < 2;
    this.reset();
    if (stack) this.goTo(stack.start);
  }

  reset() {
    this.zoom = 1;
    this.pan = { x: 0, y: 0 };
    this.inverted = false;
    this.setWindow(null, "acquired");
  }

  goTo(index) {
    if (!this.stack) return;
    const wanted = Math.min(Math.max(index, 0), this.stack.frames.length - 1);
    this.direction = wanted < this.index ? -1 : 1;
    this.slider.value = this.index = wanted;
    this.load();
  }

  // One read at a time, then straight to the latest wish, so that fast scrolling builds no queue.
  async load() {
    this.stale = true;
    if (this.loading) return;
    this.loading = true;
    while (this.stale && this.stack) {
      this.stale = false;
      const { stack, index } = this;
      const loaded = await Frames.load(stack.frames[index]);
      if (stack !== this.stack) continue;
      this.shown = { ...loaded, index };
      this.shadedFor = null;
      this.draw();
      this.onChange(this);
    }
    this.loading = false;
    for (const ahead of [1, 2, 3]) {
      const frame = this.stack && this.stack.frames[this.index + ahead * this.direction];
      if (frame) Frames.load(frame);
    }
  }

  play() {
    if (this.timer || this.slider.disabled) return;
    this.timer = setInterval(() => {
      if (!this.loading) this.goTo((this.index + 1) % this.stack.frames.length);
    }, 1000 / this.stack.rate);
  }

  pause() {
    clearInterval(this.timer);
    this.timer = null;
  }

  setWindow(window, preset = "custom") {
    this.window = window;
    this.preset = preset;
    this.shadedFor = null;
    this.draw();
    this.onChange(this);
  }

  // Screen pixels to one column of the image.
  scale() {
    const { columns, rows, aspect } = this.view;
    const { clientWidth, clientHeight } = this.stage;
    return Math.min(clientWidth / columns, clientHeight / (rows * aspect)) * this.zoom;
  }

  toScreen({ x, y }) {
    const { columns, rows, aspect } = this.view;
    return {
      x: this.stage.clientWidth / 2 + this.pan.x + (x - columns / 2) * this.scale(),
      y: this.stage.clientHeight / 2 + this.pan.y + (y - rows / 2) * this.scale() * aspect,
    };
  }

  toImage({ x, y }) {
    const origin = this.toScreen({ x: 0, y: 0 });
    return { x: (x - origin.x) / this.scale(), y: (y - origin.y) / this.scale() / this.view.aspect };
  }

  panBy(x, y) {
    this.pan = { x: this.pan.x + x, y: this.pan.y + y };
    this.draw();
  }

  // What is under `anchor`, a point of the screen, stays there.
  zoomBy(factor, anchor = { x: this.stage.clientWidth / 2, y: this.stage.clientHeight / 2 }) {
    if (!this.view) return;
    const held = this.toImage(anchor);
    this.zoom = Math.min(Math.max(this.zoom * factor, 0.25), 40);
    const moved = this.toScreen(held);
    this.panBy(anchor.x - moved.x, anchor.y - moved.y);
  }

  picture() {
    if (!this.shown.values) return this.shown.image;
    if (this.shadedFor !== this.shown) Shading.paint(this.shaded, this.view, this.shown, this.window);
    this.shadedFor = this.shown;
    return this.shaded;
  }

  draw() {
    const { clientWidth, clientHeight } = this.stage;
    this.canvas.width = Math.round(clientWidth * devicePixelRatio);
    this.canvas.height = Math.round(clientHeight * devicePixelRatio);
    const picture = this.view && this.picture();
    if (picture) {
      const context = this.canvas.getContext("2d");
      context.scale(devicePixelRatio, devicePixelRatio);
      context.imageSmoothingQuality = this.scale() < 1 ? "high" : "low";
      const from = this.toScreen({ x: 0, y: 0 });
      const to = this.toScreen({ x: this.view.columns, y: this.view.rows });
      const box = [from.x, from.y, to.x - from.x, to.y - from.y];
      context.drawImage(picture, ...box);
      if (this.inverted) {
        // Reading back a picture from file:// is forbidden, but blending over it is not.
        context.globalCompositeOperation = "difference";
        context.fillStyle = "#fff";
        context.fillRect(...box);
        context.globalCompositeOperation = "source-over";
      }
      for (const line of this.shown.frame.lines) {
        const text = Measure.label(this.view, line);
        Measure.draw(context, this.toScreen(line.from), this.toScreen(line.to), text, clientWidth);
      }
    }
    Captions.update(this);
  }
}
