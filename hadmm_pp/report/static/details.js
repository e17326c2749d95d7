// What is said of one element: briefly on hover, and with its day once it is picked.
"use strict";

const PHASE_ROLES = ["first", "second", "third", "before"];

/** The lines of an element's tooltip. */
function briefly(element, view) {
  const { grid, group } = element;
  const lines = [h("b", {}, element.label())];
  const say = (text, violated) =>
    lines.push(h("div", { className: violated ? "violated" : "" }, text));
  for (const text of grid.bands?.briefly(element) ?? []) say(text);
  if (group.values) {
    const reading = element.reading(view);
    const when = view.step === null && !Number.isNaN(reading.value) ? " at its worst" : "";
    say(`${element.valueText(reading)}${when}`, isViolated(reading.level));
    say(element.limitText());
  } else {
    say(["at ", ...element.bus.label()]);
    for (const { title, unit, curves } of view.step === null ? [] : group.panels) {
      const { y } = curves.find(({ role }) => role === grid.states[view.state].role) ?? {};
      const value = y && formatted(y.at(element.row, view.step - grid.window[0]), y.digits);
      if (y) say(`${title}: ${value} ${unit}`);
    }
  }
  for (const name of element.otherViolations(view)) say(`Violated: ${name}`, true);
  for (const other of element.connected) {
    for (const name of other.otherViolations(view))
      say(`Violated: ${name} of ${other.title}`, true);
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

  #facts({ group, row, bus, connected }) {
    const link = (element) => button(element.label(), () => this.onPick(element), "link");
    const list = h("dl");
    const add = (title, ...content) => list.append(h("dt", {}, title), h("dd", {}, ...content));
    if (group.standsAtBus) add("at", bus ? link(bus) : `bus ${group.bus[row]}, without supply`);
    for (const column of group.facts) {
      const other = column.table && elementAt(this.grid, column, row);
      const [title, unit] = column.title.split(", ");
      if (other) add(title, link(other));
      else add(title, cellContent(this.grid, column, row), unit && ` ${unit}`);
    }
    if (connected.length) add("connected here", ...connected.map((e) => h("div", {}, link(e))));
    return list;
  }

  /** A chart of voltage or loading. It compares the states, or the phases if none is chosen. */
  #measured({ table, group, row, low, high }, title) {
    const { phases, bands } = this.grid;
    const states = bands?.capacities ? [{ name: "AC power flow", role: "after" }] : this.grid.states;
    const { state, phase } = this.view;
    const curve = (name, role, { steps }) => ({ name, role, y: steps.row(row), style: "steps" });
    let curves = states.map(({ name, role }, i) => curve(name, role, group.values[i][phase ?? 0]));
    if (phases > 1 && phase === null) {
      const values = group.values[state];
      curves = values.map((each, i) => curve(PHASES[i], PHASE_ROLES[i], each));
      curves = curves.filter(({ y }) => y.some(Number.isFinite));
      if (states.length > 1) title += `, ${states[state].name}`;
    } else if (phases > 1) {
      title += `, ${PHASES[phase]}`;
    }
    const limits = [low, high].filter(Number.isFinite);
    return { title, unit: table === "bus" ? "pu" : "%", curves, limits };
  }

  #chartsOf(element) {
    const { table, group, row, bus } = element;
    const panels = group.panels.flatMap((panel, i) => {
      const all = panel.curves.map((curve) => ({ ...curve, y: curve.y.row(row) }));
      const curves = all.filter(({ y }) => y.some(Number.isFinite));
      const isPower = i === 0 && !group.values; // a device's power is shown even if it is zero
      return isPower || curves.some(({ y }) => y.some(Boolean)) ? { ...panel, curves } : [];
    });
    if (!group.values) return bus ? [...panels, this.#measured(bus, "Voltage at its bus")] : panels;
    return [this.#measured(element, table === "bus" ? "Voltage" : "Loading"), ...panels];
  }

  draw() {
    const element = this.view.picked;
    for (const { plot } of this.charts) Plotly.purge(plot);
    const config = { ...PLOT_CONFIG, displayModeBar: false };
    const { bands } = this.grid;
    const [first, others] = [bands?.chartsOf(element) ?? [], this.#chartsOf(element)];
    this.charts = [...first, ...others].map((chart) => makeChart(chart, this.times, config));
    const [title, name] = element.label();
    const figures = this.charts.map(({ figure }) => figure);
    this.holder.replaceChildren(h("h3", {}, capitalised(title), name), bands?.holder ?? "");
    this.holder.append(...figures.splice(0, first.length), this.#facts(element), ...figures);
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
    const fillcolor = `${colour("ink")}11`;
    return [{ type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, line, fillcolor }];
  }

  #moveCursor() {
    for (const { plot, limits } of this.charts)
      Plotly.relayout(plot, { shapes: [...limits, ...this.#cursor()] });
  }
}
