/** The tools run on a worker, so the client declares none and the whole job is one request. */
import { client, codeExecution, model, printAnswer, question } from "./question.ts";

const message = await client.messages.create(
  { model, max_tokens: 8192, tools: [codeExecution], messages: [{ role: "user", content: question }] },
  { headers: { "paddock-toolsets": "expenses" } },
);
printAnswer(message);
