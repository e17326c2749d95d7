// Starts the page: the map first, then the rest piece by piece, so that it answers meanwhile.
// `data-ready` on the body is "map" once the map works, and "all" once everything is drawn.
// A page without a map has only the `times` of its charts.
"use strict";

const breathe = () => new Promise((resume) => setTimeout(resume));

/** Starts the map, and gives the grid and a function that shows one of its elements. */
async function explore(data) {
  const grid = new Grid(data.grid);
  const view = new View(grid.firstState);
  // At first, the element that is furthest beyond, or nearest to, its limit in the first state.
  const measured = grid.elements.filter(({ group }) => group.values);
  const readings = measured.map((element) => element.reading(new View(0)));
  view.picked = largest(readings, ({ rank }) => rank).element;

  const pick = (picked) => view.set({ picked });
  grid.bands &&= new Bands(grid.bands, grid, view, (element) => reveal(element));
  const map = new GridMap(grid, view, pick);
  const reveal = (picked) => {
    map.reveal(picked);
    pick(picked);
  };
  const goTo = (element, { state = view.state, step = null } = {}) => {
    const held = step !== null && grid.window[0] <= step && step < grid.window[1];
    view.set({ state, step: held ? step : null });
    reveal(element);
    byId("explore").scrollIntoView({ behavior: "smooth" });
  };

  addSwitches(grid, view);
  addSearch(grid, reveal);
  addExtremes(grid, view, reveal);
  addLegend(grid);
  for (const link of document.querySelectorAll("[data-pick]")) {
    const { pick: table, index, state } = link.dataset;
    link.onclick = () => goTo(grid.find(table, Number(index)), { state: Number(state) });
  }
  const details = new Details(grid, view, reveal);
  await map.start();
  document.body.dataset.ready = "map";
  await breathe();
  await details.draw();
  return { grid, goTo };
}

async function start() {
  for (const section of document.querySelectorAll("section")) {
    const title = section.querySelector("h2").textContent;
    byId("sections").append(h("a", { href: `#${section.id}` }, title));
  }
  const data = JSON.parse(byId("data").textContent);
  await unpackAll([data.grid, data.charts]);
  const { grid, goTo } = data.grid ? await explore(data) : { grid: { times: data.times } };

  for (const holder of document.querySelectorAll("[data-charts], [data-tables]")) {
    await breathe();
    if (holder.dataset.tables) drawTables(holder, data.tables[holder.dataset.tables], grid, goTo);
    const described = data.charts[holder.dataset.charts] ?? [];
    const charts = described.map((chart) => makeChart(chart, grid.times));
    holder.append(...charts.map(({ figure }) => figure));
    for (const chart of charts) await chart.draw().then(breathe);
  }
  if (data.tree) drawTree(byId("tree"), data.tree, grid, goTo);
  document.body.dataset.ready = "all";
}

start().catch((error) => {
  const text = `This browser could not draw the page (${error.message}). It needs one from 2023 or later.`;
  document.querySelector("header").after(h("p", { className: "warning" }, text));
  throw error;
});
