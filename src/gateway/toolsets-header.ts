import type { FastifyRequest } from "fastify";

/** The toolsets in `paddock-toolsets`. Nothing without the header, and none if it is empty. */
export function toolsetsOf(request: FastifyRequest): string[] | undefined {
  return request.headers["paddock-toolsets"]
    ?.toString()
    .split(",")
    .map((name) => name.trim())
    .filter(Boolean);
}
