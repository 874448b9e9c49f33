"use strict";
// Helpers for the page and the reports, and their charts, which uPlot draws. Outside text only ever goes in as text.

const DAY = 86400;
const MARKS = {
  on: ["▲", "switched on"], off: ["▼", "switched off"], lasting: ["◆", "lasting change"], hours: ["│", "change point"],
  gap: ["▒", "no data"], alert: ["!", "alert"], cleared: ["✓", "alert over"], warning: ["!", "warning"],
};
const UNCERTAIN_DASH_PX = 4;
const MARK_COLOURS = { alert: "bad", warning: "bad", cleared: "on", gap: "hours", active: "hours" };

function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else if (name === "style") Object.assign(node.style, value);
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child !== false && child != null));
  return node;
}

function amount(value, unit = "") {
  const digits = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return `${(value || 0).toLocaleString("en", digits)} ${unit}`.trim();
}

function colour(name) {
  const variable = /^var\((.*)\)$/.exec(name);
  return variable ? getComputedStyle(document.documentElement).getPropertyValue(variable[1]).trim() : name;
}

const markColour = (kind) => colour(`var(--${MARK_COLOURS[kind] ?? kind})`);

function axis(more) {
  const line = { stroke: () => colour("var(--line)"), width: 1 };
  return { stroke: () => colour("var(--soft)"), font: "11px system-ui", grid: line, ticks: { show: false }, ...more };
}

// Sizes a plot to its box, and frees it with the box.
function mount(parent, label, options, data) {
  const box = parent.appendChild(el("div", { class: "chart", role: "img", "aria-label": label }));
  const tip = el("div", { class: "tip", hidden: true });
  const plot = new uPlot({ width: box.clientWidth || 300, legend: { show: false }, ...options }, data, box);
  plot.over.append(tip);
  plot.tell = (lines) => {
    const { left } = plot.cursor, isLeft = left < plot.over.clientWidth / 2;
    Object.assign(tip, { hidden: left < 0 || !lines, textContent: lines?.join("\n") });
    Object.assign(tip.style, { left: isLeft ? `${left + 12}px` : "", right: isLeft ? "" : `${plot.over.clientWidth - left + 12}px` });
  };
  const observer = new ResizeObserver(() => {
    if (!box.isConnected) return observer.disconnect(), plot.destroy();
    if (box.clientWidth && box.clientWidth !== plot.width) plot.setSize({ width: box.clientWidth, height: options.height });
  });
  observer.observe(box);
  box.plot = plot;
  return plot;
}

