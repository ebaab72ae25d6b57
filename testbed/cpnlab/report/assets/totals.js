// What a whole run adds up to: the distribution of its delays, and the use of its links.

const LOG_AXIS_RATIO = 30; // of the longest delay to the shortest
const TIP_PERCENTS = [50, 95, 99, 100];

function drawDelays(parent, tracks) {
  const timed = tracks.filter((track) => track.quantiles.length);
  parent.replaceChildren(timed.length ? "" : "No UDP packet arrived.");
  if (!timed.length) return;
  const delays = timed.flatMap((track) => track.quantiles.map(([delay]) => delay));
  const [least, most] = extent(delays);
  const chart = new Chart(parent, 260, { bottom: 42, right: 20 });
  chart.title("Packets within this delay (%)");
  chart.yAxis(linearAxis(0, 100, 4, true));
  chart.xAxis(valueAxis(delays, 6, least > 0 && most > LOG_AXIS_RATIO * least), "", true);
  chart.caption("Delay (ms)");
  for (const { quantiles, colour } of timed) {
    const [xs, ys] = [0, 1].map((axis) => quantiles.map((point) => point[axis]));
    chart.line(xs, ys, { stroke: colour, ...crowding(timed) });
  }
  const lines = timed.slice(0, MAX_TIP_FLOWS).map(({ label, quantiles }) => {
    const named = quantiles.filter(([, percent]) => TIP_PERCENTS.includes(percent));
    return `${label}: ${named.map(([delay]) => figure(delay)).join(", ")}`;
  });
  withTip(chart.element, () => ["Median, 95%, 99% and the most, in ms", ...lines].join("\n"));
}

// Where no link has a capacity, the bars compare loads.
function listLinks(parent, caption, links) {
  const limited = links.some((way) => way.utilisation_percent != null);
  const most = extent(links.map((way) => way.mbps))[1] || 1;
  caption.textContent = `Means over the run, against ${limited ? "capacity" : "the busiest"}`;
  const rows = links.map(({ label, mbps, background_mbps: others, utilisation_percent: percent }) => {
    const width = Math.min(100, limited ? (percent ?? 0) : (100 * mbps) / most);
    const bar = limited && percent == null ? "no limit" : html("u", { style: `--width: ${width}%` });
    return html("div", {}, html("b", {}, label), html("span", {}, bar),
      html("data", {}, percent == null ? "" : `${percent.toFixed(1)}%`),
      html("small", {}, `${mbps.toFixed(2)} Mbit/s${others ? `, and ${others.toFixed(2)} of others` : ""}`));
  });
  parent.replaceChildren(...(rows.length ? rows : ["This was not recorded."]));
}
