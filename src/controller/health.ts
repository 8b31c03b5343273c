import { once } from "node:events";
import { createServer, type Server } from "node:http";
import type { Registry } from "prom-client";

/** Health never depends on the API server: restarting the controller would not bring it back. */
export async function serveHealth(port: number, registry: Registry, isReady: () => boolean): Promise<Server> {
  const server = createServer(async (request, response) => {
    const answer = (status: number, body: string, type = "text/plain") =>
      response.writeHead(status, { "content-type": type }).end(body);
    switch (request.url?.split("?")[0]) {
      case "/healthz":
        return answer(200, "ok\n");
      case "/readyz":
        return isReady() ? answer(200, "ok\n") : answer(503, "waiting for the first list from the API server\n");
      case "/metrics":
        return answer(200, await registry.metrics(), registry.contentType);
      default:
        return answer(404, "not found\n");
    }
  });
  await once(server.listen(port), "listening");
  return server;
}
