// The network at one moment: its links' states and the paths in use, with zoom and pan.

const MARGIN_PX = 56;
const BOW_PX = 36;
const MAX_NODES_NAMED = 80;
const MAX_LINKS_NAMED = 20;
const LINK_FIGURES = {
  delay_ms: "ms",
  jitter_ms: "ms of jitter",
  loss_percent: "% loss",
  rate_mbps: "Mbit/s",
  capacity_mbps: "Mbit/s",
  background_mbps: "Mbit/s of other traffic",
  loss_burst_ms: "ms bursts",
  dropout_ms: "ms dropouts",
  stall_ms: "ms stalls",
  wander_ms: "ms of wander",
};

class NetworkMap {
  constructor(element) {
    this.element = element;
    this.view = { zoom: 1, x: 0, y: 0 };
    element.onpointermove = (event) => {
      if (event.buttons === 1) this.pan(event.movementX, event.movementY);
    };
    element.ondblclick = (event) => this.zoom(2, event);
    // A plain wheel scrolls the page. A pinch arrives as a wheel with Ctrl.
    element.onwheel = (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoom(Math.exp(-Math.max(-30, Math.min(30, event.deltaY)) / 100), event);
    };
    withTip(element, ({ target }) => this.describe(target.dataset));
  }

  load(map) {
    if (map === this.map) return;
    this.map = map;
    this.links = map.ends.map((_, i) => svg("path", { "data-link": i }));
    this.nodes = map.points.map((_, i) => svg("circle", { "data-node": i }));
    [this.routeLayer, this.labelLayer] = [svg("g"), svg("g")];
    const [linkLayer, nodeLayer] = [svg("g"), svg("g")];
    this.links.forEach((link) => linkLayer.append(link));
    this.nodes.forEach((node) => nodeLayer.append(node));
    this.element.replaceChildren(linkLayer, this.routeLayer, nodeLayer, this.labelLayer);
    this.element.style.setProperty("--link-width", map.ends.length > 100 ? 0.8 : 1.6);
    this.moment = { routes: [], changes: [] };
    this.fit();
  }

  fit() {
    this.view = { zoom: 1, x: 0, y: 0 };
    this.place();
  }

  pan(x, y) {
    this.view.x += x;
    this.view.y += y;
    this.place();
  }

  zoom(factor, event) {
    const box = this.element.getBoundingClientRect();
    const x = event ? event.clientX - box.left - box.width / 2 : 0;
    const y = event ? event.clientY - box.top - box.height / 2 : 0;
    const zoom = Math.max(1, Math.min(64, this.view.zoom * factor));
    const grown = zoom / this.view.zoom;
    this.view = { zoom, x: x + (this.view.x - x) * grown, y: y + (this.view.y - y) * grown };
    this.place();
  }

  place() {
    const { points, ends, links } = this.map;
    const { width, height } = (this.box = this.element.getBoundingClientRect());
    const [wide, tall] = [0, 1].map((axis) => extent(points.map((point) => point[axis]))[1]);
    const fitted = Math.min((width - 2 * MARGIN_PX) / wide, (height - MARGIN_PX) / tall, 1e4);
    const scale = fitted * this.view.zoom;
    this.at = points.map(([x, y]) => [
      width / 2 + this.view.x + (x - wide / 2) * scale,
      height / 2 + this.view.y - (y - tall / 2) * scale,
    ]);
    this.radius = Math.max(2.5, Math.min(9, (36 * Math.sqrt(this.view.zoom / points.length))));
    this.nodes.forEach((node, i) => setAttributes(node, { cx: this.at[i][0], cy: this.at[i][1] }));
    this.middles = this.links.map((link, i) => {
      // Parallel links bow out to alternate sides.
      const number = links[i].number ?? 0;
      const [from, to] = extent(ends[i]).map((node) => this.at[node]);
      const step = Math.min(BOW_PX, Math.hypot(to[0] - from[0], to[1] - from[1]) / 10);
      const aside = sideways(from, to, step * Math.min(3, Math.ceil(number / 2)) * (number % 2 ? 1 : -1));
      const middle = (times) => aside.map((shift, axis) => (from[axis] + to[axis]) / 2 + times * shift);
      link.setAttribute("d", `M${from}Q${middle(2)} ${to}`);
      return middle(1);
    });
    this.show(this.moment);
  }

  // `moment` has the routes in use, and the changes so far.
  show(moment) {
    this.moment = moment;
    if (!this.nodes.length) return;
    this.applyChanges(moment.changes);
    const used = new Set(moment.routes.flatMap((route) => route.path));
    const ends = new Set(moment.routes.flatMap((route) => route.ends));
    this.nodes.forEach((node, i) => {
      const kind = this.stopped.has(i) ? "down" : ends.has(i) ? "end" : used.has(i) ? "used" : "";
      setAttributes(node, { class: `node ${kind}`, r: this.radius + (kind ? 1.5 : 0) });
    });
    this.drawRoutes(moment.routes);
    this.drawLabels(new Set([...ends, ...this.stopped, ...used]));
  }

  applyChanges(changes) {
    const { links, ends } = this.map;
    this.figures = links.map((link) => ({ ...link }));
    this.stopped = new Set();
    for (const change of changes) {
      for (const link of change.links) {
        Object.assign(this.figures[link], change.figures);
        if (change.state && change.node == null) this.figures[link].down = change.state === "down";
      }
      if (change.state === "down" && change.node != null) this.stopped.add(change.node);
      if (change.state === "up") this.stopped.delete(change.node);
    }
    this.figures.forEach((now, i) => {
      now.down ||= ends[i].some((node) => this.stopped.has(node));
      const changed = Object.keys(LINK_FIGURES).some((key) => (now[key] || 0) !== (links[i][key] || 0));
      this.links[i].setAttribute("class", `link ${now.down ? "down" : changed ? "changed" : ""}`);
    });
  }

