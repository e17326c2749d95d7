// The map: shows a Scene with Plotly, and handles zooming, moving, hovering and picking.
"use strict";

class GridMap {
  constructor(grid, view, onPick) {
    Object.assign(this, { grid, view, onPick, plot: byId("map"), x: grid.x, y: grid.y });
    this.framed = range(this.x.length); // the nodes that fill the map, until it is moved by hand
    this.centred = null; // the one of them that stands in the middle
    this.redraw = oncePerFrame(() => this.#draw());
  }

  async start() {
    await this.#draw();
    new ResizeObserver(
      () => this.plot.clientWidth !== this.plot.layout.width && this.redraw(),
    ).observe(this.plot);
    this.plot.on("plotly_relayout", () => this.#moved());
    this.plot.on("plotly_hover", (event) => this.#hover(event));
    this.plot.on("plotly_unhover", () => (byId("tooltip").hidden = true));
    this.plot.on("plotly_click", ({ points }) => this.onPick(this.#elementOf(points[0])));
    this.view.onChange(this.redraw);
  }

  /** Bring an element into view, near enough to tell it from its neighbours. */
  reveal(element) {
    const { link, bus } = element;
    if (!link && !bus) return;
    const [node, other = node] = link ? [link.from, link.to] : [element.node];
    if (this.x.length <= 200) return this.#showAll();
    const distance = (to) => Math.hypot(this.x[to] - this.x[node], this.y[to] - this.y[node]);
    const nearest = range(this.x.length).sort((a, b) => distance(a) - distance(b));
    this.framed = [...nearest.slice(0, 25), node, other];
    this.centred = node;
    this.redraw();
  }

  #showAll() {
    this.centred = null;
    this.framed = range(this.x.length);
    this.redraw();
  }

  /** Set the middle of the view and the length of a pixel, so that the framed nodes fill it. */
  #fit(pixels) {
    const [x, y] = [this.x, this.y].map((values, i) => {
      const [low, high] = extent(this.framed.map((node) => values[node]));
      const middle = this.centred === null ? (low + high) / 2 : values[this.centred];
      const span = Math.max(2 * (high - middle), 2 * (middle - low), 1e-5);
      return { middle, unit: span / Math.max(pixels[i] - 80, 50) };
    });
    if (this.grid.toScale) x.unit = y.unit = Math.max(x.unit, y.unit);
    this.unit = [x.unit, y.unit];
    this.middle = [x.middle, y.middle];
  }

  #moved() {
    const { xaxis, yaxis, width, height } = this.plot.layout;
    const ranges = [xaxis.range, yaxis.range];
    this.framed = null;
    this.unit = ranges.map(([low, high], i) => (high - low) / [width, height][i]);
    this.middle = ranges.map(([low, high]) => (low + high) / 2);
    this.redraw();
  }

  #draw() {
    const pixels = [this.plot.clientWidth, this.plot.clientHeight];
    if (this.framed) this.#fit(pixels);
    const ranges = pixels.map((count, i) =>
      [-0.5, 0.5].map((side) => this.middle[i] + side * count * this.unit[i]),
    );
    this.scene = new Scene(this.grid, this.view, ranges, this.unit);
    const hidden = this.scene.hiddenDevices;
    const more = hidden ? ` Zoom in to see ${formatted(hidden, 0)} more batteries and PV.` : "";
    byId("hint").textContent = `Scroll to zoom, drag to move, click to pick.${more}`;

    const [xaxis, yaxis] = ranges.map((ends) => ({ visible: false, range: ends }));
    const layout = {
      ...baseLayout(),
      width: pixels[0],
      height: pixels[1],
      margin: { l: 0, r: 0, t: 0, b: 0 },
      paper_bgcolor: "#0000",
      plot_bgcolor: "#0000",
      dragmode: "pan",
      hovermode: "closest",
      hoverdistance: 14,
      shapes: this.scene.shapes,
      xaxis,
      yaxis,
    };
    const all = {
      name: "all",
      title: "Show the whole grid",
      icon: Plotly.Icons.home,
      click: () => this.#showAll(),
    };
    this.config ??= {
      ...PLOT_CONFIG,
      responsive: false,
      scrollZoom: true,
      doubleClick: false,
      displayModeBar: true,
      modeBarButtons: [["zoomIn2d", "zoomOut2d", all, "toImage"]],
    };
    return Plotly.react(this.plot, this.scene.traces, layout, this.config);
  }

  #elementOf({ curveNumber, pointNumber }) {
    return this.scene.points[curveNumber][pointNumber].element;
  }

  #hover({ points, event }) {
    const tooltip = byId("tooltip");
    tooltip.replaceChildren(...briefly(this.#elementOf(points[0]), this.view));
    tooltip.hidden = false;
    const box = this.plot.getBoundingClientRect();
    const [left, top] = [event.clientX - box.left, event.clientY - box.top];
    const flipped = left + tooltip.offsetWidth + 16 > box.width;
    tooltip.style.left = `${Math.max(flipped ? left - tooltip.offsetWidth - 16 : left + 16, 0)}px`;
    tooltip.style.top = `${Math.min(top + 12, box.height - tooltip.offsetHeight)}px`;
  }
}
