// Starts the page: the map first, then the rest piece by piece, so that it answers meanwhile.
// `data-ready` on the body is "map" once the map works, and "all" once everything is drawn.
// A page without a map has only the `times` of its charts.
"use strict";

const breathe = () => new Promise((resume) => setTimeout(resume));

/** Starts the map, and gives the grid and a function that goes to a place on it. */
async function explore(data) {
  const grid = new Grid(data.grid);
  const view = new View(grid.firstState);
  view.picked = grid.worst(new View(0));
  let origin = null; // what had the focus before the picked element got it

  /** Pick an element, or else the worst one `of` a quantity, and move the focus to it. */
  const show = (element, { of, ...changes } = {}) => {
    if (!byId("details").contains(document.activeElement)) origin = document.activeElement;
    const { step = null } = changes;
    const isMissing = step !== null && grid.column(step) === undefined;
    if (isMissing) changes.step = null;
    changes.picked = element ?? grid.worst({ ...view, ...changes }, of);
    map.reveal(changes.picked);
    view.set(changes);
    if (isMissing) {
      const text = `This page does not hold single elements' values for ${grid.times[step]}`;
      const advice = grid.dayPage ? "That day's report has them." : "Run that day alone to see them.";
      byId("missing").textContent = `${text}, so the map shows the worst of all steps. ${advice}`;
      byId("missing").hidden = false;
      linkDay(grid, step);
    }
    byId("back").hidden = origin === document.body || byId("explore").contains(origin);
    details.focus();
  };
  const goTo = (element, { state = view.state, step = null, phase = null, of } = {}) => {
    show(element, { state, step, phase, of });
    byId("explore").scrollIntoView();
  };
  byId("back").onclick = () => origin?.focus();
  byId("details").onkeydown = ({ key }) => void (key === "Escape" && origin?.focus());

  grid.bands &&= new Bands(grid.bands, grid, view, show);
  const map = new GridMap(grid, view, (picked) => view.set({ picked }));
  addSwitches(grid, view);
  addSearch(grid, show);
  addExtremes(grid, view, show);
  addLegend(grid);
  for (const link of document.querySelectorAll("[data-show]")) {
    const [where, state, step, phase] = JSON.parse(link.dataset.show);
    link.onclick = () => goTo(grid.find(...where), { state, step, phase: phaseNumber(phase) });
  }
  const details = new Details(grid, view, show);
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
  let data = JSON.parse(byId("data").textContent);
  if (typeof data === "string") data = await new Response(await inflated(data)).json();
  await unpackAll([data.grid, data.charts]);
  const { grid, goTo } = data.grid ? await explore(data) : { grid: { times: data.times } };

  for (const holder of document.querySelectorAll("[data-charts], [data-tables]")) {
    await breathe();
    if (holder.dataset.tables) drawTables(holder, data.tables[holder.dataset.tables], grid, goTo);
    const described = data.charts[holder.dataset.charts] ?? [];
    const charts = described.map((chart) => makeChart(chart, grid.times, { grid, goTo }));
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
