// SIGTERM and SIGINT stop the workers. A second one ends their grace.

const SIGNALS = ["SIGTERM", "SIGINT"];
/** @type {Set<(isUrgent: boolean) => Promise<void>>} */
const stoppers = new Set();
let isStopping = false;

/** @param {string} signal */
async function onSignal(signal) {
  // Without this listener the signal would have ended the process. An application that listens too ends it itself.
  const mustExit = process.listenerCount(signal) === 1;
  const isUrgent = isStopping;
  isStopping = true;
  await Promise.all([...stoppers].map((stop) => stop(isUrgent)));
  isStopping = false;
  if (mustExit) process.exit();
}

/**
 * @param {(isUrgent: boolean) => Promise<void>} stop
 * @returns {() => void} Undoes it.
 */
export function stopOnSignals(stop) {
  // First in line, to count the application's `once` listeners before they go.
  if (stoppers.size === 0)
    for (const signal of SIGNALS) process.prependListener(/** @type {NodeJS.Signals} */ (signal), onSignal);
  stoppers.add(stop);
  return () => {
    stoppers.delete(stop);
    if (stoppers.size === 0) for (const signal of SIGNALS) process.off(signal, onSignal);
  };
}
