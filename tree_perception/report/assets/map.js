// The stem map: a canvas to pan and zoom. Positions are in metres, with north up.

const CLICK_PIXELS = 14, DRAG_PIXELS = 4, LABELS_FROM_PIXELS_PER_M = 28, BORDER_M = 3;
const CROWNS_FROM_PIXELS = 3, CROWN_FILL = "#96c48c38", CROWN_EDGE = "#1e6e4466", FILTERED_OUT_ALPHA = 0.15;
const ROAD_ALPHA = 0.55;

class StemMap {
  constructor(canvas, data, onPick) {
    Object.assign(this, { canvas, data, onPick, layer: null, picked: null, centre: [0, 0], scale: 1 });
    this.places = data.trees.map((tree) => [tree.x * data.metres_per_unit, tree.y * data.metres_per_unit]);
    this.listen();
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  get size() { return [this.canvas.clientWidth, this.canvas.clientHeight]; }

  pixel([x, y]) {
    const [width, height] = this.frame;
    return [width / 2 + (x - this.centre[0]) * this.scale, height / 2 - (y - this.centre[1]) * this.scale];
  }

  fit() {
    const outlines = this.data.plots.flatMap((plot) => plot.rings.flat());
    const path = this.data.path.flatMap((stretch) => stretch.places);
    const places = [...this.places, ...path, ...outlines], first = this.data.layers[0];
    if (first && (this.data.summary.kind === "change" || this.places.length < 3)) {
      places.push([first.left, first.bottom], [first.left + first.width, first.bottom + first.height]);
    }
    const spans = [0, 1].map((axis) => (places.length ? extent(places.map((place) => place[axis])) : [0, 0]));
    this.centre = spans.map(([low, high]) => (low + high) / 2);
    this.scale = Math.min(...spans.map(([low, high], axis) => this.size[axis] / (high - low + 2 * BORDER_M)));
    this.fitScale = this.scale;
    this.draw();
  }

  pan(right, down) {
    this.centre = [this.centre[0] - right / this.scale, this.centre[1] + down / this.scale];
    this.draw();
  }

  // The place under `at`, in pixels, stays put.
  zoom(factor, at = this.size.map((side) => side / 2)) {
    const scale = Math.min(Math.max(this.scale * factor, this.fitScale / 8), 2000), growth = scale / this.scale - 1;
    this.scale = scale;
    this.pan(...this.size.map((side, axis) => (side / 2 - at[axis]) * growth));
  }

  showLayer(layer) {
    this.layer = layer;
    layer.image ??= Object.assign(new Image(), { onload: () => this.draw(), src: layer.url });
    this.draw();
  }

  bringIntoView(index) {
    const isHidden = this.pixel(this.places[index]).some((value, axis) => value < 0 || value > this.frame[axis]);
    if (isHidden) this.centre = this.places[index];
  }

  select(index) {
    this.picked = index;
    this.draw();
  }

  // The trees that are not in the set `shown` are faint, and cannot be clicked.
  showOnly(shown) {
    this.shown = shown;
    if (this.fitScale) this.draw();
  }

  treeAt([x, y]) {
    let [best, least] = [null, CLICK_PIXELS];
    this.places.forEach((place, index) => {
      const [treeX, treeY] = this.pixel(place);
      const gap = Math.hypot(treeX - x, treeY - y) - this.radius(this.data.trees[index]);
      if (gap < least && this.shown.has(index)) [best, least] = [index, gap];
    });
    return best;
  }

  // Stems are enlarged until, zoomed in, their true size is large enough to see.
  get enlargement() {
    const roomy = Math.sqrt((this.frame[0] * this.frame[1]) / (this.places.length || 1)) * (this.scale / this.fitScale);
    return Math.max(1, Math.round(Math.min(40, roomy) / this.scale));
  }

  radius(tree) { return Math.max(((tree.dbh_m ?? 0.16) / 2) * this.enlargement * this.scale, 1.5); }

  listen() {
    const pointers = new Map();
    const at = (event) => [event.offsetX, event.offsetY];
    const spread = () => { const [a, b] = pointers.values(); return Math.hypot(a[0] - b[0], a[1] - b[1]) || 1; };
    let travel = 0;
    filled(this.canvas, {
      pointerdown: (event) => {
        this.canvas.setPointerCapture(event.pointerId);
        pointers.set(event.pointerId, at(event));
        travel = pointers.size > 1 ? Infinity : 0;
      },
      pointermove: (event) => {
        const last = pointers.get(event.pointerId);
        if (!last) return;
        const [right, down] = at(event).map((value, axis) => value - last[axis]);
        const before = pointers.size > 1 && spread();
        pointers.set(event.pointerId, at(event));
        travel += Math.hypot(right, down);
        if (before) this.zoom(spread() / before);
        else this.pan(right, down);
      },
      pointerup: (event) => {
        if (pointers.delete(event.pointerId) && travel < DRAG_PIXELS) this.onPick(this.treeAt(at(event)));
      },
      pointercancel: (event) => pointers.delete(event.pointerId),
      wheel: (event) => {
        event.preventDefault();
        this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), at(event));
      },
      keydown: (event) => {
        const step = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] }[event.key];
        const factor = { "+": 1.5, "-": 1 / 1.5 }[event.key];
        if (step) this.pan(...step);
        if (factor) this.zoom(factor);
        if (step) event.preventDefault();
      },
    }, []);
  }

  draw() {
    this.frame = this.size;
    [this.canvas.width, this.canvas.height] = this.frame.map((side) => side * devicePixelRatio);
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.fillStyle = COLOURS.unseen;
    pen.fillRect(0, 0, ...this.frame);
    if (this.layer?.image.complete) {
      const { image, left, bottom, width, height } = this.layer;
      pen.imageSmoothingEnabled = width * this.scale < image.width;
      pen.drawImage(image, ...this.pixel([left, bottom + height]), width * this.scale, height * this.scale);
    }
    this.drawLines(pen);
    if (this.data.path.length) this.drawPath(pen);
    this.drawTrees(pen);
    this.drawPlots(pen);
    this.canvas.dispatchEvent(new Event("drawn"));
  }

  // The strip roads at their true width, with the ground showing through, and the site's outlines.
  drawLines(pen) {
    for (const { colour, lines, width_m: width } of this.data.lines) {
      pen.beginPath();
      for (const [first, ...rest] of lines) {
        pen.moveTo(...this.pixel(first));
        for (const place of rest) pen.lineTo(...this.pixel(place));
      }
      Object.assign(pen, { globalAlpha: width ? ROAD_ALPHA : 1, lineJoin: "round" });
      paint(pen, null, colour, Math.max(width * this.scale, 2));
    }
    pen.globalAlpha = 1;
  }

  drawPath(pen) {
    const path = this.data.path;
    for (const { kind, places } of path) {
      pen.beginPath();
      for (const place of places) pen.lineTo(...this.pixel(place));
      pen.setLineDash(kind === "gap" ? [3, 4] : []);
      Object.assign(pen, { strokeStyle: STRETCHES[kind].colour, lineWidth: 3, lineJoin: "round" });
      pen.stroke();
    }
    pen.setLineDash([]);
    circle(pen, this.pixel(path.at(-1).places.at(-1)), 6, COLOURS.path, "white", 1.5);
    circle(pen, this.pixel(path[0].places[0]), 5, "white", COLOURS.path, 3);
  }

  drawTrees(pen) {
    const isChange = this.data.summary.kind === "change";
    pen.font = "12px system-ui, sans-serif";
    this.data.trees.forEach((tree, index) => {
      const pixel = this.pixel(this.places[index]), radius = this.radius(tree), fill = treeColour(tree);
      const crown = Math.sqrt((tree.crown_area_m2 ?? 0) / Math.PI) * this.scale, reach = Math.max(radius, crown);
      if (pixel.some((value, axis) => value < -reach || value > this.frame[axis] + reach)) return;
      pen.globalAlpha = this.shown.has(index) ? 1 : FILTERED_OUT_ALPHA;
      if (crown && (isChange || index === this.picked)) this.drawCrown(pen, tree, pixel, crown, null, fill, 1.5);
      else if (crown > CROWNS_FROM_PIXELS) this.drawCrown(pen, tree, pixel, crown, CROWN_FILL, CROWN_EDGE, 0.5);
      if (tree.dbh_m !== null || isChange) circle(pen, pixel, radius, fill, radius > 3 ? "white" : null, 1);
      else circle(pen, pixel, radius, "white", fill, 1.5);
      if (this.data.targets.includes(tree.id)) circle(pen, pixel, radius + 4, null, COLOURS.cut, 2);
      if (index === this.picked) circle(pen, pixel, radius + 5, null, COLOURS.ink, 2);
      if (this.scale < LABELS_FROM_PIXELS_PER_M) return;
      pen.fillStyle = COLOURS.ink;
      pen.fillText(tree.id, pixel[0] + radius + 7, pixel[1] + 4);
    });
    pen.globalAlpha = 1;
  }

  // Its outline, which is in centimetres about the tree, or else a circle of its area.
  drawCrown(pen, tree, [x, y], radius, ...style) {
    if (!tree.crown) return circle(pen, [x, y], radius, ...style);
    const pixels = tree.crown.map(([east, north]) => [x + (east * this.scale) / 100, y - (north * this.scale) / 100]);
    return polygon(pen, pixels, ...style);
  }

  drawPlots(pen) {
    pen.font = "bold 13px system-ui, sans-serif";
    for (const { name, rings } of this.data.plots) {
      const outlines = rings.map((ring) => ring.map((place) => this.pixel(place)));
      for (const outline of outlines) polygon(pen, outline, null, COLOURS.path, 2);
      const [x, y] = outlines[0].reduce((top, pixel) => (pixel[1] < top[1] ? pixel : top));
      Object.assign(pen, { fillStyle: COLOURS.path, strokeStyle: "white", lineWidth: 3, lineJoin: "round" });
      pen.strokeText(name, x, y - 5);
      pen.fillText(name, x, y - 5);
    }
  }
}

function circle(pen, [x, y], radius, ...style) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  paint(pen, ...style);
}

function polygon(pen, pixels, ...style) {
  pen.beginPath();
  for (const pixel of pixels) pen.lineTo(...pixel);
  pen.closePath();
  paint(pen, ...style);
}

function paint(pen, fillStyle, strokeStyle, lineWidth) {
  if (fillStyle) Object.assign(pen, { fillStyle }).fill();
  if (strokeStyle) Object.assign(pen, { strokeStyle, lineWidth }).stroke();
}
