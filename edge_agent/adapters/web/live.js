"use strict";
// The page's frame: which meter and view are shown, asking the agent, and keeping both fresh.

const VIEWS = {
  now: { title: "Now", load: loadNow, draw: drawNow, everyMs: 2000 },
  energy: { title: "Energy", load: loadEnergy, draw: drawEnergy, everyMs: 60000 },
  appliances: { title: "Appliances", load: loadAppliances, draw: drawAppliances, everyMs: 5000 },
  timeline: { title: "Timeline", load: loadTimeline, draw: drawTimeline, everyMs: 15000 },
  appliance: { tab: "appliances", load: loadAppliance, draw: drawAppliance, everyMs: 30000 },
  teach: { tab: "appliances", load: loadTeach, draw: drawTeach, everyMs: 1000 },
};
const byId = (id) => document.getElementById(id);
let place = {}, meter = null, timer, turn = 0, drawn = "";

async function ask(path, query = {}, change) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null));
  const options = change && { method: "PATCH", headers: { "Content-Type": "application/json" }, body: JSON.stringify(change) };
  const answer = await fetch(`api/v1/meters${path}?${given}`, options);
  if (answer.status === 401) location.reload();
  const content = await answer.json();
  if (!answer.ok) throw Object.assign(new Error(content.error), { isAnswer: true });
  return content;
}

const own = (path = "") => `/${encodeURIComponent(place.meter)}${path}`;
const href = (more) => `#${new URLSearchParams(Object.entries({ meter: place.meter, ...more }).filter(([, value]) => value != null))}`;
const link = (text, more, attributes = {}) => el("a", { href: href(more), "data-key": href(more), ...attributes }, text);
const card = (title, ...children) => el("section", { class: "card" }, title && el("h2", {}, title), ...children);
const note = (text) => el("p", { class: "note" }, text);
const figure = (name, value, detail) => el("div", { class: "card" }, el("span", { class: "note" }, name), el("b", {}, value), detail && note(detail));
const capital = (text) => text[0].toUpperCase() + text.slice(1);
const labelOf = (id, each) => each?.name ?? (each?.kind ? capital(each.kind.replaceAll("_", " ")) : `Appliance ${id}`);
const colourOf = (id) => ({ always_on: "var(--hours)", rest: "var(--rest)" })[id] ?? `hsl(${(215 + 137.5 * (id.slice(1) - 1)) % 360} 62% 52%)`;
const dot = (id) => el("i", { class: "dot", style: { background: colourOf(id) } });
const seconds = (stamp) => Date.parse(stamp) / 1000;
const money = (value) => `${meter.currency}${meter.currency.length > 1 ? " " : ""}${value.toFixed(2)}`;
const onDate = (date, parts) => new Date(`${date}T12:00Z`).toLocaleDateString("en-GB", { timeZone: "UTC", ...parts });

