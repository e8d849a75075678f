// The thread that keeper.js starts.
/** @import { MessagePort } from "node:worker_threads" */
/** @import { FromThread, ToThread } from "./keeper.js" */
import { parentPort, workerData } from "node:worker_threads";
import { asError } from "./errors.js";
import { Leases } from "./leases.js";

const port = /** @type {MessagePort} */ (parentPort);
const post = (/** @type {FromThread} */ message) => port.postMessage(message);

/** A copy of an Error would lose the fields that the server sent. */
const flatten = (/** @type {unknown} */ thrown) => ({ ...asError(thrown), message: asError(thrown).message });

/** @type {Map<number, (answer: { password?: string }) => void>} */
const askers = new Map();
let questions = 0;

/** @returns {Promise<string>} */
function askForPassword() {
  return new Promise((resolve, reject) => {
    askers.set(++questions, ({ password }) =>
      password === undefined ? reject(new Error("the password function failed")) : resolve(password),
    );
    post({ type: "password", number: questions });
  });
}

const config = workerData.asksForPassword ? { ...workerData.config, password: askForPassword } : workerData.config;
const report = (/** @type {unknown} */ error) => post({ type: "trouble", error: flatten(error) });
const leases = new Leases({ config, silence: workerData.silence, report }, (keys) => post({ type: "lost", keys }));

port.on("message", (/** @type {ToThread} */ message) => {
  if (message.type === "exchange") {
    const { number } = message;
    leases.forget(message.settledLots);
    leases.exchange(message.exchange).then(
      (deliveries) => post({ type: "claimed", number, deliveries }),
      (error) => post({ type: "refused", number, error: flatten(error) }),
    );
  } else if (message.type === "forget") {
    leases.forget(message.settledLots);
  } else if (message.type === "password") {
    askers.get(message.number)?.(message);
    askers.delete(message.number);
  } else {
    leases.close().finally(() => port.close());
  }
});
post({ type: "started" });
