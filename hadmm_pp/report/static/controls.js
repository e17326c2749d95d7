// Around the map: the switches, the time slider, the search, the extremes and the legend.
"use strict";

const MOST_FOUND = 8;

function addSwitches(grid, view) {
  const [first, stop] = grid.window;
  const slider = Object.assign(byId("slider"), { min: first, max: stop - 1 });
  slider.value = grid.worstStep;
  slider.oninput = () => view.set({ step: Number(slider.value) });
  const phases = grid.phases > 1 ? ["Worst phase", "a", "b", "c"] : [];
  const pressState = makeSwitch(
    byId("states"),
    grid.states.map(({ name }) => capitalised(name)),
    (state) => view.set({ state }),
  );
  const pressPhase = makeSwitch(byId("phases"), phases, (i) =>
    view.set({ phase: i ? i - 1 : null }),
  );
  const pressPeriod = makeSwitch(byId("period"), ["Worst of all steps", "One step"], (i) =>
    view.set({ step: i ? Number(slider.value) : null }),
  );
  const update = () => {
    pressState(view.state);
    pressPhase(view.phase === null ? 0 : view.phase + 1);
    pressPeriod(view.step === null ? 0 : 1);
    if (view.step !== null) slider.value = view.step;
    slider.classList.toggle("idle", view.step === null);
    byId("clock").textContent = view.step === null ? "all steps" : grid.times[view.step];
  };
  view.onChange(update);
  update();
  if (stop - first < grid.times.length - 1) {
    const text = `The slider and the charts of a single element cover ${grid.times[first]} to ${grid.times[stop]}.`;
    Object.assign(byId("window"), {
      hidden: false,
      textContent: `${text} All else covers the whole period.`,
    });
  }
}

function addSearch(grid, onPick) {
  const input = byId("find");
  let found = [];
  input.oninput = () => {
    const wanted = input.value.trim().toLowerCase().replace(/\s+/g, " ");
    const [exact, partial] = [[], []];
    for (const table of wanted ? Object.keys(grid.groups) : []) {
      for (const element of grid.all(table)) {
        const index = `${grid.groups[table].index[element.row]}`;
        const texts = [
          grid.title(element),
          grid.name(element).toLowerCase(),
          `${table} ${index}`,
          index,
        ];
        if (texts.includes(wanted)) exact.push(element);
        else if (texts.some((text) => text.includes(wanted))) partial.push(element);
      }
    }
    found = [...exact, ...partial].slice(0, MOST_FOUND);
    const chips = found.map((element) =>
      h("button", { onclick: () => choose(element) }, grid.label(element)),
    );
    byId("found").replaceChildren(
      ...(wanted && !found.length ? ["Nothing has that name."] : chips),
    );
  };
  const choose = (element) => {
    input.value = "";
    input.oninput();
    onPick(element);
  };
  input.onkeydown = onEnter(() => found.length && choose(found[0]));
}

/** Buttons that name the extremes of what the map shows. */
function addExtremes(grid, view, onPick) {
  const kinds = grid.measured.flatMap((table) =>
    table === "bus"
      ? [
          ["Highest voltage", table, 1],
          ["Lowest voltage", table, -1],
        ]
      : [["Most loaded", table, 1]],
  );
  const update = () => {
    const chips = kinds.map(([label, table, sign]) => {
      const best = grid.extreme(table, view, sign);
      const value = h("b", {}, grid.valueText(table, best));
      return h(
        "button",
        { onclick: () => onPick(best.element) },
        `${label}: ${grid.title(best.element)}, `,
        value,
      );
    });
    byId("extremes").replaceChildren(...chips);
  };
  view.onChange(oncePerFrame(update));
  update();
}

/** The levels of voltage in pu, if the buses share one band, and otherwise in words. */
function voltageLabels(grid) {
  const { low, high } = grid.groups.bus;
  const sources = new Set(grid.groups.ext_grid?.bus);
  const rows = range(low.length).filter((row) => !sources.has(grid.groups.bus.index[row]));
  const [row = 0] = rows;
  if (rows.some((other) => low[other] !== low[row] || high[other] !== high[row])) {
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
  const centre = grid.centre(row);
  const towards = (limit) =>
    LEVEL_SHARES.map((share) => Number((centre + share * (limit - centre)).toFixed(4)));
  const edges = [low[row], ...towards(low[row]).reverse(), ...towards(high[row]), high[row]];
  return [
    `violated: below ${low[row]}`,
    ...edges.slice(1).map((edge) => `to ${edge}`),
    `violated: above ${high[row]} pu`,
  ];
}

function addLegend(grid) {
  const [half, most] = LEVEL_SHARES.map((share) => 100 * share);
  const loadings = [`under ${half} % of the limit`, `to ${most} %`, "to the limit", "violated"];
  const groups = Object.entries(grid.groups);
  const nouns = (marker) =>
    groups.filter(([, group]) => group.marker === marker).map(([, group]) => group.noun);
  const others = grid.states.flatMap(({ episodes }) => Object.entries(episodes.names));
  const rings = new Set(
    others.filter(([limit]) => !(limit in COLOURED_LIMITS)).map(([, name]) => name),
  );
  const rows = {
    Voltage: voltageLabels(grid).map((label, level) =>
      legendKey("", colour(`level-${level}`), label),
    ),
    Loading: Object.values(BRANCH_COLOURS).map((name, i) =>
      legendKey("line", colour(name), loadings[i]),
    ),
    Markers: [
      legendKey("source", "", "external grid"),
      (grid.groups.trafo || grid.groups.trafo3w) && legendKey("transformer", "", "transformer"),
      nouns("store").length > 0 && legendKey("store", "", nouns("store").join(", ")),
      nouns("generator").length > 0 && legendKey("generator", "", "PV or other generator"),
      rings.size > 0 && legendKey("ring", "", `violated: ${[...rings].join(", ")}`),
    ],
  };
  byId("legend").append(
    ...Object.entries(rows).flatMap(([title, keys]) => [h("b", {}, title), h("div", {}, keys)]),
  );
}
