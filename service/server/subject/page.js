// Draws the latest `SubjectScreen`. The clock runs on here, so cues change between volumes.

const SILENCE_MS = 3000; // the service speaks every second
const SETUP_MS = 4000;
const LONG_CUE = 40; // characters

const element = (id) => document.getElementById(id);
let socket = null;
let screen = null;
let heard = -Infinity;
let touched = performance.now();

function connect() {
  const scheme = location.protocol === "https:" ? "wss" : "ws";
  const mine = (socket = new WebSocket(`${scheme}://${location.host}/subject/ws`));
  mine.onmessage = ({ data }) => {
    if (mine === socket) [screen, heard] = [JSON.parse(data), performance.now()];
  };
  mine.onclose = () => {
    if (mine === socket) heard = -Infinity;
  };
}

// A pulled cable closes nothing, so silence is what starts a new connection.
function keepConnected() {
  if (performance.now() - heard < SILENCE_MS) return;
  socket?.close();
  connect();
}

function write(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

function draw() {
  const silent = performance.now() - heard;
  const connected = silent < SILENCE_MS;
  const now = screen && screen.now + silent / 1000;
  const shown = connected && screen && now < screen.neutral_at ? screen : {};
  const { cues = [], value = null, baseline = null, motion = null } = shown;

  const cue = cues.findLast(([start, end]) => start <= now && now < end)?.[2] ?? "";
  write("cue", cue);
  element("cue").classList.toggle("long", cue.length > LONG_CUE);

  const thermometer = element("thermometer");
  thermometer.hidden = value === null;
  if (value !== null) {
    thermometer.setAttribute("aria-valuenow", value.toFixed(3));
    thermometer.classList.toggle("held", shown.held || now >= shown.late_at);
    element("level").style.height = `${100 * value}%`;
    element("baseline").hidden = baseline === null;
    element("baseline").style.bottom = `${100 * (baseline ?? 0)}%`;
  }
  element("motion").hidden = motion === null;
  element("motion").classList.toggle("moving", motion > 1);

  // A button box types keys during a run, and that must not bring up the controls.
  element("setup").hidden = shown === screen || performance.now() - touched > SETUP_MS;
  write("link", connected ? "Connected" : "Not connected");
  requestAnimationFrame(draw);
}

function mirror(on) {
  element("picture").classList.toggle("mirrored", on);
  element("mirror").setAttribute("aria-pressed", on);
  localStorage.setItem("subject-mirrored", on);
}

for (const kind of ["pointermove", "pointerdown", "keydown"]) {
  addEventListener(kind, (event) => {
    if (kind !== "keydown" || event.key === "Tab") touched = performance.now();
  });
}
element("mirror").onclick = () => mirror(!element("picture").classList.contains("mirrored"));
element("full").onclick = async () => {
  touched = -Infinity;
  await document.documentElement.requestFullscreen();
  await navigator.wakeLock?.request("screen").catch(() => {});
};

mirror(localStorage.getItem("subject-mirrored") === "true");
connect();
setInterval(keepConnected, SILENCE_MS);
draw();
