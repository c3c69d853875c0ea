// The two plots. Plotly reads markup in labels, so no user's name is given to it: colour tells.
"use strict";

const COLOURS = ["#56b4e9", "#f0a830", "#3ecf8e", "#e58fc0", "#f0e442", "#b39dff", "#ff8a65", "#c9d4de"];
const SHOWN_S = 60;
const PLOT_CONFIG = { displayModeBar: false, responsive: true, showTips: false };

const colourOf = (user) => COLOURS[user % COLOURS.length];

function axis(title, more) {
  return { title: { text: title, standoff: 4 }, gridcolor: "#2c3844", zeroline: false, ticklabelstandoff: 3, fixedrange: true, ...more };
}

function layout(more) {
  return {
    paper_bgcolor: "transparent", plot_bgcolor: "transparent", showlegend: false,
    font: { color: "#9aa8b6", family: "system-ui, sans-serif", size: 12 },
    margin: { l: 56, r: 10, t: 6, b: 38 }, ...more,
  };
}

function curve(user, x, y, line, more) {
  return { x, y, mode: "lines", line: { color: colourOf(user), width: 2, ...line }, hoverinfo: "x+y", ...more };
}

// At least 10 dB, in steps of 5, so that noise neither fills the plot nor shakes its axis.
function levelRange(levels) {
  const known = levels.filter((level) => level !== null);
  if (!known.length) return [-60, -20];
  const top = 5 * Math.ceil((known.reduce((a, b) => Math.max(a, b)) + 1) / 5);
  const bottom = 5 * Math.floor((known.reduce((a, b) => Math.min(a, b)) - 1) / 5);
  return [Math.max(Math.min(bottom, top - 10), top - 80), top];
}

class Trail {
  points = []; // each with its time, and the users' levels and phases

  get lastTime() {
    return this.points.at(-1)?.time ?? -1;
  }

  add(history, state) {
    history.time_s.forEach((time, index) => {
      // A point with no values breaks the lines where there were no readings.
      if (time - this.lastTime > (state.stale_after_s ?? 1)) this.points.push({ time, levels: [], phases: [] });
      this.points.push({
        time,
        levels: history.users.map((user) => user.level_db[index]),
        phases: history.users.map((user) => user.phase_deg?.[index]),
      });
    });
    this.points = this.points.filter((point, index, all) => point.time > state.time_s - SHOWN_S || index === all.length - 1);
  }

  draw(element, state, unit) {
    const times = this.points.map((point) => point.time - state.time_s);
    const phased = state.bench.has_phase;
    const levels = state.users.flatMap((user, k) => [
      curve(k, times, this.points.map((point) => point.levels[k] ?? null)),
      curve(k, [-SHOWN_S, 0], [user.reference_level_db, user.reference_level_db], { width: 1, dash: "dot" }),
    ]);
    const phases = (phased ? state.users : []).map((_, k) =>
      curve(k, ...brokenAtWraps(times, this.points.map((point) => point.phases[k] ?? null)), { width: 1 }, { yaxis: "y2", opacity: 0.7 }));
    Plotly.react(element, [...levels, ...phases], layout({
      xaxis: axis("time, s", { range: [Math.min(times[0] ?? 0, -10), 0], anchor: phased ? "y2" : "y" }),
      yaxis: axis(unit, { domain: [phased ? 0.3 : 0, 1], range: levelRange(levels.flatMap((each) => each.y)) }),
      ...(phased && { yaxis2: axis("phase, °", { domain: [0, 0.23], range: [-185, 185], dtick: 180 }) }),
    }), { ...PLOT_CONFIG, staticPlot: true });
  }
}

function brokenAtWraps(times, phases) {
  const x = [], y = [];
  phases.forEach((phase, index) => {
    if (Math.abs(phase - phases[index - 1]) > 180) x.push(times[index]), y.push(null);
    x.push(times[index]), y.push(phase);
  });
  return [x, y];
}

function drawSweep(element, state, unit) {
  const curves = (sweep, line) => (sweep?.users ?? []).map((user, k) =>
    curve(k, sweep.azimuths_deg, user.level_db, line, { mode: user.level_db.length > 12 ? "lines" : "lines+markers" }));
  const traces = [...curves(state.reference_sweep, { width: 1, dash: "dot" }), ...curves(state.sweep)];
  const azimuth = state.aim?.azimuth_deg ?? null;
  const angles = [...(traces.length ? traces.flatMap((each) => each.x) : [-60, 60]), azimuth ?? 0];
  const [bottom, top] = levelRange(traces.flatMap((each) => each.y));
  const aim = { type: "line", x0: azimuth, x1: azimuth, yref: "paper", y0: 0, y1: 1, line: { color: "#e8edf2", width: 1.5, dash: "dash" } };
  const hint = { text: "Sweep to see where each user is", xref: "paper", yref: "paper", x: 0.5, y: 0.5, showarrow: false };
  return Plotly.react(element, traces, layout({
    xaxis: axis("the beam's azimuth, °", { range: [Math.min(...angles) - 1, Math.max(...angles) + 1] }),
    yaxis: axis(unit, { range: [Math.max(bottom, top - 45), top], showticklabels: traces.length > 0 }),
    shapes: azimuth === null ? [] : [aim],
    annotations: traces.length ? [] : [hint],
  }), PLOT_CONFIG);
}
