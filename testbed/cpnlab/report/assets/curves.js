// A document's curves, as lines or as bars, with their confidence intervals.

const MAX_MARKED_POINTS = 40;

function curvePoints(curve) {
  return curve.series.map(([name, points], index) => ({
    name,
    colour: colourOf(index),
    points: points.map(([x, y]) => {
      const mean = typeof y === "object" ? (y?.mean ?? null) : y;
      const margin = y?.margin ?? 0;
      const where = typeof x === "number" ? `${curve.x_label} ${figure(x)}` : x;
      const interval = y?.margin == null ? "" : ` ± ${figure(margin)}`;
      const tip = `${curve.series.length > 1 ? name + "\n" : ""}${where}: ${figure(mean)}${interval}`;
      // An interval may reach below zero, where nothing that is measured here can.
      return { x, mean, low: Math.max(mean - margin, Math.min(0, mean)), high: mean + margin, tip };
    }),
  }));
}

function drawCurve(card, curve) {
  const series = curvePoints(curve);
  const known = series.flatMap((each) => each.points).filter((point) => point.mean != null);
  const values = known.flatMap((point) => [curve.log_y ? point.mean : point.low, point.high]);
  const draw = curve.bars.length ? drawBars : drawLines;
  card.replaceChildren(html("h2", {}, curve.title));
  draw(card, curve, series, valueAxis(values, 5, curve.log_y));
  if (series.length > 1) {
    const items = series.map((each) => html("li", {}, swatch(each.colour), each.name));
    card.append(html("ul", { class: "key" }, ...items));
  }
}

function drawLines(card, curve, series, axis) {
  const chart = new Chart(card, 280, { bottom: 42, right: 20 });
  const xs = series.flatMap((each) => each.points.map((point) => point.x));
  chart.title(curve.y_label);
  chart.yAxis(axis);
  chart.xAxis(curve.log_x ? logAxis(xs) : linearAxis(...extent(xs), 6, true));
  chart.caption(curve.x_label);
  for (const { points, colour } of series) {
    points.sort((a, b) => a.x - b.x);
    chart.line(points.map((p) => p.x), points.map((p) => p.mean), { stroke: colour });
    for (const point of points.filter((each) => each.mean != null)) {
      const [x, y1, y2] = [chart.x(point.x), chart.y(point.low), chart.y(point.high)];
      if (y1 !== y2) {
        chart.add("path", { d: `M${x - 3} ${y1}h6m-3 0V${y2}m-3 0h6`, stroke: colour, fill: "none" });
      }
      const fill = points.length > MAX_MARKED_POINTS ? "transparent" : colour;
      withTip(chart.add("circle", { cx: x, cy: chart.y(point.mean), r: 4, fill }), () => point.tip);
    }
  }
}

// Bars lie on their side, so that long names stay readable.
function drawBars(card, curve, series, axis) {
  const thickness = series.length > 1 ? 12 : 16;
  const pitch = thickness * series.length + 8;
  const labels = curve.bars.map((label) => shorten(label, 30));
  const left = 14 + 6.6 * extent(labels.map((label) => label.length))[1];
  const chart = new Chart(card, pitch * labels.length + 44, { left, right: 56, top: 2, bottom: 42 });
  chart.element.setAttribute("aria-label", curve.title);
  chart.xAxis(axis, "", true);
  chart.caption(curve.y_label);
  labels.forEach((label, row) => {
    const y = chart.top + pitch * (row + 0.5) + 4;
    chart.add("text", { x: left - 8, y, "text-anchor": "end" }, label);
  });
  series.forEach(({ points, colour }, index) => {
    for (const point of points) {
      const y = chart.top + pitch * curve.bars.indexOf(String(point.x)) + 4 + thickness * index;
      const [x, end] = extent([chart.x(0), chart.x(point.mean ?? 0)]);
      const [x1, x2, middle] = [chart.x(point.low), chart.x(point.high), y + (thickness - 1) / 2];
      const bar = { x, y, width: end - x, height: thickness - 1, rx: 2, fill: colour };
      withTip(chart.add("rect", bar), () => point.tip);
      if (x1 !== x2) chart.add("line", { class: "whisker", x1, x2, y1: middle, y2: middle });
      chart.add("text", { x: Math.max(x2, end) + 5, y: middle + 4 }, figure(point.mean));
    }
  });
}