  // Flows that share a link run side by side on it.
  drawRoutes(routes) {
    const width = routes.length > 12 ? 2 : 4;
    const hops = (path) => path.slice(1).map((node, i) => [path[i], node]);
    const lanes = new Map();
    for (const route of routes) {
      for (const hop of hops(route.path)) {
        const key = extent(hop).join();
        lanes.set(key, [...(lanes.get(key) ?? []), route]);
      }
    }
    const drawn = routes.filter((route) => route.path.length).map((route) => {
      const corners = hops(route.path).flatMap((hop) => {
        const sharing = lanes.get(extent(hop).join());
        const lane = sharing.indexOf(route) - (sharing.length - 1) / 2;
        const offset = lane * Math.min(width + 0.5, 16 / sharing.length);
        const [x, y] = sideways(...extent(hop).map((node) => this.at[node]), offset);
        return hop.map((node) => [this.at[node][0] + x, this.at[node][1] + y]);
      });
      const d = `M${corners.join("L")}`;
      return svg("g", {},
        svg("path", { class: "route", d, stroke: route.colour, "stroke-width": width }),
        svg("path", { class: "packets", d, "stroke-width": width / 2 }));
    });
    this.routeLayer.replaceChildren(...drawn);
  }

  // Label the nodes that matter first, then any other that has room, then the links.
  drawLabels(important) {
    const { names, label_angles, ends } = this.map;
    const visible = [...this.at.keys()].filter((node) => isInside([...this.at[node], 0, 0], this.box));
    const others = visible.length <= MAX_NODES_NAMED ? visible : [];
    const nodes = [...new Set([...important, ...others])];
    const taken = nodes.map((node) => [this.at[node][0] - 4, this.at[node][1] - 4, 8, 8]);
    const labels = [];
    const label = (text, kind, [x, y], gap, angle) => {
      const [w, h] = [labelWidth(text), 12];
      const spot = sidesFacing(angle)
        .map(([right, up]) => {
          const reach = gap / Math.hypot(right, up);
          return [x - w / 2 + right * (reach + w / 2), y - h / 2 - up * (reach + h / 2), w, h];
        })
        .find((box) => isInside(box, this.box) && !taken.some((other) => overlaps(box, other)));
      if (!spot) return;
      taken.push(spot);
      labels.push(svg("text", { x: spot[0] + w / 2, y: spot[1] + 10, class: kind }, text));
    };
    for (const node of nodes) {
      const kind = important.has(node) ? "name used" : "name";
      label(shorten(names[node], 24), kind, this.at[node], this.radius + 4, label_angles[node]);
    }
    for (const [link, pair] of ends.length <= MAX_LINKS_NAMED ? ends.entries() : []) {
      const [[x1, y1], [x2, y2]] = pair.map((node) => this.at[node]);
      const { down, delay_ms = 0, loss_percent } = this.figures[link];
      const text = `${figure(delay_ms > 1 ? delay_ms.toFixed(1) : delay_ms)} ms${loss_percent ? `, ${figure(loss_percent)}% loss` : ""}`;
      const across = Math.atan2(y1 - y2, x2 - x1) + (x2 < x1 ? -1 : 1) * (Math.PI / 2);
      if (Math.hypot(x2 - x1, y2 - y1) < 70) continue;
      label(down ? "down" : text, "figure", this.middles[link], 6, across);
    }
    this.labelLayer.replaceChildren(...labels);
  }

  describe({ node, link }) {
    const { names, ends } = this.map;
    if (node) return names[node] + (this.stopped.has(Number(node)) ? "\ndown" : "");
    if (!link) return "";
    const now = this.figures[link];
    const figures = Object.entries(LINK_FIGURES)
      .filter(([key]) => now[key] || key === "delay_ms")
      .map(([key, unit]) => `${figure(now[key] ?? 0)} ${unit}`);
    return `${ends[link].map((end) => names[end]).join(" – ")}\n${now.down ? "down" : figures.join(", ")}`;
  }
}

function sideways([x1, y1], [x2, y2], distance) {
  const length = Math.hypot(x2 - x1, y2 - y1) || 1;
  return [((y1 - y2) * distance) / length, ((x2 - x1) * distance) / length];
}

// The eight sides of a point, as steps right and up, starting with those nearest the angle.
function sidesFacing(angle) {
  const nearness = ([right, up]) => Math.cos(Math.atan2(up, right) - angle);
  const sides = [[0, 1], [0, -1], [1, 0], [-1, 0], [1, 1], [-1, 1], [1, -1], [-1, -1]];
  return sides.sort((a, b) => nearness(b) - nearness(a));
}

const ruler = html("canvas").getContext("2d");
ruler.font = `600 11px ${getComputedStyle(document.body).fontFamily}`;
const labelWidth = (text) => ruler.measureText(text).width + 2;

const overlaps = ([x, y, w, h], [a, b, c, d]) => x < a + c && a < x + w && y < b + d && b < y + h;
const isInside = ([x, y, w, h], box) => x >= 0 && y >= 0 && x + w <= box.width && y + h <= box.height;
