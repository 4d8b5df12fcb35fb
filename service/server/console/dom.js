// Small helpers. Text only ever enters the page as text nodes.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const drawn = new WeakMap();
const FOCUSABLE = "button, input, [tabindex]";

/** Rebuilds a node only when `key` changes, so that an open menu or a click is not lost. */
export function rebuild(node, key, children) {
  const text = JSON.stringify(key);
  if (drawn.get(node) === text) return;
  drawn.set(node, text);
  // Someone at the keyboard keeps their place.
  const place = [...node.querySelectorAll(FOCUSABLE)].indexOf(document.activeElement);
  node.replaceChildren(...children());
  if (place >= 0) node.querySelectorAll(FOCUSABLE)[place]?.focus({ preventScroll: true });
}

/** Sets a node's text if it differs, so that a screen reader says it only once. */
export function say(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function swatch(background, className = "") {
  const node = element("i", { className: `swatch ${className}` });
  node.style.background = background;
  return node;
}

export function options(select, pairs, value) {
  rebuild(select, pairs, () => pairs.map(([key, text]) => new Option(text, key)));
  if (select.value !== value) select.value = value;
  select.disabled = pairs.length < 2;
}

export function clock(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

export const fixed = (value, digits) => (value == null ? "–" : value.toFixed(digits).replace(/^-(?=[0.]*$)/, ""));
export const millimetres = (place) => `${place.map((value) => fixed(value, 0)).join(", ")} mm`;
export const count = (value) => value.toLocaleString("en");
export const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

export function decode(base64, Type = Uint8Array) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Type(bytes.buffer);
}

/** A cleared context that is sharp on this screen, and its size in CSS pixels. */
export function fresh(canvas) {
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
  canvas.width = Math.round(width * ratio);
  canvas.height = Math.round(height * ratio);
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  context.font = `${0.8 * rem()}px system-ui, sans-serif`;
  context.textBaseline = "middle";
  return { context, width, height };
}

export function write(context, text, x, y, colour = "#9aa6b8", align = "left") {
  context.fillStyle = colour;
  context.textAlign = align;
  context.fillText(text, x, y);
  return context.measureText(text).width;
}

/** An image whose pixels `fill` sets. */
export function bitmap(width, height, fill) {
  const canvas = element("canvas", { width, height });
  const image = new ImageData(width, height);
  fill(new Uint32Array(image.data.buffer));
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
