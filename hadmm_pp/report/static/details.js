// What is said of one element: briefly on hover, and with its day once it is picked.
"use strict";

const PHASE_ROLES = ["first", "second", "third"];

/** The lines of an element's tooltip. */
function briefly(grid, element, view) {
  const group = grid.groups[element.table];
  const lines = [h("b", {}, grid.label(element))];
  const say = (text, violated) =>
    lines.push(h("div", { className: violated ? "violated" : "" }, text));
  if (group.values) {
    const reading = grid.reading(element, view);
    const when = view.step === null ? " at its worst" : "";
    say(`${grid.valueText(element.table, reading)}${when}`, isViolated(reading.level));
    say(grid.limitText(element));
  } else {
    lines.push(h("div", {}, "at ", grid.label(grid.busOf(element))));
    for (const { title, unit, curves } of view.step === null ? [] : group.panels) {
      const { y } = curves.find(({ role }) => role === grid.states[view.state].role) ?? {};
      const value = y && formatted(y.at(element.row, view.step - grid.window[0]), y.digits);
      if (y) say(`${title}: ${value} ${unit}`);
    }
  }
  for (const name of grid.otherViolations(element, view)) say(`Violated: ${name}`, true);
  for (const other of element.table === "bus" ? grid.standingAt(element) : []) {
    for (const name of grid.otherViolations(other, view)) {
      say(`Violated: ${name} of ${grid.title(other)}`, true);
    }
  }
  return lines;
}

class Details {
  constructor(grid, view, onPick) {
    Object.assign(this, { grid, view, onPick, holder: byId("details"), charts: [] });
    this.times = grid.times.slice(grid.window[0], grid.window[1] + 1);
    const moveCursor = oncePerFrame(() => this.#moveCursor());
    view.onChange((changes) => {
      const byPhase = grid.phases > 1 && ("state" in changes || "phase" in changes);
      if ("picked" in changes || byPhase) this.draw();
      else if ("step" in changes) moveCursor();
    });
  }

  #link(element) {
    return h(
      "button",
      { className: "link", onclick: () => this.onPick(element) },
      this.grid.label(element),
    );
  }

  #facts(element) {
    const { grid } = this;
    const group = grid.groups[element.table];
    const facts = [];
    const bus = grid.busOf(element);
    if (group.standsAtBus)
      facts.push(["at", bus ? this.#link(bus) : `bus ${group.bus[element.row]}, without supply`]);
    for (const column of group.facts) {
      const other = column.table && elementAt(grid, column, element.row);
      const [title, unit] = column.title.split(", ");
      if (other) facts.push([title, this.#link(other)]);
      else facts.push([title, [...cellContent(grid, column, element.row), unit && ` ${unit}`]]);
    }
    const here = element.table === "bus" ? grid.standingAt(element) : [];
    if (here.length)
      facts.push(["connected here", here.map((each) => h("div", {}, this.#link(each)))]);
    return h(
      "dl",
      {},
      facts.flatMap(([title, content]) => [h("dt", {}, title), h("dd", {}, content)]),
    );
  }

  /** Voltage or loading: in every state, or with three phases, on each in the state in view. */
  #measured(element, title) {
    const { grid, view } = this;
    const { table, row } = element;
    const { values, low, high } = grid.groups[table];
    const curve = (name, role, { steps }) => ({ name, role, y: steps.row(row), style: "steps" });
    let curves = grid.states.map(({ name, role }, i) =>
      curve(name, role, values[i][view.phase ?? 0]),
    );
    if (grid.phases > 1 && view.phase === null) {
      curves = values[view.state].map((phase, i) =>
        curve(`phase ${"abc"[i]}`, PHASE_ROLES[i], phase),
      );
      if (grid.states.length > 1) title += `, ${grid.states[view.state].name}`;
    } else if (grid.phases > 1) {
      title += `, phase ${"abc"[view.phase]}`;
    }
    const limits = [low?.[row], high[row]].filter(Number.isFinite);
    return { title, unit: table === "bus" ? "pu" : "%", curves, limits };
  }

  #chartsOf(element) {
    const group = this.grid.groups[element.table];
    const own = group.panels
      .map((panel) => ({
        ...panel,
        curves: panel.curves
          .map((curve) => ({ ...curve, y: curve.y.row(element.row) }))
          .filter(({ y }) => y.some(Number.isFinite)),
      }))
      .filter(
        ({ curves }, i) => (i === 0 && !group.values) || curves.some(({ y }) => y.some(Boolean)),
      );
    if (group.values)
      return [this.#measured(element, element.table === "bus" ? "Voltage" : "Loading"), ...own];
    const bus = this.grid.busOf(element);
    return bus ? [...own, this.#measured(bus, "Voltage at its bus")] : own;
  }

  draw() {
    const element = this.view.picked;
    for (const { plot } of this.charts) Plotly.purge(plot);
    const config = { ...PLOT_CONFIG, displayModeBar: false };
    this.charts = this.#chartsOf(element).map((chart) => makeChart(chart, this.times, config));
    const [title, name] = this.grid.label(element);
    const figures = this.charts.map(({ figure }) => figure);
    this.holder.replaceChildren(
      h("h3", {}, capitalised(title), name),
      this.#facts(element),
      ...figures,
    );
    this.holder.scrollTop = 0;
    for (const chart of this.charts) {
      chart.limits = chart.layout.shapes;
      chart.layout.shapes = [...chart.limits, ...this.#cursor()];
    }
    return Promise.all(this.charts.map((chart) => chart.draw()));
  }

  /** The slider's step, as a shape. */
  #cursor() {
    const { step } = this.view;
    if (step === null) return [];
    const [x0, x1] = this.grid.times.slice(step, step + 2);
    const line = { color: `${colour("ink")}55`, width: 1 };
    return [
      { type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, line, fillcolor: `${colour("ink")}11` },
    ];
  }

  #moveCursor() {
    for (const { plot, limits } of this.charts)
      Plotly.relayout(plot, { shapes: [...limits, ...this.#cursor()] });
  }
}
