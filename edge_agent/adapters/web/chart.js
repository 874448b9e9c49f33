"use strict";
// A time chart in SVG. Outside text only ever goes in through textContent.

const SIGNS = { on: "▲", off: "▼", lasting: "◆", hours: "┆", gap: "▒", active: "≈", warning: "!", run: "●", list: "⇄", alert: "⚠", cleared: "✓" };
const KIND_NAMES = { on: "switched on", off: "switched off", lasting: "lasting change", hours: "part of the day", gap: "no data" };
const DAY = 86400;
const TIME_STEPS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200]
  .concat([1, 2, 7, 14, 30, 91, 182, 365, 3650].map((days) => days * DAY));

function element(tag, className = "", text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function amount(value, unit = "") {
  const digits = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return `${value.toLocaleString("en", digits)} ${unit}`.trim();
}

function moment(time, utc, ...parts) {
  const wanted = {
    year: { year: "numeric" }, month: { month: "short" }, day: { day: "numeric", month: "short" },
    clock: { hour: "2-digit", minute: "2-digit", hourCycle: "h23" }, second: { second: "2-digit" },
    fraction: { fractionalSecondDigits: 1 },
  };
  return new Date(time * 1000).toLocaleString("en-GB", Object.assign({ timeZone: utc ? "UTC" : undefined }, ...parts.map((part) => wanted[part])));
}

function firstAtOrAfter(times, time) {
  let [low, high] = [0, times.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (times[middle] < time) low = middle + 1; else high = middle;
  }
  return low;
}

class Chart {
  // options: height, unit, log, utc, onZoom(from, to) (called with nothing to zoom out).
  constructor(parent, options) {
    this.options = options;
    this.box = parent.appendChild(element("div", "chart"));
    this.svg = this.box.appendChild(shape("svg", { height: options.height, role: "img", "aria-label": options.label }));
    this.tip = this.box.appendChild(Object.assign(element("div", "tip"), { hidden: true }));
    this.legend = parent.appendChild(element("div", "legend"));
    this.svg.onpointermove = (event) => this.hover(event);
    this.svg.onpointerleave = () => { this.tip.hidden = true; };
    if (options.onZoom) this.allowZoom(options.onZoom);
    new ResizeObserver(() => this.draw()).observe(this.box);
  }

  // curves: {times, values, low, high, kind, colour, name, held, breakAfter}. marks: {time, until, value, kind, text}.
  show(curves, marks, from, to) {
    Object.assign(this, { curves, marks, from, to: Math.max(to, from + 0.001) });
    this.draw();
  }

  x(time) { return this.left + (time - this.from) / (this.to - this.from) * (this.right - this.left); }

  timeAt(event) {
    const x = event.clientX - this.svg.getBoundingClientRect().left;
    return this.from + (x - this.left) / (this.right - this.left) * (this.to - this.from);
  }

  allowZoom(onZoom) {
    this.svg.onpointerdown = (event) => { this.svg.setPointerCapture(event.pointerId); this.dragFrom = this.timeAt(event); };
    this.svg.onpointercancel = () => { this.dragFrom = undefined; this.draw(); };
    this.svg.onpointerup = (event) => {
      const span = [this.dragFrom, this.timeAt(event)].sort((a, b) => a - b);
      this.dragFrom = undefined;
      if (this.x(span[1]) - this.x(span[0]) > 5) onZoom(...span);
    };
    this.svg.ondblclick = () => onZoom();
  }

  // Runs of points, at most one a pixel, split where data is missing.
  runs(curve, gaps) {
    const { times, values, low = values, high = values } = curve;
    const runs = [];
    const stop = Math.min(firstAtOrAfter(times, this.to) + 1, times.length);
    let point, gap = 0;
    for (let i = Math.max(firstAtOrAfter(times, this.from) - 1, 0); i < stop; i++) {
      const x = Math.min(Math.max(Math.round(this.x(times[i])), this.left), this.right);
      while (gap < gaps.length && gaps[gap].until <= times[i - 1]) gap++;
      const broken = times[i] - times[i - 1] > curve.breakAfter || (gaps[gap]?.time < times[i] && x - point?.x > 2);
      if (!point || broken) runs.push([]);
      if (!point || broken || x !== point.x) runs.at(-1).push(point = { x, sum: 0, count: 0, low: Infinity, high: -Infinity });
      point.sum += values[i];
      point.count++;
      point.low = Math.min(point.low, low[i]);
      point.high = Math.max(point.high, high[i]);
    }
    return runs;
  }

  draw() {
    if (!this.curves || !this.box.clientWidth) return;
    [this.left, this.right, this.top, this.bottom] = [58, this.box.clientWidth - 8, 16, this.options.height - 22];
    const marks = this.marks.filter((mark) => (mark.until ?? mark.time) >= this.from && mark.time <= this.to);
    const gaps = marks.filter((mark) => mark.kind === "gap").sort((a, b) => a.time - b.time);
    const drawn = this.curves.map((curve) => this.runs(curve, gaps));
    const levels = drawn.flat(2).flatMap((point) => [point.low, point.high]).concat(marks.flatMap((mark) => mark.value ?? []));
    this.svg.replaceChildren();
    const y = this.drawAxes(levels);
    this.curves.forEach((curve, index) => drawn[index].forEach((run) => this.drawRun(curve, run, y)));
    const names = this.drawMarks(marks, y);
    const entries = this.curves.filter((curve) => curve.name).map((curve) => {
      const entry = element("span", curve.kind, `━ ${curve.name}`);
      entry.style.color = curve.colour ?? "";
      return entry;
    });
    this.legend.replaceChildren(...entries, ...names.map((kind) => element("span", kind, `${SIGNS[kind]} ${KIND_NAMES[kind]}`)));
  }

  drawAxes(levels) {
    const { log, unit, utc } = this.options;
    const scale = log ? (value) => Math.log10(Math.max(value, log)) : (value) => value;
    let low = levels.reduce((least, value) => Math.min(least, scale(value)), log ? Infinity : 0);
    let high = levels.reduce((most, value) => Math.max(most, scale(value)), log ? -Infinity : 0);
    if (!(high > low)) [low, high] = isFinite(low) ? [low, low + 1] : [0, 1];
    const rough = (high - low) / 5, power = 10 ** Math.floor(Math.log10(rough));
    const step = log ? Math.ceil(rough) : power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
    [low, high] = [Math.floor(low / step) * step, Math.ceil(high / step) * step];
    const place = (level) => this.bottom - (level - low) / (high - low) * (this.bottom - this.top);
    for (let index = 0; low + index * step <= high + step / 2; index++) {
      const level = low + index * step, value = log ? 10 ** level : level, at = place(level);
      const label = unit === "W" && step >= 1000 ? amount(value / 1000, "kW") : value >= 1e6 ? value.toExponential(0) : amount(value, unit);
      this.svg.append(
        shape("line", { class: "rule", x1: this.left, x2: this.right, y1: at, y2: at }),
        shape("text", { x: this.left - 6, y: at + 4, "text-anchor": "end" }, label),
      );
    }
    const tick = TIME_STEPS.find((seconds) => seconds >= (this.to - this.from) * 80 / (this.right - this.left)) ?? TIME_STEPS.at(-1);
    const shift = utc ? 0 : new Date(this.from * 1000).getTimezoneOffset() * 60;
    for (let time = Math.ceil((this.from - shift) / tick) * tick + shift; time <= this.to; time += tick) {
      const daily = tick >= DAY || (tick >= 60 && (time - shift) % DAY === 0);
      const parts = tick >= 30 * DAY ? ["month", "year"] : daily ? ["day"] : ["clock", "second", "fraction"].slice(0, 1 + (tick < 60) + (tick < 1));
      const label = shape("text", { x: this.x(time), y: this.bottom + 16, "text-anchor": "middle" }, moment(time + 0.001, utc, ...parts));
      if (this.x(time) < this.right - 18) this.svg.append(label);
    }
    return (value) => place(scale(value)).toFixed(1);
  }

  drawRun(curve, run, y) {
    const trace = (points, level) => points.map((point) => (curve.held ? `H${point.x}V` : `L${point.x},`) + y(level(point))).join("");
    const mean = (point) => point.sum / point.count, start = `M${run[0].x},${y(mean(run[0]))}`;
    const group = this.svg.appendChild(shape("g", { class: curve.kind ?? "" }));
    group.style.color = curve.colour ?? "";
    if (curve.kind === "power") {
      const floor = curve.low ? trace([...run].reverse(), (point) => point.low) : `V${y(0)}H${run[0].x}`;
      group.append(shape("path", { class: "shade", d: `${start}${trace(run, (point) => point.high)}${floor}Z` }));
    }
    group.append(shape("path", { class: "curve", d: start + trace(run, curve.peaks ? (point) => point.high : mean) }));
  }

  drawMarks(marks, y) {
    const taken = new Set(), kinds = new Set(), width = this.right - this.left;
    const counts = {};
    for (const mark of marks) counts[mark.kind] = (counts[mark.kind] ?? 0) + 1;
    this.visible = marks.filter((mark) => mark.kind !== "hours" || counts.hours < width / 12);
    for (const mark of this.visible) {
      const x = Math.max(this.x(mark.time), this.left), style = `mark ${mark.kind}`;
      const spot = `${mark.kind} ${Math.round(x / 4)} ${mark.value === undefined ? "" : Math.round(y(mark.value) / 4)}`;
      if (taken.has(spot)) continue;
      taken.add(spot);
      if (mark.value !== undefined) {
        this.svg.append(shape("circle", { class: style, cx: x, cy: y(mark.value), r: 3 }));
        continue;
      }
      if (mark.kind === "gap") {
        const length = Math.max(Math.min(this.x(mark.until), this.right) - x, 1);
        this.svg.append(shape("rect", { class: "shade gap", x, y: this.top, width: length, height: this.bottom - this.top }));
      } else if (mark.kind === "on" || mark.kind === "off") {
        this.svg.append(shape("path", { class: style, d: mark.kind === "on" ? `M${x},2l5,9h-10z` : `M${x},11l5,-9h-10z` }));
      } else if (mark.kind in KIND_NAMES) {
        this.svg.append(shape("line", { class: style, x1: x, x2: x, y1: this.top - 4, y2: this.bottom }));
      }
      kinds.add(mark.kind);
    }
    return Object.keys(KIND_NAMES).filter((kind) => kinds.has(kind));
  }

  hover(event) {
    if (!this.visible) return;
    const time = this.timeAt(event), x = this.x(time);
    if (this.dragFrom !== undefined) {
      this.svg.querySelector(".dragged")?.remove();
      const start = this.x(this.dragFrom);
      this.svg.append(shape("rect", { class: "shade power dragged", x: Math.min(x, start), width: Math.abs(x - start), y: 0, height: this.bottom }));
    }
    const near = this.visible.filter((mark) => Math.abs(this.x(mark.time) - x) < 6).slice(0, 3);
    const lines = [moment(near[0]?.time ?? time, this.options.utc, "day", "year", "clock", "second")];
    for (const curve of this.curves.slice(0, 3)) {
      const value = curve.values[Math.max(firstAtOrAfter(curve.times, time) - 1, 0)];
      if (value !== undefined) lines.push(`${curve.name ? `${curve.name}: ` : ""}${amount(value, this.options.unit)}`);
    }
    this.tip.textContent = lines.concat(near.map((mark) => mark.text)).join("\n");
    this.tip.hidden = false;
    const onLeft = x < this.right / 2;
    Object.assign(this.tip.style, { left: onLeft ? `${x + 12}px` : "", right: onLeft ? "" : `${this.box.clientWidth - x + 12}px` });
  }
}
