// Replays a run: one time drives the map, the charts' cursors and the lists.

const PLAY_SECONDS = 15; // at most, for a whole run
const MAX_LOG_LINES = 500;

const routeAt = (track, time) => track.routes.findLast(([at]) => at <= time)?.[1] ?? [];
const isRunning = (track, time) => track.start <= time && time <= track.stop;

function valueAt(track, key, time) {
  if (!isRunning(track, time)) return null;
  const distance = (i) => Math.abs(track.times[i] - time);
  const nearest = track.times.reduce((best, _, i) => (distance(i) < distance(best) ? i : best), 0);
  return track.series[key][nearest];
}

class Player {
  constructor() {
    this.map = new NetworkMap(byId("map"));
    this.chosen = null; // the time, once the reader has moved it
    this.alone = null;
    byId("time").oninput = (event) => this.seek(Number(event.target.value));
    byId("play").onclick = () => this.setPlaying(!this.playing);
    byId("zoom-in").onclick = () => this.map.zoom(1.6);
    byId("zoom-out").onclick = () => this.map.zoom(1 / 1.6);
    byId("zoom-fit").onclick = () => this.map.fit();
    this.tabs = report.runs.map((run) => html("button", { onclick: () => this.load(run) }, run.label));
    if (this.tabs.length > 1) byId("runs").append(...this.tabs);
    this.load(report.runs[0]);
  }

  load(run) {
    this.run = run;
    this.names = report.maps[run.map].names;
    run.tracks.forEach((track, index) => (track.colour = colourOf(index)));
    if (!run.tracks[this.alone]) this.alone = null;
    this.tabs.forEach((tab, i) => tab.setAttribute("aria-pressed", report.runs[i] === run));
    byId("time").max = run.seconds;
    byId("limits").textContent = run.notes.join(" ");
    byId("tiles").replaceChildren(...run.tiles.map(([value, name, unit]) =>
      html("div", {}, html("dt", {}, name), html("dd", {}, `${value} `, html("small", {}, unit)))));
    listLinks(byId("links"), byId("links-scale"), run.links);
    this.listFlows();
    this.redraw();
  }

  get time() {
    return Math.min(this.chosen ?? this.run.opening, this.run.seconds);
  }

  redraw() {
    this.tracks = this.alone == null ? this.run.tracks : [this.run.tracks[this.alone]];
    byId("charts").replaceChildren();
    this.charts = Object.keys(this.run.charts).map((key, row) => this.drawChart(key, row === 0));
    drawDelays(byId("delays"), this.tracks);
    this.map.load(report.maps[this.run.map]);
    this.map.place();
    this.listHappenings();
    this.shown = null;
    this.show();
  }

  drawChart(key, isTall) {
    const chart = new Chart(byId("charts"), isTall ? 190 : 135, { top: 28, right: 18 });
    const values = this.tracks.flatMap((track) => track.series[key]).filter((v) => v != null);
    chart.title(this.run.charts[key]);
    chart.yAxis(valueAxis(values, isTall ? 5 : 3));
    chart.xAxis(linearAxis(0, this.run.seconds, chart.width / 80, false), " s");
    for (const change of this.run.changes) chart.upright(chart.x(change.at), "event");
    for (const track of this.tracks) {
      chart.line(track.times, track.series[key], { stroke: track.colour, ...crowding(this.tracks) });
      const marks = track.switches.map((at) => `M${chart.x(at)} ${chart.top - 1}l-4 -7h8z`);
      chart.add("path", { class: "switches", d: marks.join(""), fill: track.colour });
    }
    chart.cursor = chart.upright(0, "cursor");
    const timeAt = (event) => chart.shareAt(event) * this.run.seconds;
    chart.element.onpointerdown = chart.element.onpointermove = (event) => {
      if (event.buttons === 1) this.seek(timeAt(event));
    };
    withTip(chart.element, (event) => this.describe(key, timeAt(event)));
    return chart;
  }

