/** The SDK's tool runner answers the calls that the model's code makes. */
import { clientTools } from "./client-tools.ts";
import { client, codeExecution, model, printAnswer, question } from "./question.ts";

const message = await client.beta.messages.toolRunner({
  model,
  max_tokens: 8192,
  tools: [codeExecution, ...clientTools],
  messages: [{ role: "user", content: question }],
});
printAnswer(message);
