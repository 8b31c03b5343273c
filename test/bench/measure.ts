/** How both benchmarks measure and report. Times are milliseconds. */
import { readFileSync } from "node:fs";
import { Agent, request } from "node:http";
import { cpus, totalmem } from "node:os";

export function quantile(samples, fraction) {
  return samples.toSorted((a, b) => a - b)[Math.min(samples.length - 1, Math.floor(samples.length * fraction))];
}
export const median = (samples) => quantile(samples, 0.5);

export async function timed(work) {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

/** The time of each of `count` runs of `work`, one after another. */
export async function timeEach(count, work) {
  const samples = [];
  for (let index = 0; index < count; index++) samples.push(await timed(() => work(index)));
  return samples;
}

/**
 * Runs each side once per round, in an order that turns, so that all of them meet the same machine.
 * A side returns one sample or an array of them. The first `warmUp` rounds are thrown away.
 */
export async function interleave(rounds, sides, warmUp = 1) {
  const names = Object.keys(sides);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = -warmUp; round < rounds; round++) {
    for (const name of round % 2 ? names.toReversed() : names) {
      const taken = await sides[name]();
      if (round >= 0) samples[name] = samples[name].concat(taken);
    }
  }
  return samples;
}

const figure = (value) => Number(value.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 4 });

/** Prints a figure against its target, which is `{atMost}` or `{atLeast}`. */
export function report(title, value, unit, { atMost = Infinity, atLeast = -Infinity } = {}) {
  const bound = atMost < Infinity ? `≤ ${atMost}` : `≥ ${atLeast}`;
  const verdict =
    atMost < Infinity || atLeast > -Infinity
      ? `  (target ${bound}${unit}: ${value <= atMost && value >= atLeast ? "met" : "MISSED"})`
      : "";
  console.log(`${title}: ${figure(value)}${unit}${verdict}`);
}

/** Prints the median of the first side over that of the second, then each side's median and p99. */
export function compare(title, sides, target, unit = "ms") {
  const [top, bottom] = Object.values(sides).map(median);
  report(title, top / bottom, "×", target);
  for (const [name, samples] of Object.entries(sides)) {
    console.log(
      `    ${name.padEnd(28)} median ${figure(median(samples))} ${unit}, p99 ${figure(quantile(samples, 0.99))} ${unit}, n = ${samples.length}`,
    );
  }
}

/** Runs the measures named on the command line, or all of them. */
export async function runMeasures(measures, names = process.argv.slice(2)) {
  const unknown = names.find((name) => !Object.hasOwn(measures, name));
  if (unknown) throw new Error(`There is no measure "${unknown}". Choose from: ${Object.keys(measures).join(", ")}`);
  console.log(
    `${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}`,
  );
  for (const name of names.length > 0 ? names : Object.keys(measures)) {
    console.log(`\n[${name}]`);
    const before = cpuTicks();
    await measures[name]();
    const { used, stolen } = cpuTicks();
    const share = (stolen - before.stolen) / (used - before.used);
    if (share > 0.03)
      console.log(`    NOISY: the hypervisor held back ${Math.round(share * 100)}% of the CPU time asked for`);
  }
}

function cpuTicks() {
  const [user, nice, system, , , irq, softirq, stolen] = readFileSync("/proc/stat", "utf8").match(/\d+/g).map(Number);
  return { used: user + nice + system + irq + softirq + stolen, stolen };
}

const agent = new Agent({ keepAlive: true });

/** The leanest HTTP client at hand, since a client's own time would flatter every ratio. Any status but 200 throws. */
export function post(url, body, headers = {}) {
  return new Promise((resolve, reject) => {
    const began = performance.now();
    const options = { method: "POST", agent, headers: { "content-type": "application/json", ...headers } };
    const sending = request(url, options, (response) => {
      const chunks = [];
      let firstByte;
      response.on("data", (chunk) => {
        firstByte ??= performance.now() - began;
        chunks.push(chunk);
      });
      response.on("end", () => {
        const ms = performance.now() - began;
        const text = Buffer.concat(chunks).toString();
        if (response.statusCode === 200) resolve({ text, ms, firstByte });
        else reject(new Error(`${url}: ${response.statusCode} ${text}`));
      });
    });
    sending.on("error", reject).end(body);
  });
}

/** The same through `fetch`, which is what the SDKs use. */
export async function postWithFetch(url, body, headers = {}) {
  const began = performance.now();
  const response = await fetch(url, {
    method: "POST",
    body,
    headers: { "content-type": "application/json", ...headers },
  });
  const chunks = [];
  let firstByte;
  for await (const chunk of response.body) {
    firstByte ??= performance.now() - began;
    chunks.push(chunk);
  }
  const ms = performance.now() - began;
  const text = Buffer.concat(chunks).toString();
  if (!response.ok) throw new Error(`${url}: ${response.status} ${text}`);
  return { text, ms, firstByte };
}
