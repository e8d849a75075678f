// Usage: DATABASE_URL=... node run.js drain|latency ours|graphile. Prints its figures as JSON.
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, drain, graphile, ours, PAYLOAD } from "./sides.js";

const [, , scenario, sideName] = process.argv;

// For each number on its input, times that many jobs, each with the consumer asleep.
async function latency(side, client) {
  let arrived;
  await side.consume(() => arrived(performance.now()), false);
  const timeOne = async () => {
    const handled = new Promise((resolve) => (arrived = resolve));
    const started = performance.now();
    await client.query({ name: "enqueue", text: side.enqueue, values: [PAYLOAD] });
    return (await handled) - started;
  };
  // Until V8 has compiled the driver, its compiler's threads take the processors.
  for (let count = 0; count < 3000; count++) await timeOne();
  console.log("[]");
  for await (const jobs of createInterface({ input: process.stdin })) {
    const times = [];
    while (times.length < Number(jobs)) times.push(await sleep(5).then(timeOne));
    console.log(JSON.stringify(times));
  }
}

const side = { ours, graphile }[sideName];
await side.prepare();
if (scenario === "drain") console.log(await drain(side, await connect(), 100_000));
else await latency(side, await connect());
process.exit(0);
