// The page's two ways to the service.

const LOST_AFTER = 3500; // ms; the service speaks every second

export async function request(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" } };
  const options = body === undefined ? {} : { ...post, body: JSON.stringify(body) };
  const response = await fetch(`/api/${path}`, { ...options, signal: AbortSignal.timeout(30000) }).catch(unanswered);
  const content = await response.json().catch(unanswered);
  if (!response.ok) throw new Error(content.error);
  return content;
}

function unanswered() {
  throw new Error("the service does not answer. Try again in a moment.");
}

/** The console keeps watch in its own tab, so going back to it must not make a second one. */
export function leave(event) {
  event?.preventDefault();
  if (opener && !opener.closed) close();
  else location.assign("/");
}

export function runPath(id, part = "", query = {}) {
  return `runs/${encodeURIComponent(id)}${part && `/${part}?${new URLSearchParams(query)}`}`;
}

/** Calls `heard` with each update and `lost` when they stop, and reconnects for ever. */
export function listen(heard, lost) {
  const socket = new WebSocket(`${location.protocol.replace("http", "ws")}//${location.host}/ws`);
  // A link that has died sends no close.
  let watchdog = setTimeout(drop, LOST_AFTER);
  function drop() {
    clearTimeout(watchdog);
    socket.onmessage = socket.onclose = null;
    socket.close();
    lost();
    setTimeout(listen, 700, heard, lost);
  }
  socket.onclose = drop;
  socket.onmessage = (event) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(drop, LOST_AFTER);
    heard(JSON.parse(event.data));
  };
}

/** Something fetched. One request is under way at a time; what is wanted meanwhile comes next. */
export class Resource {
  #subject; #version; #asked; #busy = false;
  value = null;
  error = null;

  constructor(changed, convert = (value) => value) {
    Object.assign(this, { changed, convert });
  }

  /** The value at `path`: for an earlier `version` perhaps, but never for another path. */
  want(path, version = "") {
    if (path !== this.#subject) this.value = this.error = this.#asked = null;
    [this.#subject, this.#version] = [path, version];
    if (path && !this.#busy && this.#asked !== `${path} ${version}`) this.#fetch(path);
    return this.value;
  }

  async #fetch(path) {
    [this.#busy, this.#asked] = [true, `${path} ${this.#version}`];
    try {
      const value = this.convert(await request(path));
      if (path === this.#subject) [this.value, this.error] = [value, null];
    } catch (error) {
      if (path === this.#subject) this.error = error.message;
      await new Promise((resolve) => setTimeout(resolve, 1000));
      this.#asked = null;
    }
    this.#busy = false;
    this.changed();
  }
}
