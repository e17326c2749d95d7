// One picture of the grid as Plotly traces and shapes: buses coloured by voltage, and branches by
// loading. All branches of a colour are one shape, as are buses in a wide view, which keeps it quick.
// On the pages of envelopes and of hosting, their limits or capacities colour the buses.
"use strict";

const MOST_LABELS = 80; // buses in view, up to which each is labelled
const MOST_WITH_DEVICES = 1000; // and up to which their devices are drawn
const BRANCH_COLOURS = { 3: "before", 4: "level-4", 5: "level-5", 6: "level-6" };
const INERT = { hoverinfo: "skip" };

class Scene {
  traces = [];
  shapes = [];
  points = []; // for each trace, its points with their elements
  hiddenDevices = 0;

  /** `ranges` are those of the two axes, and `unit` is the length of a pixel on each. */
  constructor(grid, view, ranges, unit) {
    Object.assign(this, { grid, view, ranges, unit, x: grid.x, y: grid.y });
    const visible = grid.all("bus").filter((bus) => this.#inView(bus.node));
    const [width, height] = ranges.map(([low, high], i) => (high - low) / unit[i]);
    this.size = Math.min(Math.max(Math.sqrt((width * height) / visible.length) / 6.5, 3.5), 14);

    const transformers = this.#drawLinks();
    const sources = this.#placesOf(grid.all("ext_grid"));
    const square = { symbol: "square", color: colour("ink"), size: this.size + 7 };
    this.#add(sources, square, INERT);
    this.#drawDevices(visible);
    this.#drawBuses(visible);
    const line = { color: colour("ink"), width: this.size > 6 ? 1 : 0.5 };
    for (const [level, name] of Object.entries(BRANCH_COLOURS)) {
      const diamond = { symbol: "diamond", color: colour(name), size: this.size + 2, line };
      this.#add(transformers[level], diamond);
    }
    this.#drawRings();
  }

  /** Whether a node is in view, or within `margin` views of it. */
  #inView(node, margin = 0) {
    const within = (value, [low, high]) =>
      Math.abs(value - (low + high) / 2) <= (0.5 + margin) * (high - low);
    return within(this.x[node], this.ranges[0]) && within(this.y[node], this.ranges[1]);
  }

