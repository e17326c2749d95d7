// The customers' limits on the page of envelopes, as pages/bands.py describes them. A view's state
// is the side, import or export. Over all steps, a customer shows its narrowest limit.
// On the page of hosting, the limits are the buses' `capacities`, which hold for all steps together.
"use strict";

const SHADES = range(5).map((i) => `band-${i}`);
const MOST_CAUSES = 4; // that are listed for a customer

class Bands {
  holder = h("div"); // for what is said of the picked element, which follows the view

  constructor(data, grid, view, onPick) {
    Object.assign(this, data, { grid, view, onPick });
    this.customers = data.buses.map((index) => grid.find("bus", index));
    this.rows = new Map(this.customers.map((bus, row) => [bus, row]));
    for (const cause of this.causes) cause.element = grid.find(cause.element, cause.index);
    const { state, step, bus } = data.first;
    Object.assign(view, { state, step, picked: grid.find("bus", bus) });
    view.onChange(() => this.#describe());
    this.#describe();
  }

  /** The row of a bus, or of the one at which a device stands, if that is a customer. */
  #rowOf(element) {
    return this.rows.get(element.group.standsAtBus ? element.bus : element);
  }

  /** A customer's limit in the view, and its cause. */
  #at(row, side = this.view.state) {
    const last = this.limits[side].columns - 1;
    const column = this.capacities ? last : (this.grid.column(this.view.step) ?? last);
    const cause = this.causes[this.setBy[side].at(row, column)];
    const limit = this.limits[side].at(row, column);
    return { limit: Number.isNaN(limit) ? Infinity : limit, cause };
  }

  #amount(limit) {
    return limit < Infinity ? `${formatted(limit, 2)} ${this.unit}` : "unlimited";
  }

  #title(side) {
    if (this.capacities) return `capacity for ${this.grid.states[side].name}`;
    return `${this.view.step === null ? "narrowest " : ""}${this.grid.states[side].name} limit`;
  }

  /** The colour for the limits from one of the `edges` to the next. Few are spread out. */
  #shadeFrom(edge) {
    return SHADES[Math.round((edge * (SHADES.length - 1)) / this.edges.length)];
  }

  /** The name of a bus's colour, if it is a customer. */
  shade(bus) {
    if (!this.rows.has(bus)) return undefined;
    const { limit } = this.#at(this.rows.get(bus));
    return this.#shadeFrom(this.edges.filter((edge) => limit >= edge).length);
  }

  /** The elements that set some limit in the view. Of capacities, only the picked one counts. */
  setting() {
    if (this.capacities) return this.tie().slice(1);
    const causes = this.customers.map((_, row) => this.#at(row).cause.element);
    return [...new Set(causes)].filter(Boolean);
  }

  /** The picked customer and the element that sets its limit, or nothing. */
  tie() {
    const row = this.#rowOf(this.view.picked);
    const element = row !== undefined && this.#at(row).cause.element;
    return element ? [this.customers[row], element] : [];
  }

  /** Whose limits an element sets in the view, in a sentence for each side. */
  #setsText(element) {
    return this.grid.states.flatMap((_, side) => {
      const held = this.customers.filter((_, row) => this.#at(row, side).cause.element === element);
      const [one, many] = this.capacities ? ["bus", "buses"] : ["customer", "customers"];
      const customers = `${formatted(held.length, 0)} ${held.length > 1 ? many : one}`;
      return held.length ? `Sets the ${this.#title(side)} of ${customers}` : [];
    });
  }

  /** The lines that an element's tooltip gains. */
  briefly(element) {
    const row = this.#rowOf(element);
    const lines = (row === undefined ? [] : this.grid.states).map((_, side) => {
      const { limit, cause } = this.#at(row, side);
      return `${capitalised(this.#title(side))}: ${this.#amount(limit)}, set by ${cause.text}`;
    });
    return [...lines, ...this.#setsText(element)];
  }

  #mention({ element, words }) {
    if (!element) return [words];
    return [button(element.title, () => this.onPick(element), "link"), `, ${words}`];
  }

  /** A customer's causes on one side, each with its hours, the longest first. */
  #overTime(row, side) {
    const steps = new Map();
    for (const cause of this.setBy[side].row(row).slice(0, -1))
      steps.set(cause, (steps.get(cause) ?? 0) + 1);
    const sorted = [...steps].sort((a, b) => b[1] - a[1]);
    const lines = sorted.slice(0, MOST_CAUSES).map(([cause, count]) => {
      const hours = Number((count * this.hours).toFixed(2));
      return h("div", {}, this.#mention(this.causes[cause]), `: ${hours}\u00a0h`);
    });
    const more = sorted.length - MOST_CAUSES;
    return [...lines, more > 0 && h("div", {}, `and ${more} more`)];
  }

  #describe() {
    const row = this.#rowOf(this.view.picked);
    const list = h("dl");
    const add = (title, content) => list.append(h("dt", {}, title), h("dd", {}, content));
    const sides = row === undefined ? [] : [...this.grid.states.keys()];
    for (const side of sides) {
      const { limit, cause } = this.#at(row, side);
      const amount = h("b", {}, this.#amount(limit));
      add(this.#title(side), [amount, ", set by ", ...this.#mention(cause)]);
    }
    if (sides.length && !this.capacities) {
      const { state } = this.view;
      add(`${this.grid.states[state].name} over time`, this.#overTime(row, state));
    }
    const sets = this.#setsText(this.view.picked).map((text) => h("p", {}, `${text}.`));
    this.holder.replaceChildren(list, ...sets);
  }

  /** A customer's band, with export below zero. */
  chartsOf(element, span) {
    const row = this.#rowOf(element);
    if (row === undefined || this.capacities) return [];
    const limit = (side, sign, style) => {
      const { name, role } = this.grid.states[side];
      const [limits, causes] = [this.limits, this.setBy].map((of) => this.grid.cut(of[side], row, span));
      const text = causes.map((cause) => this.causes[cause].text);
      return { name: `${name} limit`, role, style, text, y: limits.map((each) => sign * each) };
    };
    const own = { name: "uncontrolled", role: "before", y: this.grid.cut(this.uncontrolled, row, span) };
    const curves = [limit(1, -1, "steps"), limit(0, 1, "band"), own];
    return [{ title: "Envelope", unit: this.unit, curves }];
  }

  /** Words and actions of buttons for the narrowest and the widest limit in the view. */
  extremes() {
    const limits = this.customers.map((bus, row) => ({ bus, ...this.#at(row) }));
    const signs = this.capacities ? { Smallest: -1 } : { Narrowest: -1, Widest: 1 };
    return Object.entries(signs).map(([label, sign]) => {
      const { bus, limit } = largest(limits, (each) => sign * each.limit);
      const text = [`${label}: ${bus.title}, `, h("b", {}, this.#amount(limit))];
      return [text, () => this.onPick(bus)];
    });
  }

  legend() {
    const labels = [...this.edges.map((edge) => `under ${edge}`), `from ${this.edges.at(-1)} ${this.unit}`];
    return [
      ...labels.map((label, i) => legendKey("", colour(this.#shadeFrom(i)), label)),
      !this.capacities && legendKey("", colour("level-3"), "no customer"),
      legendKey("", colour("violated"), "voltage violated"),
      legendKey("ring setting", "", this.capacities ? "sets the picked bus's" : "sets a limit"),
    ];
  }
}
