"use strict";
// kWh and cost by day, week and month.

const MOST_STACKED = 8;
const PART_NAMES = { always_on: "Always on", rest: "The rest", others: "Other appliances" };
const FLOW_NAMES = { import: "Bought", export: "Exported", solar: "Solar", battery: "From the battery, net" };

const loadEnergy = () => ask(own("/energy"), { by: place.by, until: place.until });
const dayAfter = (date, days) => new Date(Date.parse(date) + days * DAY * 1000).toISOString().slice(0, 10);

function periodName({ start, end }, by) {
  if (by === "month") return onDate(start, { month: "long", year: "numeric" });
  return by === "day" ? onDate(start, { dateStyle: "full" }) : `${onDate(start, { day: "numeric", month: "short" })} to ${onDate(end, { dateStyle: "medium" })}`;
}

function comparison(period, by, isOpen) {
  const { before } = period;
  if (!before?.kwh) return [`The ${by} before`, "–"];
  if (by === "day" && isOpen) return ["The whole day before", amount(before.kwh, "kWh")];
  const change = (period.kwh / period.days) / (before.kwh / before.days) - 1;
  const detail = `It had ${amount(before.kwh, "kWh")}${by === "day" ? "" : ` in ${before.days} ${before.days > 1 ? "days" : "day"}`}`;
  return [`${by === "day" ? "Change" : "Daily average"} vs the ${by} before`, `${change < 0 ? "−" : "+"}${Math.abs(100 * change).toFixed(0)}%`, detail];
}

function drawEnergy(main, { by, periods, appliances }) {
  const here = { view: "energy", by, until: place.until }, found = periods.findIndex((each) => each.start === place.pick);
  const picked = found < 0 ? periods.length - 1 : found, period = periods[picked], isOpen = period.end >= meter.date && period.start <= meter.date;
  const step = (by_) => {
    const date = by_ < 0 ? dayAfter(period.start, -1) : dayAfter(period.end, 1), next = periods[picked + by_];
    return next ? { ...here, pick: next.start } : { ...here, until: date };
  };
  main.append(el("div", { class: "row" },
    choices("Period", { day: "Day", week: "Week", month: "Month" }, by, (value) => ({ ...here, by: value })),
    el("div", { class: "choices" }, link("‹ Earlier", step(-1), { "data-key": "earlier" }), period.end < meter.date && link("Later ›", step(1), { "data-key": "later" }))),
  el("h2", { id: "period" }, periodName(period, by), isOpen && ", so far"),
  el("div", { class: "figures wide" }, figure("Used", period.days ? amount(period.kwh, "kWh") : "–"),
    period.days > 0 && period.cost !== null && figure(period.flows.import === undefined ? "Cost" : "Net cost", money(period.cost)),
    period.days > 0 && figure(...comparison(period, by, isOpen)),
    Object.entries(period.flows).map(([name, kwh]) => figure(FLOW_NAMES[name], amount(kwh, "kWh")))));

  const nameOf = (id) => PART_NAMES[id] ?? labelOf(id, appliances[id]), total = (id) => periods.reduce((sum, each) => sum + (each.parts[id] ?? 0), 0);
  const ids = Object.keys(appliances).filter(total).sort((a, b) => total(b) - total(a)), others = ids.slice(MOST_STACKED);
  const stack = (id, colour, keys = [id]) => ({ name: nameOf(id), colour, values: periods.map((each) => keys.reduce((sum, key) => sum + (each.parts[key] ?? 0), 0)) });
  const stacks = ["always_on", ...ids.slice(0, MOST_STACKED)].map((id) => stack(id, colourOf(id))).concat(stack("others", "var(--soft)", others), stack("rest", colourOf("rest")));
  const names = periods.map((each) => onDate(each.start, by === "month" ? { month: "short" } : { day: "numeric", month: "short" }));
  const columns = main.appendChild(el("div", { class: "columns" })), chart = columns.appendChild(card(`By ${by}`));
  const rows = Object.entries(period.parts).sort((a, b) => (a[0] === "rest") - (b[0] === "rest") || b[1] - a[1]).map(([id, kwh]) => [
    el("span", {}, dot(id), id in PART_NAMES ? nameOf(id) : link(nameOf(id), { view: "appliance", id })), kwh.toFixed(2),
    `${(100 * kwh / (period.kwh || 1)).toFixed(0)}%`, period.part_costs !== null && money(period.part_costs[id])]);
  const query = new URLSearchParams({ by, until: periods.at(-1).start });
  columns.append(card("Where it went", rows.length ? table(["", "kWh", "Share", period.part_costs !== null && "Cost"], rows) : note("Nothing was recorded."),
    period.cost === null && note("Set price.per_kwh to see costs."),
    el("p", {}, el("a", { href: `api/v1/meters${own("/energy.csv")}?${query}`, download: "", "data-key": "csv" }, "Download the chart's days as CSV"))));
  barChart(chart, { label: `kWh by ${by}; the table has the chosen one`, height: 280, unit: "kWh", picked, onPick: (k) => { location.hash = href({ ...here, pick: periods[k].start }); } }, names, stacks);
}
