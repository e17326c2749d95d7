// One picture of the grid as Plotly traces and shapes: buses coloured by voltage, and branches by
// loading. All branches of a colour are one shape, as are buses in a wide view, which keeps it quick.
"use strict";

const MOST_LABELS = 80; // buses in view, up to which each is labelled
const MOST_WITH_DEVICES = 1000; // and up to which their devices are drawn
const BRANCH_COLOURS = { 3: "before", 4: "level-4", 5: "level-5", 6: "level-6" };

class Scene {
  traces = [];
  shapes = [];
  points = []; // for each trace, its points with their elements

  /** `ranges` are those of the two axes, and `unit` is the length of a pixel on each. */
  constructor(grid, view, ranges, unit) {
    Object.assign(this, { grid, view, ranges, unit, x: grid.x, y: grid.y });
    const visible = grid.all("bus").filter((bus) => this.#inView(grid.nodeOf(bus)));
    const [width, height] = ranges.map(([low, high], i) => (high - low) / unit[i]);
    this.size = Math.min(Math.max(Math.sqrt((width * height) / visible.length) / 6.5, 3.5), 14);

    const transformers = this.#drawLinks();
    const sources = this.grid.all("ext_grid").filter((source) => this.grid.busOf(source));
    const square = { symbol: "square", color: colour("ink"), size: this.size + 7 };
    this.#add(
      sources.map((source) => this.#point(source, this.grid.nodeOf(source))),
      square,
      { hoverinfo: "skip" },
    );
    this.#drawDevices(visible);
    this.#drawBuses(visible);
    for (const [level, name] of Object.entries(BRANCH_COLOURS)) {
      const line = { color: colour("ink"), width: this.size > 6 ? 1 : 0.5 };
      this.#add(transformers[level], {
        symbol: "diamond",
        color: colour(name),
        size: this.size + 2,
        line,
      });
    }
    this.#drawRings();
  }

  /** Whether a node is in view, or within `margin` views of it. */
  #inView(node, margin = 0) {
    const within = (value, [low, high]) =>
      Math.abs(value - (low + high) / 2) <= (0.5 + margin) * (high - low);
    return within(this.x[node], this.ranges[0]) && within(this.y[node], this.ranges[1]);
  }

  /** A point for an element, some pixels beside a node. */
  #point(element, node, right = 0, up = 0) {
    return { element, x: this.x[node] + right * this.unit[0], y: this.y[node] + up * this.unit[1] };
  }

  /** A point on a link, at a share of its length. */
  #along({ element, from, to }, share) {
    const between = (values) => values[from] + share * (values[to] - values[from]);
    return { element, x: between(this.x), y: between(this.y) };
  }

  #pixels({ from, to }) {
    return Math.hypot(
      (this.x[to] - this.x[from]) / this.unit[0],
      (this.y[to] - this.y[from]) / this.unit[1],
    );
  }

  #add(points, marker, options = {}) {
    if (!points.length) return;
    const [x, y] = [points.map((point) => point.x), points.map((point) => point.y)];
    this.traces.push({
      x,
      y,
      mode: marker ? "markers" : "none",
      marker: marker ?? {},
      hoverinfo: "none",
      ...options,
    });
    this.points.push(points);
  }

  #path(pieces, color, width) {
    if (!pieces.length) return;
    this.shapes.push({
      type: "path",
      path: pieces.join(""),
      layer: "below",
      line: { color, width },
    });
  }

  #drawLinks() {
    const byLevel = range(7).map(() => ({ links: [], transformers: [] }));
    const targets = [];
    for (const link of this.grid.links) {
      const own =
        byLevel[link.element ? this.grid.reading(link.element, this.view).level : MIDDLE_LEVEL];
      own.links.push(link);
      if (!link.element) continue;
      const length = this.#pixels(link);
      if (link.element.table !== "line") {
        const beside = this.#point(link.element, link.to, -1.3 * this.size - 3, 0);
        own.transformers.push(length > 3 * this.size ? this.#along(link, 0.5) : beside);
      } else if (
        length > 2 * this.size &&
        (this.#inView(link.from, 1) || this.#inView(link.to, 1))
      ) {
        const parts = Math.min(2 * Math.ceil(length / 50), 40);
        targets.push(...range(parts - 1).map((part) => this.#along(link, (part + 1) / parts)));
      }
    }
    for (const [level, name] of Object.entries(BRANCH_COLOURS)) {
      const width = Math.max(this.size / 6, 0.8) * (1 + 0.45 * (level - MIDDLE_LEVEL));
      this.#path(
        byLevel[level].links.map(({ path }) => path),
        colour(name),
        width,
      );
    }
    this.#add(targets, null);
    return byLevel.map(({ transformers }) => transformers);
  }

  #drawBuses(visible) {
    const byLevel = range(7).map(() => []);
    for (const bus of this.grid.all("bus")) {
      const node = this.grid.groups.bus.node[bus.row];
      if (this.#inView(node, 1))
        byLevel[this.grid.reading(bus, this.view).level].push(this.#point(bus, node));
    }
    for (const level of [3, 2, 4, 1, 5, 0, 6]) {
      const line = { color: "#fff", width: this.size > 6 ? 1 : 0 };
      const size = this.size + (isViolated(level) ? 2 : 0);
      const color = colour(`level-${level}`);
      if (visible.length <= MOST_WITH_DEVICES) this.#add(byLevel[level], { color, size, line });
      else
        this.#path(
          byLevel[level].map(({ x, y }) => `M${x},${y}Z`),
          color,
          size,
        ); // round caps make dots
    }
    if (visible.length > MOST_WITH_DEVICES) this.#add(byLevel.flat(), null);
    if (visible.length > MOST_LABELS) return;
    const { index, node } = this.grid.groups.bus;
    const labels = [];
    for (const bus of visible) {
      const text = `${index[bus.row]}`;
      const label = { ...this.#point(bus, node[bus.row], 0, -this.size - 4), text };
      if (!labels.some((other) => this.#overlap(label, other))) labels.push(label);
    }
    const text = labels.map((label) => label.text);
    this.#add(labels, null, { mode: "text", text, hoverinfo: "skip" });
  }

  /** Whether two labels overlap. A digit is about 8 pixels wide and 12 high. */
  #overlap(a, b) {
    const [across, up] = [(a.x - b.x) / this.unit[0], (a.y - b.y) / this.unit[1]].map(Math.abs);
    return across < 4 * (a.text.length + b.text.length) + 2 && up < 12;
  }

  /** Stores stand above their bus to the right, and generators to the left, where there is room. */
  #drawDevices(buses) {
    const size = Math.max(0.75 * this.size, 6);
    const cell = ({ x, y }) =>
      `${Math.round(x / this.unit[0] / size)} ${Math.round(y / this.unit[1] / size)}`;
    const crowded = buses.length > MOST_WITH_DEVICES;
    const taken = new Set(
      crowded ? [] : buses.map((bus) => cell(this.#point(bus, this.grid.nodeOf(bus)))),
    );
    const visible = this.grid.devices.filter((device) => this.#inView(this.grid.nodeOf(device)));
    const { picked } = this.view;
    const styles = {
      store: { symbol: "square", size, color: colour("store") },
      generator: {
        symbol: "triangle-up",
        size: size + 2,
        color: colour("generator"),
        line: { color: "#a8861a", width: 1 },
      },
    };
    let hidden = 0;
    for (const [marker, side] of [
      ["store", 1],
      ["generator", -1],
    ]) {
      const placed = new Map();
      const points = [];
      for (const device of visible.filter(
        ({ table }) => this.grid.groups[table].marker === marker,
      )) {
        const node = this.grid.nodeOf(device);
        const before = placed.get(node) ?? 0;
        placed.set(node, before + 1);
        const [column, line] = [before % 4, Math.floor(before / 4)];
        const right = side * (0.65 + 1.25 * column) * size;
        const point = this.#point(
          device,
          node,
          right,
          0.5 * this.size + (0.9 + 1.25 * line) * size,
        );
        const room = buses.length <= MOST_LABELS || !(crowded || taken.has(cell(point)));
        if (room || (device.table === picked.table && device.row === picked.row))
          points.push(point);
        else hidden++;
        if (room) taken.add(cell(point));
      }
      this.#add(points, styles[marker]);
    }
    this.hiddenDevices = hidden;
  }

  #drawRings() {
    const { grid, view } = this;
    const ringed = Object.entries(grid.episodes[view.state])
      .flatMap(([table, rows]) => Object.keys(rows).map((row) => ({ table, row: Number(row) })))
      .filter((element) => grid.otherViolations(element, view).length && grid.busOf(element));
    const ring = (color, size) => ({ symbol: "circle-open", color, size, line: { width: 2 } });
    this.#add(this.#placesOf(ringed), ring(colour("violated"), this.size + 8), {
      hoverinfo: "skip",
    });
    if (view.picked)
      this.#add(this.#placesOf([view.picked]), ring(colour("ink"), this.size + 12), {
        hoverinfo: "skip",
      });
  }

  /** Where elements were drawn, or else where their buses are. */
  #placesOf(elements) {
    const key = ({ table, row }) => `${table} ${row}`;
    const drawn = new Map(elements.map((element) => [key(element), null]));
    for (const link of this.grid.links) {
      if (link.element && drawn.has(key(link.element)))
        drawn.set(key(link.element), this.#along(link, 0.5));
    }
    this.points.forEach((points, i) => {
      if (this.traces[i].mode !== "markers") return;
      for (const point of points)
        if (drawn.has(key(point.element))) drawn.set(key(point.element), point);
    });
    return elements
      .filter((element) => this.grid.busOf(element))
      .map((element) => drawn.get(key(element)) ?? this.#point(element, this.grid.nodeOf(element)));
  }
}
