// The grid's elements and values, as pages/explorer.py describes them, and what is being viewed.
"use strict";

// How near a value is to its limit, from 0 (lower limit violated) to 6 (upper limit violated).
const MIDDLE_LEVEL = 3;
const LEVEL_SHARES = [0.5, 0.8]; // of the way to the limit, at which the colour changes
const isViolated = (level) => Math.abs(level - MIDDLE_LEVEL) === 3;
const COLOURED_LIMITS = { max_vm_pu: 1, min_vm_pu: -1, max_loading_percent: 1 };

const MOST_DAYS_AT_ONCE = 7; // a longer period is shown day by day
const PHASES = ["phase a", "phase b", "phase c", "the neutral"];

const phaseNumber = (label) => (label ? "abcn".indexOf(label) : null);

/** What the map and the panel beside it show. A `step` or `phase` of null means the worst. */
class View {
  #listeners = [];

  constructor(state) {
    Object.assign(this, { state, step: null, phase: null, picked: null });
  }

  onChange(listener) {
    this.#listeners.push(listener);
  }

  set(changes) {
    Object.assign(this, changes);
    for (const listener of this.#listeners) listener(changes);
  }
}

/** A row of one of the net's tables. There is one object for each, so `===` compares them. */
class GridElement {
  bus = null; // the one at which it stands, unless that has no supply
  link = null; // a branch's line on the map
  connected = []; // the devices and sources at a bus
  #episodes = []; // for each state

  constructor(grid, table, row) {
    const group = grid.groups[table];
    Object.assign(this, { grid, table, row, group, index: group.index[row] });
    Object.assign(this, { name: group.name[row], low: group.low?.[row], high: group.high?.[row] });
  }

  get title() {
    return `${this.group.noun} ${this.index}`;
  }

  /** The number of its bus's place on the map. */
  get node() {
    return this.grid.groups.bus.node[this.bus.row];
  }

  /** The voltage from which nearness to a limit is measured: 1 pu, if the band allows. */
  get centre() {
    return this.low < 1 && 1 < this.high ? 1 : (this.low + this.high) / 2;
  }

  /** The title and the name, to put into the page. */
  label() {
    return [this.title, this.name && h("span", { className: "name" }, ` ${this.name}`)];
  }

  addEpisode(state, episode) {
    (this.#episodes[state] ??= []).push(episode);
  }

  #episodesIn({ state, step }) {
    const all = this.#episodes[state] ?? [];
    return step === null ? all : all.filter(({ start, stop }) => start <= step && step < stop);
  }

  /** What is violated here besides the voltage or the loading. */
  otherViolations(view) {
    const others = this.#episodesIn(view).filter(({ limit }) => !(limit in COLOURED_LIMITS));
    return [...new Set(others.map(({ name }) => name))];
  }

  /** How far a value is on the way to its limit: 1 at the upper limit, and -1 at the lower. */
  #share(value) {
    if (this.table !== "bus") return this.high === null ? 0 : value / this.high;
    const room = value > this.centre ? this.high - this.centre : this.centre - this.low;
    return (value - this.centre) / Math.max(room, 1e-4);
  }

  /** Its values in a view, with their phases and steps. Over all steps, the lowest and the highest. */
  values(view) {
    const values = [];
    this.group.values[view.state].forEach(({ steps, span, spanSteps }, phase) => {
      if (view.phase !== null && view.phase !== phase) return;
      const add = (value, step) =>
        Number.isNaN(value) || values.push({ element: this, value, phase, step });
      if (view.step !== null) add(steps.at(this.row, this.grid.column(view.step)), view.step);
      else for (const side of [0, 1]) add(span.at(side, this.row), spanSteps.at(side, this.row));
    });
    return values;
  }

  /** The value that is nearest to a limit, with its level and its rank. NaN if it has none. */
  reading(view) {
    const episodes = this.#episodesIn(view);
    const readings = this.values(view).map((each) => {
      const share = this.#share(each.value);
      const [size, side] = [Math.abs(share), Math.sign(share)];
      // Values are rounded here, so only the verdict's own episodes can say what is violated.
      const violated = size > 1 && episodes.some(({ limit }) => COLOURED_LIMITS[limit] === side);
      const distance = violated ? 3 : LEVEL_SHARES.filter((from) => size >= from).length;
      const level = MIDDLE_LEVEL + (side || 0) * distance;
      return Object.assign(each, { level, rank: distance + size / (1 + size) });
    });
    const none = { element: this, value: NaN, phase: view.phase, level: MIDDLE_LEVEL, rank: -1 };
    return largest([none, ...readings], ({ rank }) => rank);
  }

