/** The other end of two baselines: a NATS responder, and an HTTP server that reads a body and answers. */
import { createServer } from "node:http";
import { connectBare } from "./rig.ts";

const nats = await connectBare(process.argv[2]);
nats.subscribe("bare", { callback: (_, message) => message.respond(`${2 * message.json().n}`) });
await nats.flush();

const server = createServer((request, response) => {
  const chunks = [];
  request.on("data", (chunk) => chunks.push(chunk));
  request.on("end", () => response.end(`${Object.keys(JSON.parse(Buffer.concat(chunks))).length}`));
}).listen(0, "127.0.0.1", () => console.log(`http://127.0.0.1:${server.address().port}`));
