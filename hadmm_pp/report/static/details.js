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
    say(element.valueAndTime(reading, view), isViolated(reading.level));
    say(element.limitText());
  } else {
    say(["at ", ...element.bus.label()]);
    for (const { title, unit, curves } of view.step === null ? [] : group.panels) {
      const { y, style } = curves.find(({ role }) => role === grid.states[view.state].role) ?? {};
      const values = y && grid.cut(y, element.row, [view.step, view.step + 1], style === "line");
      if (y) say(`${title}: ${formatted(values[0], y.digits)} ${unit}`);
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
    const moveCursor = oncePerFrame(() => this.#moveCursor());
    view.onChange((changes) => {
      const byPhase = grid.phases > 1 && ("state" in changes || "phase" in changes);
      if ("picked" in changes || byPhase || `${this.#span()}` !== `${this.span}`) this.draw();
      else if ("step" in changes) moveCursor();
    });
  }

  /** The steps that the charts cover: the slider's, or else all, or else the element's worst. */
  #span() {
    const { grid, view } = this;
    if (view.step !== null) return grid.spanOf(view.step);
    if (grid.isWhole) return [0, grid.times.length - 1];
    const measured = view.picked.group.values ? view.picked : view.picked.bus;
    return grid.spanOf(measured?.reading(view).step) ?? grid.spanOf(grid.worstStep);
  }

  /** Titles and buttons for an element's extreme values in each state. */
  #extremes(element) {
    const { grid, view } = this;
    const sides = element.table === "bus" ? { highest: 1, lowest: -1 } : { highest: 1 };
    const states = grid.bands?.capacities ? [view.state] : [...grid.states.keys()];
    return Object.entries(sides).flatMap(([side, sign]) =>
      states.flatMap((state) => {
        const whole = { state, step: null, phase: view.phase };
        const values = element.values(whole);
        if (!values.length) return [];
        const extreme = largest(values, ({ value }) => sign * value);
        const title = states.length > 1 ? `${side}, ${grid.states[state].name}` : side;
        const show = () => this.onPick(element, { state, step: extreme.step });
        return [[title, button(element.valueAndTime(extreme, whole), show, "link")]];
      }),
    );
  }

  #facts(picked) {
    const { group, row, bus, connected } = picked;
    const link = (element) => button(element.label(), () => this.onPick(element), "link");
    const list = h("dl");
    const add = (title, ...content) => list.append(h("dt", {}, title), h("dd", {}, ...content));
    if (group.standsAtBus) add("at", bus ? link(bus) : `bus ${group.bus[row]}, without supply`);
    for (const extreme of group.values ? this.#extremes(picked) : []) add(...extreme);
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
    const curve = (name, role, { steps }) => ({ name, role, y: this.grid.cut(steps, row, this.span) });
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
      const cut = ({ y, style }) => this.grid.cut(y, row, this.span, style === "line");
      const all = panel.curves.map((curve) => ({ ...curve, y: cut(curve) }));
      const curves = all.filter(({ y }) => y.some(Number.isFinite));
      const isPower = i === 0 && !group.values; // a device's power is shown even if it is zero
      return isPower || curves.some(({ y }) => y.some(Boolean)) ? { ...panel, curves } : [];
    });
    if (!group.values) return bus ? [...panels, this.#measured(bus, "Voltage at its bus")] : panels;
    return [this.#measured(element, table === "bus" ? "Voltage" : "Loading"), ...panels];
  }

  draw() {
    const element = this.view.picked;
    // Plotly finishes a drawing later, and fails if its plot is gone by then.
    for (const { plot, drawn } of this.charts) drawn.then(() => Plotly.purge(plot));
    this.span = this.#span();
    const times = this.grid.times.slice(this.span[0], this.span[1] + 1);
    const config = { ...PLOT_CONFIG, displayModeBar: false };
    const { bands } = this.grid;
    const [first, others] = [bands?.chartsOf(element, this.span) ?? [], this.#chartsOf(element)];
    this.charts = [...first, ...others].map((chart) => makeChart(chart, times, { config }));
    const [title, name] = element.label();
    const figures = this.charts.map(({ figure }) => figure);
    const heading = h("h3", { tabIndex: -1 }, capitalised(title), name);
    this.holder.replaceChildren(heading, bands?.holder ?? "");
    this.holder.append(...figures.splice(0, first.length), this.#facts(element), ...figures);
    this.holder.scrollTop = 0;
    for (const chart of this.charts) {
      chart.limits = chart.layout.shapes;
      chart.layout.shapes = [...chart.limits, ...this.#cursor()];
      chart.drawn = chart.draw();
    }
    return Promise.all(this.charts.map(({ drawn }) => drawn));
  }

  focus() {
    this.holder.firstChild.focus({ preventScroll: true });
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
    for (const chart of this.charts) {
      const shapes = [...chart.limits, ...this.#cursor()];
      chart.drawn = chart.drawn.then(() => Plotly.relayout(chart.plot, { shapes }));
    }
  }
}
