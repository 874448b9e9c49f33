"use strict";
// Runs, alerts and change points over the power curve.

const SPANS = { 3600: "Hour", [DAY]: "Day", [7 * DAY]: "Week", [30 * DAY]: "Month", [365 * DAY]: "Year" };
const MOST_LANES = 8;

const loadTimeline = () => ask(own("/timeline"), { seconds: place.seconds, until: place.until });

function drawCurve(parent, { start, end, step_s: step, times, watts, runs, appliances, marks }, options) {
  const points = times.flatMap((time, k) => (time - times[k - 1] > 2 * step ? [[times[k - 1] + step, null]] : []).concat([[time, watts[k]]]));
  const ids = [...new Set(runs.map((run) => run.appliance))].slice(0, MOST_LANES).sort(), name = (id) => labelOf(id, appliances[id]);
  const spans = runs.filter((run) => ids.includes(run.appliance)).map((run) => ({
    start: seconds(run.time), end: seconds(run.end_time), lane: ids.indexOf(run.appliance), colour: colourOf(run.appliance),
    text: `${name(run.appliance)}: ${duration(seconds(run.end_time) - seconds(run.time))}, ${amount(run.energy_wh, "Wh")}`,
  }));
  timeChart(parent, { label: "Power over time", unit: "W", zone: meter.timezone, held: true, range: [start, end], ...options },
    points.map((point) => point[0]), [{ kind: "power", values: points.map((point) => point[1]) }], marks, spans);
  parent.lastChild.prepend(...ids.map((id) => el("span", {}, dot(id), name(id))));
}

function drawTimeline(main, timeline) {
  const { start, end, marks, runs, appliances } = timeline, length = Math.round(end - start), latest = seconds(meter.time);
  const at = (until, span = length) => ({ view: "timeline", seconds: span, until: until < latest ? Math.round(until) : null });
  main.append(el("div", { class: "row" }, choices("Span", SPANS, length, (span) => at(end, span)),
    el("div", { class: "choices" }, link("‹ Earlier", at(start), { "data-key": "earlier" }), end < latest && link("Later ›", at(end + length), { "data-key": "later" }))));
  const onZoom = (from, to) => { location.hash = href(from ? at(to, Math.max(Math.round(to - from), 30)) : at(Infinity, DAY)); };
  drawCurve(main.appendChild(card(`${when(start)} to ${end < latest || meter.state !== "live" ? when(end) : "now"}`)), timeline, { height: 300, onZoom });
  const told = marks.filter((mark) => mark.kind !== "hours").map((mark) => ({ ...mark, sign: el("i", { class: mark.kind }, MARKS[mark.kind]?.[0] ?? "·") }));
  const used = runs.slice(0, 30).map((run) => ({
    time: seconds(run.time), sign: dot(run.appliance),
    text: `${labelOf(run.appliance, appliances[run.appliance])} ran for ${duration(seconds(run.end_time) - seconds(run.time))} and used ${amount(run.energy_wh, "Wh")}`,
  }));
  const list = (rows, otherwise) => (rows.length ? el("ul", { class: "events" }, rows.sort((a, b) => b.time - a.time).map((row) => el("li", {}, row.sign, el("span", {}, capital(row.text)), el("time", {}, when(row.time))))) : note(otherwise));
  main.append(el("div", { class: "columns" }, card("Alerts and changes", list(told, "None in this span.")), card("The largest runs", list(used, "None in this span."))));
}
