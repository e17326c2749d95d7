// Draws the tables that pages/tables.py describes. They sort and filter, and a row can be picked.
"use strict";

const ROWS_AT_ONCE = 250; // further rows are added as the table is scrolled

const tableAt = (column, row) =>
  typeof column.table === "string" ? column.table : column.table[row];
const elementAt = (grid, column, row) => grid.find(tableAt(column, row), column.values[row]);

/** A cell's text, as a list of nodes or strings. */
function cellContent(grid, column, row) {
  const value = column.values[row];
  if (column.table) {
    const element = elementAt(grid, column, row);
    return element ? element.label() : [`${tableAt(column, row)} ${value}`];
  }
  if (column.time) return [[grid.moment(value), PHASES[column.phase?.[row]]].filter(Boolean).join(", ")];
  if (column.links) return [h("a", { href: column.links[row], tabIndex: -1 }, value)];
  return [column.digits === undefined ? value : formatted(value, column.digits)];
}

class Listing {
  constructor(table, grid, onPick) {
    Object.assign(this, { table, grid, onPick, columns: table.columns, wanted: "" });
    this.order = range(this.columns[0].values.length);
    this.marked = this.columns.map((column) => new Set(column.marked));
    this.isText = this.columns.map(
      (c) => c.table || (c.digits === undefined && !c.order && !c.time),
    );
    this.heads = this.columns.map(({ title }, i) =>
      h(
        "th",
        { className: this.isText[i] ? "text" : "", onclick: () => this.sort(i) },
        h("button", {}, title),
      ),
    );
    this.body = h("tbody", { onkeydown: (event) => this.#pressed(event) });
    this.count = h("small");
    const head = h("thead", {}, h("tr", {}, this.heads));
    this.scroller = h(
      "div",
      { className: "rows", onscroll: () => this.#scrolled() },
      h("table", {}, head, this.body),
    );
    const filter = h("input", {
      type: "search",
      placeholder: "Filter",
      ariaLabel: `Filter ${table.title}`,
    });
    filter.oninput = () => this.filter(filter.value);
    this.element = h(
      "div",
      { className: "listing" },
      h("div", {}, h("h3", {}, table.title, " ", this.count), this.order.length > 12 && filter),
      table.note && h("p", { className: "aside" }, table.note),
      this.scroller,
    );
    if (table.sort === undefined) this.#refill();
    else this.sort(table.sort);
  }

  /** Numbers sort from the largest, and all else from the first. A second click reverses that. */
  sort(i) {
    const column = this.columns[i];
    const was = this.heads[i].getAttribute("aria-sort");
    const descending = was ? was === "ascending" : !this.isText[i] && !column.time;
    const keys = column.order ?? column.values;
    const compare = (a, b) => (a < b ? -1 : a > b ? 1 : 0);
    const byTable = (a, b) => (column.table ? compare(tableAt(column, a), tableAt(column, b)) : 0);
    const ascending = (a, b) =>
      byTable(a, b) || compare(keys[a] ?? -Infinity, keys[b] ?? -Infinity);
    this.order.sort((a, b) => (descending ? -1 : 1) * ascending(a, b));
    for (const head of this.heads) head.removeAttribute("aria-sort");
    this.heads[i].setAttribute("aria-sort", descending ? "descending" : "ascending");
    this.#refill();
  }

  filter(text) {
    this.wanted = text.trim().toLowerCase();
    this.#refill();
  }

  #matches(row) {
    this.texts ??= [];
    this.texts[row] ??= this.columns
      .map((column) =>
        cellContent(this.grid, column, row)
          .map((part) => part.textContent ?? part)
          .join(""),
      )
      .join("\n")
      .toLowerCase();
    return this.texts[row].includes(this.wanted);
  }

  #refill() {
    this.shown = this.wanted ? this.order.filter((row) => this.#matches(row)) : this.order;
    const [some, all] = [this.shown.length, this.order.length].map((count) => formatted(count, 0));
    this.count.textContent = `${this.wanted ? `${some} of ` : ""}${all} ${all === "1" ? "row" : "rows"}`;
    this.body.replaceChildren();
    this.#extend();
    this.body.querySelector(".picks")?.setAttribute("tabindex", 0);
  }

  #scrolled() {
    const { scrollTop, clientHeight, scrollHeight } = this.scroller;
    if (scrollTop + 3 * clientHeight > scrollHeight) this.#extend();
  }

  #extend() {
    const first = this.body.childElementCount;
    this.body.append(...this.shown.slice(first, first + ROWS_AT_ONCE).map((row) => this.#row(row)));
  }

  /** A table is one stop for Tab. Within it, the arrow keys move from row to row. */
  #pressed(event) {
    const row = event.target.closest("tr");
    if (event.key === "Enter") return row.click();
    const rows = [...this.body.querySelectorAll(".picks")];
    const at = rows.indexOf(row);
    const next = { ArrowUp: at - 1, ArrowDown: at + 1, Home: 0, End: rows.length - 1 }[event.key];
    if (next === undefined) return;
    event.preventDefault();
    rows[next]?.focus();
  }

  #focused({ currentTarget }) {
    for (const other of this.body.querySelectorAll("[tabindex='0']")) other.tabIndex = -1;
    currentTarget.tabIndex = 0;
  }

  /** What the map is to show of a row: the time in one `column`, or else the row's own. */
  #view(row, element, column) {
    const times = this.columns.filter(({ time }) => time === "step");
    const state = column?.state ?? this.table.state;
    if (!column && times.length > 1) {
      const { step } = element.reading(new View(state ?? 0));
      return { state, step };
    }
    const { values, phase, of } = column ?? times[0] ?? {};
    const label = this.columns.find(({ title }) => title === "phase")?.values[row];
    return { state, step: values?.[row], phase: phase?.[row] ?? phaseNumber(label), of };
  }

  #row(row) {
    const cells = this.columns.map((column, i) => {
      const className = this.isText[i] ? "text" : this.marked[i].has(row) ? "violated" : "";
      const cell = h("td", { className }, cellContent(this.grid, column, row));
      cell.dataset.title = column.title;
      return cell;
    });
    const line = h("tr", {}, cells);
    const link = line.querySelector("a");
    const named = this.columns.find((each) => each.table);
    const element = named && elementAt(this.grid, named, row);
    const leads = named ? element : link || this.columns.some(({ time }) => time === "step");
    if (!leads) return line;
    const onclick = ({ target }) => {
      if (link) return void (target === link || link.click());
      const column = this.columns[target.closest("td")?.cellIndex];
      this.onPick(element, this.#view(row, element, column?.time === "step" ? column : null));
    };
    const [title, onfocus] = [link ? "" : "Show on the map", (event) => this.#focused(event)];
    return Object.assign(line, { className: "picks", title, tabIndex: -1, onclick, onfocus });
  }
}

/** Fill `holder` with tables: one below the other, or with a tab for each. */
function drawTables(holder, tables, grid, onPick) {
  const listings = [];
  const listing = (i) => (listings[i] ??= new Listing(tables[i], grid, onPick)).element;
  if (!("tabs" in holder.dataset)) return holder.append(...tables.map((_, i) => listing(i)));
  const tabs = h("span", { className: "switch" });
  const shown = h("div");
  const choose = (i) => {
    press(i);
    shown.replaceChildren(listing(i));
  };
  const titles = tables.map(({ title }) => title);
  const press = makeSwitch(tabs, titles, choose);
  holder.append(tabs, shown);
  choose(0);
}
