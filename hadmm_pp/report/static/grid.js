// The grid's elements and values, as pages/explorer.py describes them, and what is being viewed.
// An element is {table, row}, where `row` is its position in that table's group.
"use strict";

// How near a value is to its limit, from 0 (lower limit violated) to 6 (upper limit violated).
const MIDDLE_LEVEL = 3;
const LEVEL_SHARES = [0.5, 0.8]; // of the way to the limit, at which the colour changes
const isViolated = (level) => Math.abs(level - MIDDLE_LEVEL) === 3;
const COLOURED_LIMITS = { max_vm_pu: 1, min_vm_pu: -1, max_loading_percent: 1 };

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

class Grid {
  constructor(data) {
    Object.assign(this, data);
    this.times = data.seconds.row(0).map((seconds) => clock(1000 * seconds));
    this.phases = this.groups.bus.values[0].length;
    for (const group of Object.values(this.groups)) {
      group.rowOf = new Map(group.index.map((index, row) => [index, row]));
    }
    this.episodes = this.states.map((state) => this.#episodesByElement(state.episodes));
    [this.x, this.y] = [data.places.row(0), data.places.row(1)];
    this.links = data.links.from.map((from, i) => {
      const [to, table, row] = [data.links.to[i], data.links.table[i], data.links.row[i]];
      const path = `M${this.x[from]},${this.y[from]}L${this.x[to]},${this.y[to]}`;
      return { from, to, path, element: row < 0 ? null : { table, row } };
    });
    this.devices = Object.keys(this.groups)
      .filter((table) => this.groups[table].marker)
      .flatMap((table) => this.all(table))
      .filter((element) => this.busOf(element));
  }

  #episodesByElement({ table, index, limit, start, stop, names }) {
    const found = {};
    table.forEach((name, i) => {
      const element = this.find(name, index[i]);
      if (!element) return;
      const episode = { limit: limit[i], name: names[limit[i]], start: start[i], stop: stop[i] };
      ((found[name] ??= [])[element.row] ??= []).push(episode);
    });
    return found;
  }

  find(table, index) {
    const row = this.groups[table]?.rowOf.get(index);
    return row === undefined ? null : { table, row };
  }

  all(table) {
    return range(this.groups[table]?.index.length ?? 0).map((row) => ({ table, row }));
  }

  /** The tables that have voltages or loadings. */
  get measured() {
    return Object.keys(this.groups).filter((table) => this.groups[table].values);
  }

  title({ table, row }) {
    return `${this.groups[table].noun} ${this.groups[table].index[row]}`;
  }

  name({ table, row }) {
    return this.groups[table].name[row];
  }

  /** The title and the name, as nodes. */
  label(element) {
    const name = this.name(element);
    return [this.title(element), name && h("span", { className: "name" }, ` ${name}`)];
  }

  /** The bus at which an element stands, or null if that has no supply. */
  busOf({ table, row }) {
    return this.find("bus", this.groups[table].bus[row]);
  }

  nodeOf(element) {
    return this.groups.bus.node[this.busOf(element).row];
  }

  /** The two ends of a branch, or the node of another element if it has supply. */
  nodesOf(element) {
    const own = this.links.find(
      (link) => link.element?.table === element.table && link.element.row === element.row,
    );
    if (own) return [own.from, own.to];
    return this.busOf(element) ? [this.nodeOf(element)] : [];
  }

  /** The devices and sources at a bus. */
  standingAt(bus) {
    const index = this.groups.bus.index[bus.row];
    return Object.keys(this.groups)
      .filter((table) => this.groups[table].standsAtBus)
      .flatMap((table) =>
        this.all(table).filter(({ row }) => this.groups[table].bus[row] === index),
      );
  }

  episodesOf({ table, row }, { state, step }) {
    const all = this.episodes[state][table]?.[row] ?? [];
    return step === null ? all : all.filter(({ start, stop }) => start <= step && step < stop);
  }

  /** The voltage from which nearness to a limit is measured: 1 pu, if the band allows. */
  centre(row) {
    const [low, high] = [this.groups.bus.low[row], this.groups.bus.high[row]];
    return low < 1 && 1 < high ? 1 : (low + high) / 2;
  }

  /** How far a value is on the way to its limit: 1 at the upper limit, and -1 at the lower. */
  share({ table, row }, value) {
    const group = this.groups[table];
    if (table !== "bus") return group.high[row] === null ? 0 : value / group.high[row];
    const centre = this.centre(row);
    const room = value > centre ? group.high[row] - centre : centre - group.low[row];
    return (value - centre) / Math.max(room, 1e-4);
  }

  /** An element's values in a view, with their phases. Over all steps, its lowest and highest. */
  candidates({ table, row }, { state, step, phase }) {
    const found = [];
    this.groups[table].values[state].forEach(({ steps, span }, own) => {
      if (phase !== null && phase !== own) return;
      if (step !== null) found.push({ value: steps.at(row, step - this.window[0]), phase: own });
      else
        found.push({ value: span.at(0, row), phase: own }, { value: span.at(1, row), phase: own });
    });
    return found;
  }

  /** The value that is nearest to a limit, with its level. */
  reading(element, view) {
    const episodes = this.episodesOf(element, view);
    let worst = null;
    for (const candidate of this.candidates(element, view)) {
      const share = this.share(element, candidate.value);
      const [size, side] = [Math.abs(share), Math.sign(share)];
      // Values are rounded here, so only the verdict's own episodes can say what is violated.
      const violated = size > 1 && episodes.some(({ limit }) => COLOURED_LIMITS[limit] === side);
      const distance = violated ? 3 : LEVEL_SHARES.filter((from) => size >= from).length;
      const rank = distance + size / (1 + size);
      if (!worst || rank > worst.rank) {
        worst = Object.assign(candidate, { rank, level: MIDDLE_LEVEL + (side || 0) * distance });
      }
    }
    return worst;
  }

  /** The element of a table with the highest value in a view, or with the lowest for a sign of -1. */
  extreme(table, view, sign) {
    let best = null;
    for (const element of this.all(table)) {
      for (const candidate of this.candidates(element, view)) {
        if (!best || sign * candidate.value > sign * best.value) best = { ...candidate, element };
      }
    }
    return best;
  }

  valueText(table, { value, phase }) {
    const text = table === "bus" ? `${formatted(value, 4)} pu` : `${formatted(value, 1)} %`;
    return this.phases > 1 ? `${text} on phase ${"abc"[phase]}` : text;
  }

  limitText({ table, row }) {
    const { low, high } = this.groups[table];
    if (table === "bus") return `limits ${low[row]} to ${high[row]} pu`;
    return high[row] === null ? "no limit" : `limit ${high[row]} %`;
  }

  /** What is violated at an element besides its voltage or loading. */
  otherViolations(element, view) {
    const others = this.episodesOf(element, view).filter(
      ({ limit }) => !(limit in COLOURED_LIMITS),
    );
    return [...new Set(others.map(({ name }) => name))];
  }
}