  /** A point for an element, some pixels beside its node or another one. */
  #point(element, right = 0, up = 0, node = element.node) {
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
    const mode = marker ? "markers" : "none";
    this.traces.push({ x, y, mode, marker: marker ?? {}, hoverinfo: "none", ...options });
    this.points.push(points);
  }

  #path(pieces, color, width) {
    const path = pieces.join("");
    if (path) this.shapes.push({ type: "path", path, layer: "below", line: { color, width } });
  }

  /** Draws the branches, and returns for each level the points of its transformers. */
  #drawLinks() {
    const [paths, transformers] = [range(7).map(() => []), range(7).map(() => [])];
    const targets = []; // unseen points along the lines, to hover over
    for (const link of this.grid.links) {
      const { element, from, to } = link;
      const level = element?.reading(this.view).level ?? MIDDLE_LEVEL;
      paths[level].push(link.path);
      if (!element) continue;
      const length = this.#pixels(link);
      if (element.table !== "line") {
        const beside = this.#point(element, -1.3 * this.size - 3, 0, to);
        transformers[level].push(length > 3 * this.size ? this.#along(link, 0.5) : beside);
      } else if (length > 2 * this.size && (this.#inView(from, 1) || this.#inView(to, 1))) {
        const parts = Math.min(2 * Math.ceil(length / 50), 40);
        targets.push(...range(parts - 1).map((part) => this.#along(link, (part + 1) / parts)));
      }
    }
    for (const [level, name] of Object.entries(BRANCH_COLOURS)) {
      const width = Math.max(this.size / 6, 0.8) * (1 + 0.45 * (level - MIDDLE_LEVEL));
      this.#path(paths[level], colour(name), width);
    }
    this.#add(targets, null);
    return transformers;
  }

  /** The name of a bus's colour. */
  #shade(bus) {
    const { level } = bus.reading(this.view);
    const { bands } = this.grid;
    if (!bands || isViolated(level)) return `level-${level}`;
    return bands.shade(bus) ?? `level-${MIDDLE_LEVEL}`;
  }

  #drawBuses(visible) {
    const named = (levels) => levels.map((level) => `level-${level}`);
    const violated = named([0, 6]);
    const order = [...named([3, 2, 4, 1, 5]), ...[...SHADES].reverse(), ...violated];
    const byShade = new Map(order.map((shade) => [shade, []]));
    for (const bus of this.grid.all("bus")) {
      if (this.#inView(bus.node, 1)) byShade.get(this.#shade(bus)).push(this.#point(bus));
    }
    const dot = ({ x, y }) => `M${x},${y}Z`; // the round caps of a path make it one
    for (const [shade, points] of byShade) {
      const line = { color: "#fff", width: this.size > 6 ? 1 : 0 };
      const size = this.size + (violated.includes(shade) || SHADES.includes(shade) ? 2 : 0);
      const color = colour(shade);
      if (visible.length <= MOST_WITH_DEVICES) this.#add(points, { color, size, line });
      else this.#path(points.map(dot), color, size);
    }
    if (visible.length > MOST_WITH_DEVICES) this.#add([...byShade.values()].flat(), null);
    if (visible.length > MOST_LABELS) return;
    const labels = [];
    for (const bus of visible) {
      const label = { ...this.#point(bus, 0, -this.size - 4), text: `${bus.index}` };
      if (!labels.some((other) => this.#overlap(label, other))) labels.push(label);
    }
    const text = labels.map((label) => label.text);
    this.#add(labels, null, { mode: "text", text, ...INERT });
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
    const taken = new Set(crowded ? [] : buses.map((bus) => cell(this.#point(bus))));
    const visible = this.grid.elements.filter((e) => e.bus && this.#inView(e.node));
    const styles = {
      store: { symbol: "square", size, color: colour("store") },
      generator: {
        symbol: "triangle-up",
        size: size + 2,
        color: colour("generator"),
        line: { color: "#a8861a", width: 1 },
      },
    };
    for (const [marker, side] of Object.entries({ store: 1, generator: -1 })) {
      const placed = new Map();
      const points = [];
      for (const device of visible.filter(({ group }) => group.marker === marker)) {
        const before = placed.get(device.node) ?? 0;
        placed.set(device.node, before + 1);
        const right = side * (0.65 + 1.25 * (before % 4)) * size;
        const up = 0.5 * this.size + (0.9 + 1.25 * Math.floor(before / 4)) * size;
        const point = this.#point(device, right, up);
        const room = buses.length <= MOST_LABELS || !(crowded || taken.has(cell(point)));
        if (room || device === this.view.picked) points.push(point);
        else this.hiddenDevices++;
        if (room) taken.add(cell(point));
      }
      this.#add(points, styles[marker]);
    }
  }

  #drawRings() {
    const { grid, view } = this;
    const ringed = grid.elements.filter((element) => element.otherViolations(view).length);
    const ring = (color, size) => ({ symbol: "circle-open", color, size, line: { width: 2 } });
    this.#add(this.#placesOf(ringed), ring(colour("violated"), this.size + 8), INERT);
    if (grid.bands) {
      const setting = colour("setting");
      this.#add(this.#placesOf(grid.bands.setting()), ring(setting, this.size + 8), INERT);
      const line = { color: setting, width: 1.5, dash: "4px,3px" };
      this.#add(this.#placesOf(grid.bands.tie()), null, { mode: "lines", line, ...INERT });
    }
    this.#add(this.#placesOf([view.picked]), ring(colour("ink"), this.size + 12), INERT);
  }

  /** Where the elements with supply have their markers, or else their links or their buses. */
  #placesOf(elements) {
    const markers = this.points.filter((_, i) => this.traces[i].mode === "markers").flat();
    const drawn = new Map(markers.map((point) => [point.element, point]));
    return elements
      .filter(({ bus }) => bus)
      .map((e) => drawn.get(e) ?? (e.link ? this.#along(e.link, 0.5) : this.#point(e)));
  }
}
