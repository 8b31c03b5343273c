import { pino } from "pino";
import { afterEach, expect, test, vi } from "vitest";
import { campaign, LEASE, LEASE_DURATION, RENEW_DEADLINE } from "../../src/kube/leader-election.ts";
import { MemoryApiServer } from "./memory-api.ts";

const pass = (milliseconds) => vi.advanceTimersByTimeAsync(milliseconds);
afterEach(() => vi.useRealTimers());

async function election() {
  vi.useFakeTimers();
  const server = new MemoryApiServer();
  const history = [];
  const [first, second] = ["first", "second"].map((identity) => {
    const connection = server.connect();
    const stop = new AbortController();
    const lead = () => {
      history.push(`${identity} leads`);
      return async () => history.push(`${identity} stops`);
    };
    const log = pino({ level: "silent" });
    void campaign({ leases: connection.api(LEASE), name: "lease", identity, log, lead }, stop.signal);
    return { connection, stop };
  });
  await pass(60_000);
  expect(history.splice(0)).toEqual(["first leads"]);
  return { server, history, first, second };
}

test("a leader that is cut off stands down before another takes over", async () => {
  const { history, first } = await election();
  first.connection.down = true;
  await pass(RENEW_DEADLINE + 100);
  expect(history[0]).toBe("first stops");
  await pass(LEASE_DURATION - RENEW_DEADLINE + 2100);
  first.connection.down = false;
  await pass(60_000);
  expect(history).toEqual(["first stops", "second leads"]);
});

test("a leader that shuts down hands over without waiting for the lease to lapse", async () => {
  const { history, first } = await election();
  first.stop.abort();
  await pass(1100);
  expect(history).toEqual(["first stops", "second leads"]);
});

test("a short outage changes nothing, and a long one ends with one leader in a new term", async () => {
  const { history, first, second } = await election();
  const outage = async (milliseconds) => {
    first.connection.down = second.connection.down = true;
    await pass(milliseconds);
    first.connection.down = second.connection.down = false;
    await pass(30_000);
  };
  await outage(3000);
  expect(history).toEqual([]);
  await outage(30_000);
  expect(history).toEqual(["first stops", expect.stringMatching(/leads$/)]);
});

test("a leader keeps a lease that was only labelled, and gives up one that was taken", async () => {
  const { server, history } = await election();
  server.patch("leases", "lease", { metadata: { labels: { seen: "true" } } });
  await pass(30_000);
  expect(history).toEqual([]);
  server.patch("leases", "lease", { spec: { holderIdentity: "third" } });
  await pass(2100);
  expect(history).toEqual(["first stops"]);
});
