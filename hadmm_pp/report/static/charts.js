// Draws the charts that pages/charts.py describes, with Plotly.
"use strict";

const DAY = 86_400_000; // ms

const PLOT_CONFIG = {
  responsive: true,
  displaylogo: false,
  showTips: false,
  modeBarButtons: [["zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]],
};

/** Plotly reads some HTML in labels, so a label's own signs are written as entities. */
const plainLabel = (text) =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function axis(options) {
  const [gridcolor, linecolor] = [colour("rule"), colour("before")];
  return { gridcolor, linecolor, zerolinecolor: "#c9d0d9", automargin: true, ...options };
}

/** A long title breaks at its comma, so that it fits a narrow screen. */
function axisTitle(title) {
  const text = title.length > 40 ? title.replace(", ", ",<br>") : title;
  return { text, standoff: 6, font: { size: 12 } };
}

function baseLayout() {
  return {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("muted") },
    margin: { l: 66, r: 22, t: 6, b: 36 },
    showlegend: false,
    hoverlabel: {
      bgcolor: "#fff",
      bordercolor: colour("rule"),
      font: { color: colour("ink") },
      namelength: -1,
    },
    modebar: { bgcolor: "#fffc", color: colour("before"), activecolor: colour("after") },
  };
}

const TIME_AXIS = {
  type: "date",
  tickangle: 0,
  hoverformat: "%Y-%m-%d %H:%M",
  tickformatstops: [
    { dtickrange: [null, DAY / 2], value: "%H:%M\n%d %b" },
    { dtickrange: [DAY / 2, "M1"], value: "%d %b\n%Y" },
    { dtickrange: ["M1", null], value: "%b\n%Y" },
  ],
};

/** The element and the view that a point stands for, as `named` in pages/charts.py gives them. */
function pointOf({ tables, points }, i, grid) {
  const [table, index, phase, step] = range(4).map((row) => points.at(row, i));
  return [grid.find(tables[table], index), { step, phase: phase < 0 ? null : phase }];
}

function pointLabel(curve, i, grid) {
  const [element, { step, phase }] = pointOf(curve, i, grid);
  const name = element && `${element.title} ${element.name}`.trim();
  return [name, PHASES[phase], grid.moment(step)].filter(Boolean).join(", ");
}

function curveTrace(curve, times, overTime, grid) {
  const { name, role, x, y, style, text, start } = curve;
  const held = x ? overTime && ["steps", "band"].includes(style) : y.length < times.length;
  // Such a value holds until the next edge.
  const edges = x && held ? [...x, times.length - 1] : x;
  const trace = {
    name: plainLabel(name),
    x: x ? (overTime ? edges.map((step) => times[step]) : x) : times,
    y: held ? [...y, y.at(-1)] : y,
    mode: { dots: "markers", marks: "markers", points: "lines+markers" }[style] ?? "lines",
    line: {
      color: colour(role),
      width: role === "before" ? 1.3 : 1.7,
      shape: held ? "hv" : "linear",
    },
    marker: { color: colour(role), size: { marks: 8, points: 6 }[style] ?? 4 },
    cliponaxis: false,
  };
  if (role === "violated") Object.assign(trace.line, { width: 1.2, dash: "5px,4px" });
  if (text) trace.text = [...text, text.at(-1)].map(plainLabel);
  if (curve.points) {
    trace.text = y.map((_, i) => plainLabel(pointLabel(curve, i, grid)));
    trace.hovertemplate = `%{text}<br>${overTime ? "" : "%{x}, "}%{y}<extra></extra>`;
  }
  if (start !== undefined) {
    Object.assign(trace, { x: [times[0], ...trace.x], y: [start, ...trace.y] });
    const size = trace.y.map((value, i) => (value === trace.y[i - 1] ? 0 : 7));
    trace.mode = "lines+markers";
    Object.assign(trace.marker, { size, opacity: 1 });
  }
  if (role === "model") trace.line.dash = "2px,3px";
  if (style === "edge" || style === "range") trace.line.width = 0;
  if (style === "band" || style === "range")
    Object.assign(trace, { fill: "tonexty", fillcolor: `${colour(role)}22` });
  return trace;
}

/** The limits that are near enough to the values to be worth the space. */
function nearLimits(limits = [], values) {
  const [low, high] = extent(values);
  const distance = (limit) => Math.max(low - limit, limit - high);
  const nearest = Math.min(...limits.map(distance));
  return limits.filter((limit) => distance(limit) <= Math.max(0.6 * (high - low), nearest));
}

function limitShape(value, along) {
  const across = along === "y" ? "x" : "y";
  return {
    type: "line",
    [`${across}ref`]: "paper",
    [`${across}0`]: 0,
    [`${across}1`]: 1,
    [`${along}0`]: value,
    [`${along}1`]: value,
    line: { color: colour("violated"), width: 1.2, dash: "5px,4px" },
  };
}

/** An unseen trace that leaves some room beyond the limits. */
function roomFor(limits, along, first) {
  const across = along === "y" ? "x" : "y";
  const anchor = first[across].find((value) => value !== null);
  const marker = { opacity: 0, size: 4 };
  return {
    [along]: limits,
    [across]: limits.map(() => anchor),
    mode: "markers",
    marker,
    hoverinfo: "skip",
  };
}

function curvePlot(chart, times, grid) {
  const traces = chart.curves.map((curve) => curveTrace(curve, times, !chart.xTitle, grid));
  const shapes = [];
  const keys = new Map();
  for (const { name, role, style } of chart.curves) {
    const shade = style === "range" ? `${colour(role)}44` : colour(role);
    const dashed = { violated: "limit", model: "limit model" }[role];
    if (["dots", "marks", "range"].includes(style)) keys.set(name, legendKey("", shade, name));
    else keys.set(name, dashed ? legendKey(dashed, "", name) : legendKey("line", shade, name));
  }
  if (keys.size === 1 && ["after", "AC power flow"].some((name) => keys.has(name))) keys.clear();
  for (const [along, all] of Object.entries({ y: chart.limits, x: chart.xLimits })) {
    const values = traces.flatMap((trace) => trace[along]);
    const limits = nearLimits(all, values);
    if (!limits.length) continue;
    shapes.push(...limits.map((limit) => limitShape(limit, along)));
    traces.push(roomFor(limits, along, traces[0]));
    keys.set("limit", legendKey("limit", "", `${limits.length > 1 ? "limits" : "limit"} ${limits.join(", ")}`));
  }
  const overTime = { ...TIME_AXIS, range: [times[0], times.at(-1)] };
  const layout = {
    ...baseLayout(),
    shapes,
    hovermode: chart.xTitle ? "closest" : "x unified",
    xaxis: axis(chart.xTitle ? { title: axisTitle(chart.xTitle), zeroline: false } : overTime),
    yaxis: axis(
      chart.log
        ? { type: "log", exponentformat: "power", dtick: 1 }
        : { exponentformat: "e", minexponent: 5 },
    ),
  };
  if (!chart.xTitle && chart.unit !== "pu") layout.yaxis.rangemode = "tozero";
  if (chart.whole) layout.yaxis.dtick = 1;
  if (chart.xTitle) layout.margin.b = 40;
  const target = ({ curveNumber, pointNumber }) => {
    const curve = chart.curves[curveNumber];
    if (!curve?.points) return null;
    const [element, view] = pointOf(curve, pointNumber, grid);
    const role = curve.role === "before" ? "before" : "after";
    const state = grid.states.findIndex((each) => each.role === role);
    return element && [element, { ...view, state }];
  };
  return { traces, layout, keys: [...keys.values()], target };
}

/** Cells by day and hour. Colours change abruptly at zero, which is the limit. */
function heatPlot({ heat, unit }) {
  const rows = (matrix) => range(matrix.rows).map((row) => matrix.row(row));
  const shown = heat.shown.map(({ values }) => rows(values));
  const lines = heat.shown.map(
    ({ name, values }, i) => `${name} %{customdata[${i}]:.${values.digits}f} ${unit}`,
  );
  const stops = [
    [0, "#f4f6f8"],
    [0.25, colour("level-4")],
    [0.5, colour("level-5")],
    [0.5, colour("violated")],
    [1, "#4d0610"],
  ];
  const trace = {
    type: "heatmap",
    x: [
      ...heat.days.map((day) => Date.parse(day) - DAY / 2),
      Date.parse(heat.days.at(-1)) + DAY / 2,
    ].map(clock),
    xgap: heat.days.length < 15 ? 2 : 0,
    y: range(24).map((hour) => hour + 0.5),
    z: rows(heat.beyond),
    customdata: shown[0].map((cells, hour) =>
      cells.map((_, day) => [...shown.map((each) => each[hour][day]), hour]),
    ),
    hovertemplate: `%{x|%Y-%m-%d}, from %{customdata[${shown.length}]}:00<br>${lines.join("<br>")}<extra></extra>`,
    hoverongaps: false,
    zmin: -heat.reach,
    zmax: heat.reach,
    colorscale: stops,
    showscale: false,
  };
  const layout = {
    ...baseLayout(),
    xaxis: axis({
      ...TIME_AXIS,
      showgrid: false,
      ...(heat.days.length < 15 && { dtick: DAY * Math.ceil(heat.days.length / 5) }),
    }),
    yaxis: axis({
      title: axisTitle("hour of the day"),
      dtick: 6,
      range: [0, 24],
      showgrid: false,
      zeroline: false,
    }),
  };
  const shades = stops.map(([share, shade]) => `${shade} ${100 * share}%`);
  const reach = `${heat.reach} ${unit}`;
  const scale = legendKey("scale", `linear-gradient(to right, ${shades})`, `${reach} beyond`);
  scale.prepend(`${reach} inside the limit`);
  const target = ({ pointNumber }) => [null, { step: heat.steps.at(...pointNumber), of: heat.of }];
  return { traces: [trace], layout, keys: [scale], target };
}

/**
 * A chart's figure. `draw` fills it once it is in the page; `times` are the edges of its steps.
 * A click on a point that stands for an element or a step calls `goTo`.
 */
function makeChart(chart, times, { config = PLOT_CONFIG, grid, goTo }) {
  const { traces, layout, keys, target } = (chart.heat ? heatPlot : curvePlot)(chart, times, grid);
  if (config.displayModeBar !== false) layout.margin.t = 28; // the toolbar covers no point
  const plot = h("div", { className: "plot" });
  const figure = h(
    "figure",
    { className: chart.wide ? "wide" : "" },
    h("h3", {}, chart.title, " ", h("small", {}, chart.heat ? "" : chart.unit)),
    h("div", { className: "keys" }, keys),
    plot,
    chart.note && h("p", { className: "aside" }, chart.note),
  );
  const draw = async () => {
    await Plotly.newPlot(plot, traces, layout, config);
    plot.on("plotly_click", ({ points }) => {
      const place = goTo && points.map(target).find(Boolean);
      if (place) goTo(...place);
    });
  };
  return { figure, plot, layout, draw };
}