  valueText({ value, phase }) {
    if (Number.isNaN(value)) return `nothing on ${PHASES[phase]}`;
    const text = this.table === "bus" ? `${formatted(value, 4)} pu` : `${formatted(value, 1)} %`;
    return this.grid.phases > 1 ? `${text} on ${PHASES[phase]}` : text;
  }

  /** A value from `values`. Over all steps, it comes with its time. */
  valueAndTime(reading, view) {
    const dated = view.step === null && reading.step !== undefined;
    return this.valueText(reading) + (dated ? ` at ${this.grid.moment(reading.step)}` : "");
  }

  limitText() {
    if (this.table === "bus") return `limits ${this.low} to ${this.high} pu`;
    return this.high === null ? "no limit" : `limit ${this.high} %`;
  }
}

class Grid {
  #columns = new Map(); // for each step that is held, its place in the elements' values
  #edgeColumns = new Map(); // the same for values at the steps' edges
  spans = []; // the `[start, stop]` that the slider covers at a time

  constructor(data) {
    Object.assign(this, data);
    this.times = data.seconds.row(0).map((seconds) => clock(1000 * seconds));
    this.#index(data.held.row(0));
    this.phases = this.groups.bus.values[0].length;
    [this.x, this.y] = [data.places.row(0), data.places.row(1)];
    for (const [table, group] of Object.entries(this.groups)) {
      group.elements = group.index.map((_, row) => new GridElement(this, table, row));
      group.byIndex = new Map(group.elements.map((element) => [element.index, element]));
    }
    this.elements = Object.values(this.groups).flatMap(({ elements }) => elements);
    for (const element of this.elements) {
      element.bus = this.find("bus", element.group.bus[element.row]);
      if (element.group.standsAtBus) element.bus?.connected.push(element);
    }
    this.links = data.links.from.map((from, i) => {
      const [to, table, row] = [data.links.to[i], data.links.table[i], data.links.row[i]];
      const path = `M${this.x[from]},${this.y[from]}L${this.x[to]},${this.y[to]}`;
      const link = { from, to, path, element: this.all(table)[row] };
      if (link.element) link.element.link ??= link;
      return link;
    });
    this.states.forEach(({ episodes: { table, index, limit, start, stop, names } }, state) => {
      for (const i of table.keys()) {
        const episode = { limit: limit[i], name: names[limit[i]], start: start[i], stop: stop[i] };
        this.find(table[i], index[i])?.addEpisode(state, episode);
      }
    });
  }

  #index(held) {
    const day = (step) => this.times[step].slice(0, 10);
    const steps = this.times.length - 1;
    this.isWhole = held.length === steps;
    this.isOneDay = day(0) === day(steps - 1);
    const byDay = !this.isWhole || new Set(held.map(day)).size > MOST_DAYS_AT_ONCE;
    for (const step of held) {
      const last = this.spans.at(-1);
      if (last?.[1] === step && !(byDay && day(step) !== day(last[0]))) last[1]++;
      else this.spans.push([step, step + 1]);
      this.#columns.set(step, this.#columns.size);
      for (const edge of [step, step + 1])
        if (!this.#edgeColumns.has(edge)) this.#edgeColumns.set(edge, this.#edgeColumns.size);
    }
  }

  /** Where a step stands in the elements' values. Undefined if it is not held. */
  column(step) {
    return this.#columns.get(step);
  }

  spanOf(step) {
    return this.spans.find(([start, stop]) => start <= step && step < stop);
  }

  /** A row's values in a span, or at the edges of its steps. */
  cut(matrix, row, [start, stop], atEdges = false) {
    const first = (atEdges ? this.#edgeColumns : this.#columns).get(start);
    return matrix.row(row).slice(first, first + stop - start + atEdges);
  }

  /** A step's time, with its date unless all steps have the same. */
  moment(step) {
    if (!this.isOneDay) return this.times[step];
    const sameDay = this.times[step].slice(0, 10) === this.times[0].slice(0, 10);
    return sameDay ? this.times[step].slice(11) : "24:00";
  }

  /** The element that is furthest beyond, or nearest to, its limit: of all, or by one quantity. */
  worst(view, quantity) {
    const wanted = ({ table }) => !quantity || (table === "bus") === (quantity === "voltage");
    const measured = this.elements.filter((element) => element.group.values && wanted(element));
    return largest(measured.map((element) => element.reading(view)), ({ rank }) => rank).element;
  }

  find(table, index) {
    return this.groups[table]?.byIndex.get(index);
  }

  all(table) {
    return this.groups[table]?.elements ?? [];
  }
}