// curves: {values, low, high, colour, name, kind}. marks: {time, until, value, kind, text, uncertain}. spans: {start, end, lane, colour, text}.
function timeChart(parent, { label, height, unit, log, zone, onZoom, held, range }, times, curves, marks = [], spans = []) {
  const series = [{}], data = [times], bands = [];
  for (const curve of curves) {
    const stroke = () => colour(curve.colour ?? "var(--power)"), shade = () => `${colour("var(--power)")}28`;
    const add = (values, more) => {
      data.push(values.map((value) => (log && value !== null ? Math.max(value, log) : value)));
      return series.push({ points: { show: false }, paths: held ? uPlot.paths.stepped({ align: 1 }) : undefined, ...more }) - 1;
    };
    add(curve.values, { stroke, width: 1.5, label: curve.name, isCurve: true, fill: curve.kind === "power" && !curve.low ? shade : undefined });
    if (curve.low) bands.push({ series: [add(curve.high, { width: 0, stroke: shade }), add(curve.low, { width: 0, stroke: shade })], fill: shade });
  }
  const lanes = Math.max(0, ...spans.map((span) => span.lane + 1)), LANE = 9;
  const shown = (plot) => {
    const { min, max } = plot.scales.x, inside = marks.filter((mark) => (mark.until ?? mark.time) >= min && mark.time <= max);
    // Where change points within days would crowd the chart, the uncertain ones are left out first, and then all.
    const hours = inside.filter((mark) => mark.kind === "hours"), room = plot.width / 12;
    const fitting = [hours, hours.filter((mark) => !mark.uncertain)].find((some) => some.length <= room) ?? [];
    return inside.filter((mark) => (mark.kind in MARKS || mark.value !== undefined) && mark.kind !== "hours").concat(fitting);
  };
  const draw = (plot) => {
    const { ctx, bbox } = plot, px = devicePixelRatio;
    const x = (time) => Math.min(Math.max(plot.valToPos(time, "x", true), bbox.left), bbox.left + bbox.width);
    ctx.save();
    for (const span of spans.filter((each) => each.end > plot.scales.x.min && each.start < plot.scales.x.max)) {
      ctx.fillStyle = colour(span.colour);
      ctx.fillRect(x(span.start), bbox.top - (span.lane + 1) * LANE * px, Math.max(x(span.end) - x(span.start), 2 * px), (LANE - 2) * px);
    }
    Object.assign(ctx, { font: `bold ${11 * px}px system-ui`, textAlign: "center", textBaseline: "top" });
    for (const mark of (plot.marks = shown(plot))) {
      ctx.fillStyle = markColour(mark.kind);
      ctx.globalAlpha = mark.kind === "gap" ? 0.2 : mark.kind === "hours" && mark.uncertain ? 0.55 : 1;
      if (mark.value !== undefined) ctx.fillText("●", x(mark.time), plot.valToPos(Math.max(mark.value, log ?? -Infinity), "y", true) - 6 * px);
      else if (mark.kind === "on" || mark.kind === "off") ctx.fillText(MARKS[mark.kind][0], x(mark.time), bbox.top);
      else {
        const width = Math.max(x(mark.until ?? mark.time) - x(mark.time), (mark.kind === "hours" ? 1 : 2) * px);
        const dash = mark.uncertain ? UNCERTAIN_DASH_PX * px : bbox.height;
        for (let y = 0; y < bbox.height; y += 2 * dash) ctx.fillRect(x(mark.time), bbox.top + y, width, Math.min(dash, bbox.height - y));
      }
    }
    ctx.restore();
  };
  const clock = (time, parts) => new Date(time * 1000).toLocaleString("en-GB", { timeZone: zone, ...parts });
  const ticks = (plot, splits, _axis, _space, step) => splits.map((time) => {
    const hour = clock(time, { hour: "2-digit", minute: "2-digit", second: step < 60 ? "2-digit" : undefined, fractionalSecondDigits: step < 1 ? 1 : undefined });
    return step >= 28 * DAY ? clock(time, { month: "short", year: "numeric" }) : step >= DAY || hour === "00:00" ? clock(time, { day: "numeric", month: "short" }) : hour;
  });
  const tell = (plot) => {
    const time = plot.posToVal(plot.cursor.left, "x"), reach = 6 * (plot.scales.x.max - plot.scales.x.min) / plot.width;
    if (!isFinite(time) || plot.cursor.idx == null) return plot.tell?.();
    const values = series.flatMap((each, k) => (each.isCurve && data[k][plot.cursor.idx] != null ? `${each.label ? `${each.label}: ` : ""}${amount(data[k][plot.cursor.idx], unit)}` : []));
    const near = [...shown(plot).filter((mark) => Math.abs(mark.time - time) < reach), ...spans.filter((span) => span.start - reach < time && time < span.end + reach)];
    plot.tell?.([clock(time, { dateStyle: "medium", timeStyle: "medium" }), ...values.slice(0, 3), ...near.slice(0, 4).map((each) => each.text)]);
  };
  const select = (plot) => {
    const { left, width } = plot.select;
    plot.setSelect({ width: 0, height: 0 }, false);
    if (width > 5) onZoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
  };
  const plot = mount(parent, label, {
    height: height + lanes * LANE, series, bands, padding: [8 + lanes * LANE, 14, 0, 0],
    tzDate: (time) => uPlot.tzDate(new Date(time * 1000), zone),
    scales: { x: range ? { auto: false, range: () => range } : {}, y: log ? { distr: 3 } : { range: (_, low, high) => [Math.min(low ?? 0, 0), Math.max(1.05 * high || 1, 0)] } },
    axes: [axis({ values: ticks, space: 70, size: 28 }), axis({ size: 58, values: (_, levels) => levels.map((level) => (level == null ? "" : unit === "W" && Math.abs(level) >= 1000 ? amount(level / 1000, "kW") : amount(level, unit))) })],
    cursor: { y: false, points: { show: false }, drag: { x: Boolean(onZoom), setScale: false }, bind: { dblclick: () => () => onZoom?.() } },
    hooks: { draw: [draw], setCursor: [tell], setSelect: [select] },
  }, data);
  const kinds = Object.keys(MARKS).filter((kind) => marks.some((mark) => mark.kind === kind && mark.value === undefined));
  parent.append(el("div", { class: "legend" },
    curves.filter((curve) => curve.name).map((curve) => el("span", { style: { color: curve.colour } }, `━ ${curve.name}`)),
    kinds.map((kind) => el("span", { class: kind }, MARKS[kind].join(" "))),
    marks.some((mark) => mark.uncertain) && el("span", { class: "hours" }, "┆ dashed: may be chance")));
  return plot;
}

// stacks: {name, colour, values}, the lowest first.
function barChart(parent, { label, height, unit, onPick, picked }, names, stacks) {
  const tops = [];
  for (const stack of stacks) tops.push(stack.values.map((value, k) => Math.max(value, 0) + (tops.at(-1)?.[k] ?? 0)));
  const paths = uPlot.paths.bars({ size: [0.72, 56] }), every = (plot) => Math.ceil(names.length * 52 / (plot.width - 58));
  const tell = (plot) => {
    const k = plot.cursor.idx;
    plot.tell?.(k == null ? null : [`${names[k]}: ${amount(tops.at(-1)[k], unit)}`, ...stacks.filter((each) => each.name && each.values[k] > 0).map((each) => `${each.name}: ${amount(each.values[k], unit)}`)]);
  };
  const highlight = (plot) => {
    if (picked == null) return;
    const [left, right] = [picked - 0.5, picked + 0.5].map((place) => plot.valToPos(place, "x", true));
    plot.ctx.fillStyle = colour("var(--chosen)");
    plot.ctx.fillRect(left, plot.bbox.top, right - left, plot.bbox.height);
  };
  const plot = mount(parent, label, {
    height, padding: [8, 16, 0, 0],
    series: [{}, ...stacks.map((stack) => ({ paths, width: 0, fill: () => colour(stack.colour), points: { show: false } })).reverse()],
    scales: { x: { time: false, range: [-0.5, names.length - 0.5] }, y: { range: (_, low, high) => [0, 1.05 * high || 1] } },
    axes: [
      axis({ grid: { show: false }, size: 28, splits: (each) => names.map((_, k) => k).filter((k) => (names.length - 1 - k) % every(each) === 0), values: (_, places) => places.map((k) => names[k]) }),
      axis({ size: 62, values: (_, levels) => levels.map((level) => amount(level, unit)) }),
    ],
    cursor: { x: false, y: false, points: { show: false }, drag: { x: false } },
    hooks: { setCursor: [tell], drawClear: [highlight] },
  }, [names.map((_, k) => k), ...[...tops].reverse()]);
  if (onPick) plot.over.onclick = () => plot.cursor.idx != null && onPick(plot.cursor.idx);
  return plot;
}
