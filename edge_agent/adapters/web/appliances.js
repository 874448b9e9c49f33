"use strict";
// The list of appliances, one appliance, and teaching one.

const KINDS = ["fridge", "freezer", "kettle", "microwave", "dishwasher", "washer", "dryer", "oven", "shower", "water_heater", "heat_pump", "car_charger", "heater", "light", "other"];

const loadAppliances = () => ask(own("/appliances"));

function drawAppliances(main, all) {
  const row = (each) => el("li", {}, dot(each.id), link(labelOf(each.id, each), { view: "appliance", id: each.id }),
    el("span", { class: "note" }, each.running && meter.state !== "silent" && el("b", { class: "on" }, "running · "), `${amount(each.watts, "W")} · ${amount(each.runs)} ${each.runs === 1 ? "run" : "runs"}`),
    el("b", {}, amount(each.energy_kwh, "kWh")));
  const [shown, hidden] = [false, true].map((is) => all.filter((each) => each.hidden === is));
  main.append(el("div", { class: "row" }, note("The energy that each has used since it was found."), !meter.too_slow && link("Teach an appliance", { view: "teach" }, { class: "main" })),
    card(null, shown.length ? el("ul", { id: "appliances", class: "items" }, shown.map(row)) : note(meter.too_slow ? `${capital(meter.too_slow)}.` : "None yet. They appear as they are used.")));
  if (hidden.length) main.append(card("Hidden", el("ul", { class: "items" }, hidden.map(row))));
}

async function loadAppliance() {
  return { one: await ask(own(`/appliances/${encodeURIComponent(place.id)}`)), all: await loadAppliances() };
}

// A form whose change is sent to the agent.
function changeForm(id, button, toChange, ...fields) {
  const problem = el("p", { class: "alert", role: "alert" });
  const onsubmit = async (event) => {
    event.preventDefault();
    const change = toChange(new FormData(event.target));
    if (!change) return;
    try {
      const now = await ask(own(`/appliances/${id}`), {}, change);
      location.hash = href({ view: "appliance", id: now.id });
      refresh(true);
    } catch (error) {
      problem.textContent = error.isAnswer ? `${capital(error.message)}.` : "The agent does not answer.";
    }
  };
  return el("form", { class: "fields", onsubmit }, fields, el("button", { class: button === "Save" && "main", "data-key": button }, button), problem);
}

const nameField = (value, more = {}) => el("label", {}, "Name", el("input", { name: "name", value, maxlength: 100, autocomplete: "off", "data-key": "name", ...more }));
const selectField = (text, name, options, current) => el("label", {}, text, el("select", { name, "aria-label": text }, options.map(([value, words]) => el("option", { value, selected: value === current }, words))));

function drawOwnersWord(one, all) {
  const kinds = [["", "Let the agent decide"], ...[...new Set([...KINDS, one.kind ?? "other"])].map((kind) => [kind, labelOf("", { kind })])];
  const others = all.filter((each) => each.id !== one.id).map((each) => [each.id, `${labelOf(each.id, each)}, ${amount(each.watts, "W")}`]);
  const named = (form) => ({ name: form.get("name").trim() || null, ...(form.get("kind") === (one.kind ?? "") ? {} : { kind: form.get("kind") || null }) });
  return card("Edit appliance",
    changeForm(one.id, "Save", named, nameField(one.name), selectField("Kind", "kind", kinds, one.kind ?? "")),
    others.length > 0 && changeForm(one.id, "Merge", (form) => confirm("Merge these two? It cannot be undone.") && { merge_into: form.get("into") }, selectField("It is the same as", "into", others)),
    changeForm(one.id, one.hidden ? "Show it again" : "Hide it", () => ({ hidden: !one.hidden })));
}

function drawAppliance(main, { one, all }) {
  const sum = (key) => one.days.reduce((total, day) => total + day[key], 0), hasPrice = one.days[0]?.cost != null, days = `in ${one.days.length} ${one.days.length === 1 ? "day" : "days"}`;
  main.append(el("div", {}, el("h2", { id: "appliance", class: "large" }, dot(one.id), labelOf(one.id, one)),
    note([one.running && `Running since ${when(seconds(one.since))}`, `${amount(one.runs)} ${one.runs === 1 ? "run" : "runs"}`, `id ${one.id}`, one.hidden && "hidden"].filter(Boolean).join(" · "))),
  el("div", { class: "figures wide" }, figure("Power", amount(one.watts, "W")), figure("A usual run", one.usual_s ? duration(one.usual_s) : "–"),
    figure(`Used ${days}`, amount(sum("kwh"), "kWh")), hasPrice && figure(`Cost ${days}`, money(sum("cost")))));
  const columns = main.appendChild(el("div", { class: "columns" })), [left, right] = [0, 1].map(() => columns.appendChild(el("div")));
  const bars = (title, unit, names, values) => barChart(left.appendChild(card(title)), { label: title, height: 170, unit }, names, [{ colour: colourOf(one.id), values }]);
  const runs = one.latest_runs.map((run) => [when(seconds(run.time)), duration(seconds(run.end_time) - seconds(run.time)), amount(run.energy_wh, "Wh"), hasPrice && money(run.cost)]);
  right.append(drawOwnersWord(one, all), card("Latest runs", runs.length ? el("div", { class: "scroll", tabindex: 0 }, table(["Start", "Length", "Energy", hasPrice && "Cost"], runs)) : note("None yet.")));
  if (one.shape_w.length && one.usual_s) bars("Its usual shape", "W", one.shape_w.map((_, k) => duration(one.usual_s * (k + 1) / one.shape_w.length)), one.shape_w);
  if (one.days.length) bars("By day", "kWh", one.days.map((day) => onDate(day.date, { day: "numeric", month: "short" })), one.days.map((day) => day.kwh));
}

// The lesson is the largest new `on`, and then the `off` that ends it.
let lesson = null;
addEventListener("hashchange", () => { lesson = null; });

async function loadTeach() {
  const events = (await ask(own("/messages"), { count: 60 })).filter((each) => each.type === "appliance_event").reverse();
  lesson ??= { known: new Set(events.map((each) => each.id)) };
  for (const event of events.filter((each) => !lesson.known.has(each.id) && !lesson.off)) {
    lesson.known.add(event.id);
    const { on } = lesson;
    if (event.direction === "on" && event.delta_w > (on?.delta_w ?? 0)) lesson.on = event;
    else if (on && (event.on_id === on.id || (!event.on_id && Math.abs(event.delta_w / on.delta_w + 1) < 0.2))) lesson.off = event;
  }
  return { on: lesson.on, off: lesson.off, state: meter.state };
}

function drawTeach(main, { on, off, state }) {
  const wait = `It can take ${duration(Math.max(5, 4 * (meter.cadence_s ?? 1)))} to show.`;
  const step = off ? [el("p", {}, `Found it: ${amount(on.delta_w, "W")}. What is it called?`), changeForm(off.appliance, "Save", (form) => ({ name: form.get("name") }), nameField(off.appliance_name, { required: true }))]
    : on ? [el("p", { class: "large" }, "Now switch it off."), note(`Something of ${amount(on.delta_w, "W")} came on. ${wait}`)]
      : [el("p", { class: "large" }, "Switch it on now."), note(`Leave other things as they are. ${wait}`)];
  main.append(card("Teach an appliance", state !== "live" && el("p", { class: "alert" }, "This meter is not live, so it cannot see that."), el("div", { "aria-live": "polite" }, step),
    on && el("p", {}, el("button", { "data-key": "again", onclick: () => { lesson = null; refresh(true); } }, "Start again"))));
  main.querySelector("input")?.focus();
}
