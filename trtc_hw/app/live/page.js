// The page shows GET /api/state and posts orders (docs/live.md). Names go in as text, never markup.
"use strict";

const STATE_MS = 120, PLOT_MS = 400;
const SILENT_MS = 2000; // With no answer for this long, nothing on the page is known to be true.
const STATE_COLOURS = ["#2b3947", "#8fd3ff", "#f0a830", "#e58fc0"];

const $ = (id) => document.getElementById(id);
const signed = (value, digits) => value.toFixed(digits).replace(/^-(0\.?0*)$/, "$1").replace("-", "−");
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const unitOf = (state) => (state.level_kind === "relative" ? "dB-Hz" : "dB");

let state = null;
let askedAt = -Infinity; // when the request for `state` was sent
let linkFault = "";
let orders = Promise.resolve(), stops = 0;
const trail = new Trail();

async function request(path, options) {
  const headers = { Authorization: `Bearer ${document.body.dataset.token}`, "Content-Type": "application/json" };
  const response = await fetch(`api/${path}`, { headers, ...options });
  const reply = await response.json();
  if (!response.ok) throw Object.assign(new Error(reply.error), { status: response.status });
  return reply;
}

async function post(name, body) {
  try {
    setText($("refusal"), "");
    await request(name, { method: "POST", body: JSON.stringify(body) });
  } catch (error) {
    // A fault has the alarm, and an order that a stop cut short needs no word.
    const told = error.status === 503 || (error.status === 409 && /stopped/.test(error.message));
    if (!told) setText($("refusal"), error.status ? error.message : `The request to ${name} got no answer.`);
  }
  $("refusal").hidden = !$("refusal").textContent;
}

// One at a time, since a browser has few connections, and Stop must find one free.
function order(name, body = {}) {
  const stopsThen = stops;
  orders = orders.then(() => stops === stopsThen && post(name, body));
}

