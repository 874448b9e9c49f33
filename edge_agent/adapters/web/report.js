// Draws a report's charts, and keeps them and the table on the same span of time.

const data = JSON.parse(document.getElementById("data").textContent);
const rows = [...document.querySelectorAll("#messages tbody tr")];
const charts = [];

function zoom(from = data.from, to = data.to) {
  for (const chart of charts) chart.setScale("x", { min: from, max: to });
  rows.forEach((row, index) => {
    const { time, kind } = data.messages[index];
    const isOutside = (time < from && from > data.from) || (time > to && to < data.to);
    row.hidden = isOutside || (kind === "hours" && to - from > 60 * DAY);
  });
}

data.messages.forEach((message, index) => { message.text = rows[index].lastChild.textContent; });
for (const [index, panel] of data.panels.entries()) {
  const times = panel.times.map((time) => time + data.from);
  const own = data.messages.filter((message) => message.meter === panel.meter && (!message.phase || message.phase === panel.phase))
    .filter((message) => !panel.kind || message.kind === panel.kind);
  const options = { ...panel.options, zone: "UTC", onZoom: zoom };
  charts.push(timeChart(document.getElementById(`panel-${index}`), options, times, panel.curves, own.concat(panel.marks)));
}
rows.forEach((row, index) => {
  row.onclick = () => {
    const { time, kind } = data.messages[index];
    const reach = { lasting: 7 * DAY, alert: 3 * DAY, cleared: 3 * DAY, hours: DAY, gap: DAY / 4 }[kind] ?? data.closest;
    zoom(Math.max(time - reach, data.from), Math.min(time + reach, data.to));
    window.scrollTo({ top: 0, behavior: "smooth" });
  };
});
zoom();
