"use strict";
// The live page asks for what it shows, and never has more than one round of requests open.

const POLL_MS = 1500;
const byId = (id) => document.getElementById(id);
const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const token = new URLSearchParams(location.search).get("token");
const chart = new Chart(byId("power"), { height: 260, unit: "W", label: "Power over time" });
let chosen = new URLSearchParams(location.hash.slice(1)).get("meter"), span = "", round = 0, timer;
const shown = {};

async function ask(path, query) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, { headers, signal: AbortSignal.timeout(10000) });
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// Leaves a list alone unless it changed, so that focus and selected text survive.
function fill(id, items, render) {
  const key = JSON.stringify(items);
  if (shown[id] !== key) byId(id).replaceChildren(...items.map(render));
  shown[id] = key;
}

function length(seconds) {
  const [unit, size] = [["days", DAY], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.round(seconds / size)} ${unit}`;
}

function showOverview(overview) {
  const healthy = !overview.problems.length;
  byId("status").className = `state note ${healthy ? "live" : "trouble"}`;
  byId("status").textContent = healthy ? `connected to ${overview.broker}` : "needs attention";
  fill("problems", overview.problems.concat(overview.advice), (text) => element("li", "", text));
  byId("empty").hidden = overview.total > 0;
  byId("layout").hidden = overview.total === 0;
  byId("search").hidden = overview.total < 12;
  byId("input-topic").textContent = overview.input_topic;
  byId("example").textContent = overview.example;
  byId("discover").textContent = `edge-agent discover --broker ${overview.broker}`;
  byId("more").textContent = overview.matching > overview.meters.length ? `${overview.meters.length} of ${amount(overview.matching)} shown` : "";
  chosen ??= (overview.meters.find((meter) => meter.state === "live") ?? overview.meters[0])?.name;
  const states = overview.meters.map((meter) => {
    const detail = meter.state === "live" ? amount(meter.watts ?? 0, "W") : meter.state === "replayed" ? "recorded data" : `silent for ${length(meter.silent_s)}`;
    return [meter.name, meter.state, detail, meter.name === chosen];
  });
  const focused = document.activeElement.title;
  fill("meters", states, ([name, state, detail, isChosen]) => {
    const button = Object.assign(element("button"), { title: name, ariaCurrent: isChosen, onclick: () => choose(name) });
    button.append(element("b", "", name), element("span", `state note ${state}`, detail));
    return button;
  });
  if (focused) [...byId("meters").children].find((button) => button.title === focused)?.focus();
}

function showMeter(meter) {
  const watts = (value) => (value === null ? "–" : amount(value, "W"));
  const pace = meter.cadence_s === null ? "" : `A reading every ${length(meter.cadence_s)}. `;
  byId("name").textContent = meter.name;
  byId("about").textContent = meter.newest === null ? "" : `${pace}The latest is from ${moment(meter.newest, false, "day", "year", "clock", "second")}.`;
  byId("latest").textContent = watts(meter.watts);
  byId("base").textContent = watts(meter.base_w);
  byId("energy").textContent = amount(meter.day_kwh, "kWh");
  byId("running").textContent = meter.appliances.length ? `${meter.appliances.filter((one) => one.running).length} of ${meter.appliances.length}` : "–";
  for (const button of byId("spans").children) button.ariaPressed = button.value === meter.span;
  const { times, values, break_after_s: breakAfter } = meter.series;
  const end = times.at(-1) ?? Date.now() / 1000;
  chart.show([{ times, values, breakAfter, kind: "power", held: true }], meter.marks, times[0] ?? end - 600, end);
  const routine = meter.marks.find((mark) => mark.kind === "lasting");
  byId("routine").hidden = !routine;
  if (routine) {
    byId("routine-when").textContent = `The routine last changed on ${moment(routine.time, false, "day", "year")}`;
    byId("routine-what").textContent = sentence(routine.text.replace("the routine changed: ", ""));
  }
  byId("appliances-table").hidden = !meter.appliances.length;
  byId("appliances-note").textContent = meter.appliances.length ? "Name them in the settings." : sentence(`${meter.why_none ?? "none yet"}.`);
  byId("no-events").hidden = meter.marks.length > 0;
  fill("events", meter.marks.slice(0, 100), (mark) => {
    const item = element("li"), isToday = Math.abs(Date.now() / 1000 - mark.time) < DAY / 2;
    const when = isToday ? moment(mark.time, false, "clock", "second") : moment(mark.time, false, "day", "clock");
    item.append(element("span", mark.kind, SIGNS[mark.kind]), element("span", "", sentence(mark.text)), element("time", "", when));
    return item;
  });
  fill("appliances", meter.appliances, (one) => {
    const row = element("tr");
    row.append(...[one.name ?? (one.kind ? `${one.kind.replace("_", " ")} (${one.id})` : one.id), amount(one.watts, "W"), amount(one.count)].map((text) => element("td", "", text)));
    row.append(element("td", one.running ? "on" : "hours", one.running ? "on" : "off"));
    return row;
  });
  byId("harmonics-card").hidden = !meter.harmonics.length;
  fill("harmonics", meter.harmonics, showHarmonics);
}

function showHarmonics(amperes, phase) {
  const block = element("div"), bars = element("div", "bars"), largest = Math.max(...amperes, 1e-6);
  for (const [index, size] of amperes.entries()) {
    const bar = element("i"), column = Object.assign(element("div"), { title: amount(size, "A") });
    bar.style.height = `${92 * Math.sqrt(size / largest)}px`;
    column.append(bar, String(2 * index + 1));
    bars.append(column);
  }
  block.append(element("p", "note", `Phase ${phase + 1}: ${amount(amperes[0], "A")}. Square-root scale.`), bars);
  return block;
}

function choose(name) {
  [chosen, span] = [name, ""];
  history.replaceState(null, "", `#${new URLSearchParams({ meter: name })}`);
  refresh();
}

async function refresh() {
  const own = ++round;
  clearTimeout(timer);
  try {
    if (!document.hidden || own === 1) {
      showOverview(await ask("api/meters", { find: byId("search").value }));
      const meter = chosen && await ask("api/meter", { name: chosen, span });
      if (own === round && meter) showMeter(meter); else if (own === round) chosen = undefined;
    }
  } catch (error) {
    byId("status").className = "state note trouble";
    byId("status").textContent = "no answer";
    fill("problems", [`The agent does not answer (${error.message}). Trying again.`], (text) => element("li", "", text));
  }
  if (own === round) timer = setTimeout(refresh, POLL_MS);
}

for (const button of byId("spans").children) button.onclick = () => { span = button.value; refresh(); };
byId("search").oninput = refresh;
refresh();