function stop() {
  stops += 1;
  post("stop", {});
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function made(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

function stateColour(value, count) {
  return count <= STATE_COLOURS.length ? STATE_COLOURS[value] : `hsl(${(360 * value) / count} 60% 60%)`;
}

// What depends on the bench file alone is built once.

function build({ bench, users }) {
  users.forEach(({ name }, index) => {
    const card = $("user").content.firstElementChild.cloneNode(true);
    card.style.setProperty("--colour", colourOf(index));
    card.querySelector(".name").textContent = name;
    card.querySelector(".beam").onclick = () => beam(name);
    card.querySelector(".null").onclick = () => toggleNull(name);
    card.querySelector(".follow").onclick = () => order("follow", { user: state.following === name ? null : name });
    $("users").append(card);
  });
  for (let row = 0; row < bench.rows; row += bench.tile_rows) {
    for (let column = 0; column < bench.columns; column += bench.tile_columns) {
      const cell = made("button", { title: `row ${row}, column ${column}`, onclick: () => order("cell", { row, column }) });
      Object.assign(cell.dataset, { row, column });
      $("cells").append(cell);
    }
  }
  $("cells").style.gridTemplateColumns = `repeat(${Math.ceil(bench.columns / bench.tile_columns)}, 1fr)`;
  $("cells").style.aspectRatio = Math.min(bench.columns / bench.rows, 8);
  for (let value = 0; value < Math.min(bench.state_count, 8); value++) {
    const swatch = made("span", { textContent: value, title: `state ${value}` });
    Object.assign(swatch.style, { background: stateColour(value, bench.state_count), color: value ? "#000" : "" });
    $("key").append(swatch);
  }
  for (const pattern of bench.presets) {
    $("presets").append(made("button", { textContent: pattern, onclick: () => order("hold", { pattern }) }));
  }
  if (bench.state_count === 2) {
    const inverse = () => state.states && order("hold", { pattern: `0b${state.states.flat().map((bit) => 1 - bit).join("")}` });
    $("presets").append(made("button", { textContent: "inverse", onclick: inverse }));
  }
}

function beam(name) {
  if (state.calibration) order("steer", { users: [name], nulls: (state.aim?.nulls ?? []).filter((other) => other !== name) });
  else order("sweep", { ...fan(), user: name });
}

function toggleNull(name) {
  const aim = state.aim ?? { users: [], nulls: [] };
  const nulls = aim.nulls.includes(name) ? aim.nulls.filter((other) => other !== name) : [...aim.nulls, name];
  order("steer", { ...aim, users: aim.users.filter((other) => other !== name), nulls });
}

function fan() {
  return { azimuths_deg: $("fan").value, elevation_deg: Number($("elevation").value) };
}

// Showing the state.

function show() {
  const silentMs = performance.now() - askedAt;
  const connected = silentMs < SILENT_MS;
  if (!state) return setText($("status"), linkFault || "Connecting");
  const live = connected && state.live && state.age_s + silentMs / 1000 < state.stale_after_s + STATE_MS / 500;
  const [status, tone] = statusOf(connected, live);
  setText($("status"), status);
  $("status").className = tone;
  document.body.classList.toggle("stale", !live);
  document.body.classList.toggle("silent", !connected);
  $("simulated").hidden = !state.simulated;
  $("start").hidden = !connected || !["stopped", "fault"].includes(state.mode);
  setText($("start"), state.mode === "fault" ? "Reconnect" : "Start");
  $("thaw").hidden = state.users[0].reference_level_db === null;
  const usable = ["holding", "following", "searching"].includes(state.mode);
  for (const group of document.querySelectorAll(".needs-bench")) group.inert = !usable;

  const { bench } = state;
  const cells = state.calibration ? "calibrated" : "not calibrated";
  setText($("bench"), [bench.name, `${bench.rows} × ${bench.columns}`, `${bench.frequency_hz / 1e9} GHz`, cells].filter(Boolean).join(" · "));
  $("bench").title = [bench.controller, bench.receiver, state.calibration].filter(Boolean).join("\n");
  setText($("level-label"), state.level_label);
  state.users.forEach((user, index) => showUser($("users").children[index], user, live));
  showPanel(connected);
  showAlarm(connected);
  showLists();
}

function statusOf(connected, live) {
  const { mode, progress, aim } = state;
  if (!connected) return ["No connection", "bad"];
  if (mode === "fault") return ["Device fault", "bad"];
  if (mode === "starting") return ["Starting", ""];
  if (mode === "stopped") return [state.safety ? "Stopped" : "Stopping", ""];
  if (mode === "searching") return [`Searching for ${state.following ?? "the user"}`, ""];
  if (mode === "sweeping" || mode === "calibrating") {
    const count = progress?.total ? `: ${progress.done} of ${progress.total}` : "";
    return [`${mode === "sweeping" ? "Sweeping" : "Calibrating"}${count}`, ""];
  }
  if (!live) return [`No reading for ${Math.round(state.age_s ?? 0)} s`, "bad"];
  const angles = aim?.azimuth_deg == null ? "" : ` at ${signed(aim.azimuth_deg, 0)}°, ${signed(aim.elevation_deg, 0)}°`;
  if (mode === "following") return [`Following ${state.following}${angles}`, "good"];
  return [`Live${angles && `, beam${angles}`}${aim?.users.length ? `, beam on ${aim.users.join(", ")}` : ""}`, "good"];
}

function showUser(card, user, live) {
  const part = (name) => card.querySelector(`.${name}`);
  const frozen = live && user.reference_level_db !== null;
  const change = user.level_db - user.reference_level_db;
  const turn = ((user.phase_deg - user.reference_phase_deg + 540) % 360) - 180;
  const plus = (value, digits) => signed(value, digits).replace(/^(?=\d)/, "+");
  setText(part("level"), live ? signed(user.level_db, 1) : "—");
  setText(part("unit"), live ? unitOf(state) : "");
  setText(part("change"), frozen ? `Δ ${plus(change, 1)} dB` : "");
  const phased = live && user.phase_deg !== null;
  setText(part("phase"), phased ? `∠ ${signed(user.phase_deg, 0)}°${frozen ? ` (${plus(turn, 0)}°)` : ""}` : "");
  part("follow").ariaPressed = state.following === user.name;
  part("null").ariaPressed = state.aim?.nulls.includes(user.name) ?? false;
  part("null").disabled = !state.calibration;
  part("null").title = state.calibration ? "Add a null at this user" : "A null needs a calibration";
}

function showPanel(connected) {
  const pattern = (connected && state.pattern) || "";
  if ($("cells").dataset.pattern === pattern) return;
  $("cells").dataset.pattern = pattern;
  if (document.activeElement !== $("pattern")) $("pattern").value = pattern;
  for (const cell of $("cells").children) {
    const value = pattern ? state.states[cell.dataset.row][cell.dataset.column] : "";
    cell.dataset.state = value;
    cell.style.background = pattern && stateColour(value, state.bench.state_count);
  }
}

function showAlarm(connected) {
  const devices = state.safety ?? [];
  const lines = connected
    ? [state.fault, ...devices.map(({ safe, detail }) => `${safe ? "SAFE" : "NOT SAFE"}: ${detail}`)]
    : [linkFault || "trtc live does not answer.", "The bench may still be running. If need be, use Ctrl-C there, or trtc safe."];
  setText($("alarm"), lines.filter(Boolean).join("\n"));
  $("alarm").hidden = !$("alarm").textContent;
  $("alarm").className = !connected || state.fault || devices.some(({ safe }) => !safe) ? "bad" : "";
}

function showLists() {
  for (const { name, pattern, file } of state.saved.slice($("saved").children.length)) {
    $("saved").append(made("button", { textContent: name, title: file, onclick: () => order("hold", { pattern }) }));
  }
  const saved = state.saved.slice(-1).map(({ file }) => `The last saved pattern is in ${file}`);
  const lines = [...state.findings, ...saved];
  if ($("findings").textContent !== lines.join("")) {
    $("findings").replaceChildren(...lines.map((line) => made("li", { textContent: line })));
  }
  const peak = ({ name, best_deg, beamwidth_deg }) =>
    `${name}: ${signed(best_deg, 1)}°${beamwidth_deg === null ? "" : `, ${beamwidth_deg.toFixed(1)}° wide`}`;
  setText($("peaks"), (state.sweep?.users ?? []).map(peak).join(" · "));
}

// Each loop waits for its last answer, so a slow computer or network builds up no requests.

async function repeat(work, pauseMs) {
  for (;;) {
    await work().catch((error) => console.warn(error));
    await pause(pauseMs);
  }
}

async function pollState() {
  const sentAt = performance.now();
  try {
    const reply = await request("state", { signal: AbortSignal.timeout(5 * SILENT_MS) });
    if (!state) build(reply);
    [state, askedAt, linkFault] = [reply, sentAt, ""];
  } catch (error) {
    linkFault = error.status === 401 ? "trtc live has been started again: open its new link." : "";
  }
  show();
}

let drawnSweep = "";

async function pollPlots() {
  if (!state || !window.Plotly || document.hidden) return;
  trail.add(await request(`history?after_s=${trail.lastTime}`, { signal: AbortSignal.timeout(5 * SILENT_MS) }), state);
  const began = performance.now();
  trail.draw($("history-plot"), state, unitOf(state));
  // The browser may share a slow computer with the bench, so drawing gets a fifth of the time at most.
  await pause(Math.min(4 * (performance.now() - began) - PLOT_MS, 2000));
  const sweep = JSON.stringify([state.sweep, state.reference_sweep, state.aim?.azimuth_deg]);
  if (sweep === drawnSweep) return;
  await drawSweep($("sweep-plot"), state, unitOf(state));
  if (!drawnSweep) {
    const steerThere = ({ points }) => order("steer", { azimuth_deg: points[0].x, elevation_deg: state.sweep.elevation_deg });
    $("sweep-plot").on("plotly_click", steerThere);
    for (const id of ["history-plot", "sweep-plot"]) {
      new ResizeObserver(() => $(id).offsetParent && Plotly.Plots.resize($(id))).observe($(id));
    }
  }
  drawnSweep = sweep;
}

function onSubmit(id, body) {
  $(id).onsubmit = (event) => {
    event.preventDefault();
    order(id, body());
    document.activeElement.blur();
  };
}

onSubmit("hold", () => ({ pattern: $("pattern").value }));
onSubmit("save", () => ({ name: $("name").value.trim() || null }));
onSubmit("sweep", fan);
onSubmit("steer", () => ({ azimuth_deg: Number($("azimuth").value), elevation_deg: Number($("elevation").value) }));
$("calibrate").onclick = () => order("calibrate");
$("freeze").onclick = () => order("reference");
$("thaw").onclick = () => order("reference", { frozen: false });
$("start").onclick = () => order("start");
$("stop").onclick = stop;
$("refusal").onclick = () => ($("refusal").hidden = true);
$("wall").onclick = () => ($("wall").ariaPressed = document.body.classList.toggle("wall"));
document.addEventListener("keydown", (event) => event.key === "Escape" && !event.repeat && stop());
document.addEventListener("visibilitychange", show);
setInterval(show, 250); // so that a silent server is noticed
repeat(pollState, STATE_MS);
repeat(pollPlots, PLOT_MS);
