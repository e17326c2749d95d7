// Starts the page: the map first, then the rest piece by piece, so that it answers meanwhile.
// `data-ready` on the body is "map" once the map works, and "all" once everything is drawn.
"use strict";

const breathe = () => new Promise((resume) => setTimeout(resume));

/** The element that is furthest beyond, or nearest to, its limit in the first state. */
function mostStressed(grid) {
  const view = new View(0);
  const ranked = grid.measured
    .flatMap((table) => grid.all(table))
    .map((e) => [grid.reading(e, view).rank, e]);
  return ranked.reduce((best, each) => (each[0] > best[0] ? each : best))[1];
}

async function start() {
  for (const section of document.querySelectorAll("section")) {
    byId("sections").append(
      h("a", { href: `#${section.id}` }, section.querySelector("h2").textContent),
    );
  }
  const data = JSON.parse(byId("data").textContent);
  await unpackAll([data.grid, data.charts]);
  const grid = new Grid(data.grid);
  const view = new View(grid.firstState);
  view.picked = mostStressed(grid);

  const pick = (picked) => view.set({ picked });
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
  for (const button of document.querySelectorAll("[data-pick]")) {
    const { pick: table, index, state } = button.dataset;
    button.onclick = () =>
      goTo(grid.find(table, Number(index)), { state: Number(state ?? view.state) });
  }
  const details = new Details(grid, view, reveal);
  await map.start();
  document.body.dataset.ready = "map";
  await breathe();
  await details.draw();

  for (const holder of document.querySelectorAll("[data-charts], [data-tables]")) {
    await breathe();
    if (holder.dataset.tables) drawTables(holder, data.tables[holder.dataset.tables], grid, goTo);
    const charts = (data.charts[holder.dataset.charts] ?? []).map((chart) =>
      makeChart(chart, grid.times),
    );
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
