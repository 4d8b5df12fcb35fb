// How a run is named, wherever it is shown.

/** An id is the run's folder, in which odd characters are %-encoded. */
export function runName(id) {
  try {
    return decodeURIComponent(id);
  } catch {
    return id;
  }
}

export const time = (stamp) => new Date(stamp).toLocaleTimeString("en-GB", { timeStyle: "short" });
export const date = (stamp) => new Date(stamp).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });

/** What tells a run from the others in a list. */
export const particulars = (run, when = time) => [run.protocol, run.started && when(run.started)].filter(Boolean).join(" · ");