  describe(key, time) {
    const near = this.run.changes.filter(({ at }) => Math.abs(at - time) < this.run.seconds / 80);
    const values = this.tracks
      .map((track) => [valueAt(track, key, time), track.label])
      .sort(([a], [b]) => b - a)
      .map(([value, label]) => `${label}: ${figure(value)}`);
    const lines = [...near.map((change) => change.text), ...values].slice(0, MAX_TIP_FLOWS);
    return [`${this.run.charts[key]} at ${time.toFixed(2)} s`, ...lines].join("\n");
  }

  listFlows() {
    this.flowRows = this.run.tracks.map((track, index) => {
      const onclick = () => {
        this.alone = this.alone === index ? null : index;
        this.redraw();
      };
      const parts = [swatch(track.colour), html("b", {}, track.label), html("span"), html("time")];
      return html("button", { onclick }, ...parts);
    });
    byId("flows").replaceChildren(...(this.flowRows.length ? this.flowRows : ["There are no flows."]));
  }

  listHappenings() {
    const events = this.run.changes.map(({ at, text }) => [at, "var(--changed)", "event", text]);
    const routes = this.tracks.flatMap((track) =>
      track.routes.map(([at, path]) => [at, track.colour, track.label, this.pathText(path)]));
    const all = [...events, ...routes.slice(0, MAX_LOG_LINES)].sort(([a], [b]) => a - b);
    this.logRows = all.map(([at, colour, subject, text]) =>
      html("button", { onclick: () => this.seek(at), "data-at": at },
        html("time", {}, `${at.toFixed(2)} s`), swatch(colour), html("b", {}, subject), html("span", {}, text)));
    const left = routes.length - MAX_LOG_LINES;
    const more = left > 0 ? `${left} more route changes are not listed; choose one flow.` : "";
    byId("log").replaceChildren(...this.logRows, all.length ? more : "Nothing.");
  }

  pathText(path) {
    if (path.length < 3) return path.length ? "direct" : "no route";
    return `via ${path.slice(1, -1).map((node) => this.names[node]).join(" → ")}`;
  }

  seek(time) {
    this.chosen = time;
    this.show();
  }

  show() {
    const { time } = this;
    byId("time").value = time;
    byId("clock").value = `${time.toFixed(2)} s`;
    for (const chart of this.charts) {
      setAttributes(chart.cursor, { x1: chart.x(time), x2: chart.x(time) });
    }
    for (const row of this.logRows) row.classList.toggle("faded", row.dataset.at > time);
    this.run.tracks.forEach((track, index) => {
      const row = this.flowRows[index];
      const [key, unit] = track.is_tcp ? ["throughput_mbps", "Mbit/s"] : ["delay_ms", "ms"];
      const [path, value] = [...row.children].slice(2);
      path.textContent = isRunning(track, time) ? this.pathText(routeAt(track, time)) : "idle";
      value.textContent = `${figure(valueAt(track, key, time))} ${unit}`;
      row.classList.toggle("faded", !this.tracks.includes(track));
      row.setAttribute("aria-pressed", this.alone === index);
    });
    const changes = this.run.changes.filter((change) => change.at <= time);
    const routes = this.tracks
      .filter((track) => isRunning(track, time))
      .map((track) => ({ colour: track.colour, ends: track.ends, path: routeAt(track, time) }));
    const shown = JSON.stringify([routes, changes.length]);
    if (shown !== this.shown) this.map.show({ routes, changes });
    this.shown = shown;
  }

  setPlaying(playing) {
    this.playing = playing;
    byId("play").setAttribute("aria-label", playing ? "Pause" : "Play");
    byId("player").classList.toggle("playing", playing);
    cancelAnimationFrame(this.frame);
    if (!playing) return;
    if (this.chosen == null || this.time >= this.run.seconds) this.seek(0);
    let last = null;
    const step = (now) => {
      const speed = Math.max(1, this.run.seconds / PLAY_SECONDS);
      this.seek(this.time + (speed * (now - (last ?? now))) / 1000);
      last = now;
      if (this.time < this.run.seconds) this.frame = requestAnimationFrame(step);
      else this.setPlaying(false);
    };
    this.frame = requestAnimationFrame(step);
  }
}
