import { createHash, randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { startDev } from "../support/dev.ts";
import { memoryOf } from "../support/processes.ts";

const MiB = 2 ** 20;

test("a file of 400 MiB goes in and out, to a reader that stalls, without the gateway holding it", {
  timeout: 300_000,
}, async () => {
  const dev = await startDev();
  onTestFinished(() => dev.stop());
  const block = randomBytes(MiB);

  async function roundTrip(mebibytes) {
    const [sent, received] = [createHash("sha1"), createHash("sha1")];
    async function* form() {
      yield Buffer.from('--b\r\nContent-Disposition: form-data; name="file"; filename="large"\r\n\r\n');
      for (let count = 0; count < mebibytes; count++) yield sent.update(block) && block;
      yield Buffer.from("\r\n--b--\r\n");
    }
    const headers = { "content-type": "multipart/form-data; boundary=b" };
    const { id } = await (
      await fetch(`${dev.url}/v1/files`, { method: "POST", headers, body: form(), duplex: "half" })
    ).json();
    const download = await fetch(`${dev.url}/v1/files/${id}/content`);
    await sleep(2000);
    for await (const chunk of download.body) received.update(chunk);
    expect(received.digest("hex")).toBe(sent.digest("hex"));
    return memoryOf(dev.process.pid, "VmHWM");
  }

  const peakAfterSmall = await roundTrip(40);
  expect((await roundTrip(400)) - peakAfterSmall).toBeLessThan(100);
});
