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
  return { gridcolor, linecolor, zerolinecolor: "#c9d0d9", ...options };
}

const axisTitle = (text) => ({ text, standoff: 6, font: { size: 12 } });

function baseLayout() {
  return {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("muted") },
    margin: { l: 62, r: 16, t: 6, b: 22 },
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
  automargin: true,
  hoverformat: "%Y-%m-%d %H:%M",
  tickformatstops: [
    { dtickrange: [null, DAY / 2], value: "%H:%M" },
    { dtickrange: [DAY / 2, "M1"], value: "%d %b" },
    { dtickrange: ["M1", null], value: "%b %Y" },
  ],
};

function curveTrace({ name, role, x, y, style, text }, times, overTime) {
  const held = !x && y.length < times.length; // a step's value holds until the next edge
  const trace = {
    name: plainLabel(name),
    x: x ? (overTime ? x.map((step) => times[step]) : x) : times,
    y: held ? [...y, y.at(-1)] : y,
    mode: { dots: "markers", marks: "markers", points: "lines+markers" }[style] ?? "lines",
    line: {
      color: colour(role),
      width: role === "before" ? 1.3 : 1.7,
      shape: held ? "hv" : "linear",
    },
    marker: { color: colour(role), size: { marks: 8, points: 6 }[style] ?? 4 },
  };
  if (role === "violated") Object.assign(trace.line, { width: 1.2, dash: "5px,4px" });
  if (text) trace.text = [...text, text.at(-1)].map(plainLabel);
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

function curvePlot(chart, times) {
  const traces = chart.curves.map((curve) => curveTrace(curve, times, !chart.xTitle));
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
  return { traces, layout, keys: [...keys.values()] };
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
    colorbar: {
      thickness: 12,
      len: 0.8,
      outlinewidth: 0,
      tickvals: [-heat.reach, 0, heat.reach],
      ticktext: heat.labels,
    },
  };
  const layout = {
    ...baseLayout(),
    xaxis: axis({
      type: "date",
      showgrid: false,
      ...(heat.days.length < 15 && { dtick: DAY, tickformat: "%d %b" }),
    }),
    yaxis: axis({
      title: axisTitle("hour of the day"),
      dtick: 6,
      range: [0, 24],
      showgrid: false,
      zeroline: false,
    }),
  };
  return { traces: [trace], layout, keys: [] };
}

/** A chart's figure. `draw` fills it once it is in the page; `times` are the edges of its steps. */
function makeChart(chart, times, config = PLOT_CONFIG) {
  const { traces, layout, keys } = chart.heat ? heatPlot(chart) : curvePlot(chart, times);
  const plot = h("div", { className: "plot" });
  const figure = h(
    "figure",
    { className: chart.wide ? "wide" : "" },
    h("h3", {}, chart.title, " ", h("small", {}, chart.heat ? "" : chart.unit)),
    h("div", { className: "keys" }, keys),
    plot,
    chart.note && h("p", { className: "aside" }, chart.note),
  );
  return { figure, plot, layout, draw: () => Plotly.newPlot(plot, traces, layout, config) };
}
