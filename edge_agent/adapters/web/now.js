"use strict";
// What is happening now.

async function loadNow() {
  const seconds = Math.min(Math.max(600 * (meter.cadence_s ?? 1), 120), DAY);
  return { meter: { ...meter, silent_s: meter.state === "silent" ? duration(meter.silent_s) : 0 }, curve: await ask(own("/timeline"), { seconds }) };
}

function drawHeadline(main) {
  const { state, watts, flows_w: flows } = meter, at = meter.time && when(seconds(meter.time));
  const words = { live: "Using now", silent: `Silent for ${duration(meter.silent_s)}`, replayed: `A recording, which ends on ${onDate(meter.date, { dateStyle: "long" })}` }[state];
  const parts = state === "live" && flows ? [
    flows.solar > 0 && `Solar ${amount(flows.solar, "W")}`,
    flows.battery !== 0 && `Battery ${flows.battery > 0 ? "giving" : "charging"} ${amount(Math.abs(flows.battery), "W")}`,
    flows.export > 0 ? `Exporting ${amount(flows.export, "W")}` : `From the grid ${amount(flows.import, "W")}`,
  ].filter(Boolean) : [];
  main.append(el("section", { class: `card headline ${state}` },
    el("span", { class: `state ${state}` }, state === "live" && watts < 0 ? "Exporting now" : words),
    el("b", { id: "latest" }, state === "silent" || watts === null ? "– W" : amount(Math.abs(watts), "W")),
    state === "silent" && watts !== null && note(`The last reading was ${amount(watts, "W")}, at ${at}.`),
    parts.length > 0 && el("div", { class: "flows" }, parts.map((text) => el("span", {}, text)))));
}

function drawNow(main, { curve }) {
  drawHeadline(main);
  for (const alert of meter.alerts) {
    main.append(el("section", { class: "card warn" }, el("b", {}, capital(alert.summary)), note(`Started ${when(seconds(alert.time))}, detected ${when(seconds(alert.detected_at))}.`)));
  }
  const isSilent = meter.state === "silent", today = meter.today_kwh;
  const running = meter.running.map((each) => el("li", {}, dot(each.id), link(labelOf(each.id, each), { view: "appliance", id: each.id }),
    el("span", { class: "note" }, `since ${when(seconds(each.since))}`), el("b", {}, amount(each.watts, "W"))));
  const columns = main.appendChild(el("div", { class: "columns" }));
  columns.append(card("Running", isSilent ? note("Unknown while the meter is silent.") : running.length ? el("ul", { id: "running", class: "items" }, running)
    : note(meter.too_slow ? `${capital(meter.too_slow)}.` : "No known appliance is running.")));
  const day = meter.state === "live" ? "today" : "that day";
  columns.append(el("div", { class: "figures" },
    figure(`Used ${day}`, today ? amount(today.use, "kWh") : "–"),
    figure("Always on", meter.always_on_w === null ? "–" : amount(meter.always_on_w, "W")),
    today?.solar > 0 && figure(`Solar ${day}`, amount(today.solar, "kWh")),
    today?.export > 0 && figure(`Exported ${day}`, amount(today.export, "kWh"))));
  if (curve.times.length > 1) drawCurve(main.appendChild(card("Lately")), { ...curve, start: Math.max(curve.start, curve.times[0]) }, { height: 220 });
  meter.harmonics_a.forEach((amperes, phase) => barChart(main.appendChild(card(`Harmonics of the current${meter.harmonics_a.length > 1 ? `, phase ${phase + 1}` : ""}`)),
    { label: "Harmonics", height: 140, unit: "A" }, amperes.map((_, k) => String(2 * k + 1)), [{ colour: "var(--power)", values: amperes }]));
}