function duration(length) {
  if (length < 90) return `${Math.round(length)} s`;
  const minutes = Math.round(length / 60);
  return minutes < 90 ? `${minutes} min` : length < 2 * DAY ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${Math.round(length / DAY)} days`;
}

// By the home's clock, with the date unless it is today.
function when(time) {
  const moment = new Date(time * 1000), timeZone = meter.timezone, date = (each) => each.toLocaleDateString("sv", { timeZone });
  const isToday = date(moment) === date(new Date());
  return moment.toLocaleString("en-GB", { timeZone, hour: "2-digit", minute: "2-digit", ...(isToday ? {} : { day: "numeric", month: "short" }) });
}

function table(header, rows) {
  const row = (tag, cells) => el("tr", {}, cells.filter((cell) => cell !== false).map((cell) => el(tag, {}, cell)));
  return el("table", { class: "numbers" }, el("thead", {}, row("th", header)), el("tbody", {}, rows.map((cells) => row("td", cells))));
}

function choices(label, options, current, toPlace) {
  return el("div", { class: "choices", role: "group", "aria-label": label },
    Object.entries(options).map(([value, text]) => link(text, toPlace(value), { "aria-current": String(value) === String(current) && "true", "data-key": text })));
}

function drawFrame(list, view) {
  const names = [...new Set([...list.meters.map((each) => each.name), ...(place.meter ? [place.meter] : [])])];
  const options = names.map((name) => el("option", { value: name, selected: name === place.meter }, name));
  if (String(names) !== byId("meters").dataset.names) byId("meters").replaceChildren(...options);
  Object.assign(byId("meters"), { hidden: list.total < 2, value: place.meter }).dataset.names = names;
  byId("search").hidden = list.total <= 12;
  byId("name").textContent = list.total < 2 && place.meter ? place.meter : "edge-agent";
  byId("tabs").hidden = !place.meter;
  Object.entries(VIEWS).filter(([, each]) => each.title).forEach(([name, each], k) => {
    const tab = byId("tabs").children[k] ?? byId("tabs").appendChild(el("a", {}, each.title));
    tab.href = href({ view: name });
    tab.ariaCurrent = (view.tab ? VIEWS[view.tab] : view) === each ? "page" : null;
  });
}

function say(problems) {
  if (String(problems) === byId("problems").dataset.said) return;
  byId("problems").replaceChildren(...problems.map((text) => el("li", {}, text)));
  byId("problems").dataset.said = problems;
}

function drawEmpty(main, list) {
  main.append(card("No readings yet", el("p", {}, "This finds your meter and writes the settings:"), el("pre", {}, "edge-agent setup"),
    el("p", {}, `Or publish watts to ${list.input_topic}:`), el("pre", {}, list.example), note("This page updates by itself.")));
}

// Drawn again only if it differs, and never under someone's typing.
function redraw(draw, content, isAsked) {
  const main = byId("view"), focused = main.contains(document.activeElement) ? document.activeElement : null;
  const next = JSON.stringify([location.hash, content]);
  if (next === drawn || (!isAsked && focused?.closest("form"))) return;
  drawn = next;
  main.style.minHeight = `${main.offsetHeight}px`;
  main.replaceChildren();
  draw(main, content);
  main.style.minHeight = "";
  if (focused?.dataset.key) [...main.querySelectorAll("[data-key]")].find((each) => each.dataset.key === focused.dataset.key)?.focus({ preventScroll: true });
}

async function refresh(isAsked = false) {
  clearTimeout(timer);
  const mine = ++turn;
  place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const view = Object.hasOwn(VIEWS, place.view) ? VIEWS[place.view] : VIEWS.now;
  let everyMs = 2000;
  try {
    const list = await ask("", { find: byId("search").value });
    if (mine !== turn) return;
    place.meter ??= (list.meters.find((each) => each.state === "live") ?? list.meters[0])?.name;
    drawFrame(list, view);
    say([...list.problems, ...list.advice]);
    if (place.meter) {
      const about = await ask(own());
      if (mine !== turn) return;
      meter = about;
      const content = await view.load();
      if (mine !== turn) return;
      redraw(view.draw, content, isAsked);
      everyMs = view.everyMs;
    } else redraw(drawEmpty, list, isAsked);
    document.body.classList.remove("stale");
  } catch (error) {
    if (mine !== turn) return;
    say([error.isAnswer ? capital(error.message) : "The agent does not answer."]);
    document.body.classList.add("stale");
    if (!error.isAnswer && !(error instanceof TypeError && /fetch|load/i.test(error.message))) reportError(error);
  }
  timer = setTimeout(() => (document.hidden ? document.addEventListener("visibilitychange", () => refresh(), { once: true }) : refresh()), everyMs);
}

if (location.search) history.replaceState(null, "", location.pathname + location.hash);
byId("meters").onchange = (event) => { location.hash = href({ meter: event.target.value, view: VIEWS[place.view]?.tab ?? place.view }); };
byId("search").oninput = () => refresh();
window.onhashchange = () => refresh(true);
matchMedia("(prefers-color-scheme: dark)").onchange = () => { drawn = ""; refresh(); };
refresh();
