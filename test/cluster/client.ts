/** A client of one gateway, or of their Service. Failures of the API come back as answers, not as errors. */
export function client(url, key) {
  async function request(method, path, body?, headers = {}) {
    const response = await fetch(url + path, {
      method,
      headers: { "x-api-key": key, ...(body && { "content-type": "application/json" }), ...headers },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(120_000),
    });
    const text = await response.text();
    const isJson = response.headers.get("content-type")?.includes("json");
    return { status: response.status, headers: response.headers, body: isJson ? JSON.parse(text) : text };
  }

  /** The body of an answer that must be a success. */
  async function ok(method, path, body?) {
    const answer = await request(method, path, body);
    if (answer.status < 300) return answer.body;
    const message = `${method} ${path} answered ${answer.status}: ${JSON.stringify(answer.body)}`;
    throw Object.assign(new Error(message), { status: answer.status });
  }

  const execute = (body) => ok("POST", "/v1/executions", body);

  /** What code prints. It must succeed. */
  async function stdout(code, options = {}) {
    const execution = await execute({ code, ...options });
    if (!options.container) await request("DELETE", `/v1/containers/${execution.container.id}`);
    if (execution.result?.return_code !== 0) throw new Error(`the code failed: ${JSON.stringify(execution)}`);
    return execution.result.stdout;
  }

  return { url, key, request, ok, execute, stdout, withKey: (other) => client(url, other) };
}
