// An optional sound for a new alert, and for the loss of the scanner or the service.

import { $ } from "./dom.js";

const TUNES = { good: [523, 659, 784], bad: [880, 660] }; // Hz
const [NOTE_S, REST_MS] = [0.18, 3000];
let [audio, lastState, quietUntil] = [null, null, 0];

// A browser keeps a page silent until it has been clicked, so say when that is needed.
function prepare() {
  if ($("sound").checked) {
    audio ??= new AudioContext();
    audio.onstatechange = showMuted;
    audio.resume();
  }
  showMuted();
}

function showMuted() {
  $("muted").hidden = !$("sound").checked || audio.state === "running";
}

function play(tune) {
  if (!$("sound").checked) return;
  tune.forEach((frequency, i) => {
    const [tone, volume] = [new OscillatorNode(audio, { frequency }), new GainNode(audio)];
    const start = audio.currentTime + i * NOTE_S;
    volume.gain.setValueAtTime(0.3, start).exponentialRampToValueAtTime(0.001, start + 2 * NOTE_S);
    tone.connect(volume).connect(audio.destination);
    tone.start(start);
    tone.stop(start + 2 * NOTE_S);
  });
}

export function hearAlerts(before, now) {
  const news = now.filter((alert) => !before.some(({ id, count }) => id === alert.id && count === alert.count));
  // Warnings can come with every volume, but advice is always heard.
  const heard = news.filter((alert) => alert.action !== "warn" || performance.now() > quietUntil);
  if (!heard.length || audio?.state !== "running") return;
  quietUntil = performance.now() + REST_MS;
  play(heard.every((alert) => alert.action === "stop") ? TUNES.good : TUNES.bad);
}

export function hearState(state) {
  if (lastState === "live" && (state === "lost" || state === "silent") && audio?.state === "running") play(TUNES.bad);
  lastState = state;
}

$("sound").checked = localStorage.sound === "true";
$("sound").onchange = () => {
  localStorage.sound = $("sound").checked;
  prepare();
  play(TUNES.good);
};
addEventListener("click", prepare);
prepare();
