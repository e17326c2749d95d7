// Around the map: the switches, the time slider, the search, the extremes and the legend.
"use strict";

const MOST_MATCHES = 8;
const OTHER_NOUNS = {
  sgen: ["pv", "solar", "static generator"],
  asymmetric_sgen: ["pv", "solar"],
  ev: ["car", "charger"],
  ext_grid: ["slack"],
};

/** On the page of a period, offer the report of a step's day. */
function linkDay(grid, step) {
  const day = grid.times[step ?? 0].slice(0, 10);
  const [href, textContent] = [`${day}/${grid.dayPage}`, `Report of ${day}`];
  Object.assign(byId("day-page"), { href, textContent, hidden: !grid.dayPage || step === null });
}

function addSwitches(grid, view) {
  const [slider, day] = [byId("slider"), byId("day")];
  const slideTo = (step) => {
    const span = grid.spanOf(step);
    Object.assign(slider, { min: span[0], max: span[1] - 1, value: step });
    slider.ariaValueText = grid.times[step];
    day.selectedIndex = grid.spans.indexOf(span);
  };
  day.append(...grid.spans.map(([start]) => h("option", {}, grid.times[start].slice(0, 10))));
  day.hidden = grid.spans.length === 1;
  slideTo(grid.worstStep);
  slider.oninput = () => view.set({ step: Number(slider.value) });
  day.onchange = () => {
    const [start, stop] = grid.spans[day.selectedIndex];
    view.set({ step: Math.min(start + (slider.value - slider.min), stop - 1) });
  };
  const phases = grid.phases > 1 ? ["Worst phase", ..."abcn".slice(0, grid.phases)] : [];
  const states = grid.states.map(({ name }) => capitalised(name));
  const periods = ["Worst of all steps", "One step"];
  const switchFor = (id, names, change) => makeSwitch(byId(id), names, (i) => view.set(change(i)));
  const pressState = switchFor("states", states, (state) => ({ state }));
  const pressPhase = switchFor("phases", phases, (i) => ({ phase: i ? i - 1 : null }));
  const pressPeriod = switchFor("period", periods, (i) => ({ step: i ? +slider.value : null }));
  const update = () => {
    pressState(view.state);
    pressPhase(view.phase === null ? 0 : view.phase + 1);
    pressPeriod(view.step === null ? 0 : 1);
    if (view.step !== null) slideTo(view.step);
    for (const each of [slider, day]) each.classList.toggle("idle", view.step === null);
    byId("missing").hidden = true;
    linkDay(grid, view.step);
    byId("clock").textContent = view.step === null ? "all steps" : grid.times[view.step];
  };
  view.onChange(update);
  update();
  if (!grid.isWhole) {
    const [start, stop] = grid.spans[0];
    const one = `${grid.times[start]} to ${grid.times[stop]}`;
    const period = grid.spans.length > 1 ? `the ${grid.spans.length} worst days` : one;
    const text = `The slider and the charts of a single element cover ${period}.`;
    byId("window").textContent = `${text} All else covers the whole period.`;
    byId("window").hidden = false;
  }
}

/** Text as it is searched: `Storage.3.p_mw` and `storage3` are both `storage 3`. */
const searchable = (text) =>
  text
    .toLowerCase()
    .replace(/^([a-z0-9_]+\.\d+)\.[a-z_]+$/, "$1")
    .replace(/([a-z])(?=\d)/g, "$1 ")
    .replace(/[\s._]+/g, " ")
    .trim();

function addSearch(grid, onPick) {
  const input = byId("find");
  let matches = [];
  input.oninput = () => {
    const wanted = searchable(input.value);
    const [exact, partial] = [[], []];
    for (const element of wanted ? grid.elements : []) {
      const { group, name, table, index } = element;
      const nouns = [group.noun, table, ...(OTHER_NOUNS[table] ?? []), ""];
      element.searched ??= [name, ...nouns.map((noun) => `${noun} ${index}`)].map(searchable);
      if (element.searched.includes(wanted)) exact.push(element);
      else if (element.searched.some((text) => text.includes(wanted))) partial.push(element);
    }
    matches = [...exact, ...partial].slice(0, MOST_MATCHES);
    const chips = matches.map((element) => button(element.label(), () => choose(element)));
    byId("matches").replaceChildren(...chips);
    if (wanted && !matches.length) byId("matches").append("Nothing on the map has that name.");
  };
  const choose = (element) => {
    input.value = "";
    input.oninput();
    input.focus(); // the match's button is gone
    onPick(element);
  };
  input.onkeydown = onEnter(() => matches.length && choose(matches[0]));
}

