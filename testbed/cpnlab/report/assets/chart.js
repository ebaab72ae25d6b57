// Axes and lines, for the charts over time and for a document's curves.

const extent = (values) =>
  values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);

// `rounded` widens the axis to its outer ticks.
function linearAxis(low, high, count, rounded) {
  if (!(high > low)) [low, high] = Number.isFinite(low) ? [low, low + 1] : [0, 1];
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = power * [1, 2, 2.5, 5, 10].find((each) => each * power >= (high - low) / count);
  if (rounded) [low, high] = [Math.floor(low / step) * step, Math.ceil(high / step - 1e-9) * step];
  const ticks = [];
  for (let i = Math.ceil(low / step - 1e-9); i <= high / step + 1e-9; i++) ticks.push(i * step + 0);
  return { ticks, share: (value) => (value - low) / (high - low) };
}

function logAxis(values) {
  const positive = values.filter((value) => value > 0).map(Math.log10);
  const [least, most] = positive.length ? extent(positive) : [0, 1];
  const low = Math.floor(least);
  const decades = Math.max(1, Math.ceil(most) - low);
  return {
    ticks: Array.from({ length: decades + 1 }, (_, i) => 10 ** (low + i)),
    share: (value) => (value > 0 ? Math.max(0, (Math.log10(value) - low) / decades) : 0),
  };
}

function valueAxis(values, count, log = false) {
  const [low, high] = extent([0, ...values]);
  return log ? logAxis(values) : linearAxis(low, high, count, true);
}

const crowding = (lines) => (lines.length > 10 ? { opacity: 0.55, style: "stroke-width: 1" } : {});

class Chart {
  constructor(parent, height, { left = 46, right = 12, top = 26, bottom = 22 } = {}) {
    this.element = parent.appendChild(svg("svg", { class: "chart", height, role: "img" }));
    this.width = this.element.getBoundingClientRect().width;
    Object.assign(this, { left, top, right: this.width - right, bottom: height - bottom });
  }

  add(tag, attributes, ...children) {
    return this.element.appendChild(svg(tag, attributes, ...children));
  }

  title(text) {
    this.element.setAttribute("aria-label", text);
    this.add("text", { class: "title", x: 0, y: 12 }, text);
  }

  xAxis(axis, unit = "", rules = false) {
    this.x = (value) => this.left + axis.share(value) * (this.right - this.left);
    for (const tick of axis.ticks) {
      const x = this.x(tick);
      const y1 = rules ? this.top : this.bottom;
      this.add("line", { class: "rule", x1: x, x2: x, y1, y2: this.bottom + 4 });
      this.add("text", { x, y: this.bottom + 16, "text-anchor": "middle" }, figure(tick) + unit);
    }
  }

  yAxis(axis) {
    this.y = (value) => this.bottom - axis.share(value) * (this.bottom - this.top);
    for (const tick of axis.ticks) {
      const y = this.y(tick);
      this.add("line", { class: "rule", x1: this.left, x2: this.right, y1: y, y2: y });
      this.add("text", { x: this.left - 6, y: y + 4, "text-anchor": "end" }, figure(tick));
    }
  }

  caption(text) {
    const x = (this.left + this.right) / 2;
    this.add("text", { x, y: this.bottom + 34, "text-anchor": "middle" }, text);
  }

  upright(x, kind) {
    return this.add("line", { class: kind, x1: x, x2: x, y1: this.top, y2: this.bottom });
  }

  // A null leaves a gap, and a point alone between gaps shows as a dot.
  line(xs, ys, attributes) {
    const steps = xs.map((x, i) => {
      if (ys[i] == null) return "";
      const point = `${this.x(x).toFixed(1)} ${this.y(ys[i]).toFixed(1)}`;
      return ys[i - 1] == null ? `M${point}h0` : `L${point}`;
    });
    this.add("path", { class: "line", d: steps.join(""), ...attributes });
  }

  // How far along the x axis the pointer is, from 0 to 1.
  shareAt(event) {
    const x = event.clientX - this.element.getBoundingClientRect().left;
    return Math.min(1, Math.max(0, (x - this.left) / (this.right - this.left)));
  }
}