/** Buttons that name the extremes of what the map shows. */
function addExtremes(grid, view, onPick) {
  const chip = (label, table, sign) => {
    const values = grid.all(table).flatMap((element) => element.values(view));
    if (!values.length) return [];
    const extreme = largest(values, ({ value }) => sign * value);
    const { element, step } = extreme;
    const text = [`${label}: ${element.title}, `, h("b", {}, element.valueAndTime(extreme, view))];
    return [[text, () => onPick(element, { step })]];
  };
  const branches = Object.keys(grid.groups).filter((t) => t !== "bus" && grid.groups[t].values);
  const holder = byId("extremes");
  const update = () => {
    const chips = [
      ...(grid.bands?.extremes() ?? []),
      ...chip("Highest voltage", "bus", 1),
      ...chip("Lowest voltage", "bus", -1),
      ...branches.flatMap((table) => chip("Most loaded", table, 1)),
    ];
    // The buttons stay, and only their words change, so that one can keep the focus.
    while (holder.children.length > chips.length) holder.lastChild.remove();
    chips.forEach(([text, onclick], i) => {
      const each = holder.children[i] ?? holder.appendChild(button());
      Object.assign(each, { onclick }).replaceChildren(...text);
    });
  };
  view.onChange(oncePerFrame(update));
  update();
}

/** The levels of voltage in pu, if the buses share one band, and otherwise in words. */
function voltageLabels(grid) {
  const free = grid.all("bus").filter((bus) => !bus.connected.some((e) => e.table === "ext_grid"));
  const { low, high, centre } = free[0] ?? grid.all("bus")[0];
  if (free.some((bus) => bus.low !== low || bus.high !== high)) {
    return [
      "below its limit",
      "near the lower limit",
      "low",
      "middle",
      "high",
      "near the upper limit",
      "above its limit",
    ];
  }
  const towards = (limit) =>
    LEVEL_SHARES.map((share) => Number((centre + share * (limit - centre)).toFixed(4)));
  const edges = [...towards(low).reverse(), ...towards(high), high].map((edge) => `to ${edge}`);
  return [`violated: below ${low}`, ...edges, `violated: above ${high} pu`];
}

function addLegend(grid) {
  const [half, most] = LEVEL_SHARES.map((share) => 100 * share);
  const loadings = [`under ${half} % of the limit`, `to ${most} %`, "to the limit", "violated"];
  const marked = (marker) => Object.values(grid.groups).filter((group) => group.marker === marker);
  const stores = marked("store").map(({ noun }) => noun);
  const others = grid.states.flatMap(({ episodes }) => Object.entries(episodes.names));
  const rings = others.filter(([limit]) => !(limit in COLOURED_LIMITS)).map(([, name]) => name);
  const levels = voltageLabels(grid).map((label, i) => legendKey("", colour(`level-${i}`), label));
  const rows = {
    [grid.bands?.capacities ? "Capacity" : grid.bands ? "Limit" : "Voltage"]: grid.bands?.legend() ?? levels,
    Loading: Object.values(BRANCH_COLOURS).map((c, i) => legendKey("line", colour(c), loadings[i])),
    Markers: [
      legendKey("source", "", "external grid"),
      (grid.groups.trafo || grid.groups.trafo3w) && legendKey("transformer", "", "transformer"),
      stores.length > 0 && legendKey("store", "", stores.join(", ")),
      marked("generator").length > 0 && legendKey("generator", "", "PV or other generator"),
      rings.length > 0 && legendKey("ring", "", `violated: ${[...new Set(rings)].join(", ")}`),
    ],
  };
  for (const [title, keys] of Object.entries(rows))
    byId("legend").append(h("b", {}, title), h("div", {}, keys));
}
