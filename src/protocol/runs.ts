import { z } from "zod";

/** How a run ended. */
export interface RunResult {
  /** `cancelled`: its client left, another run replaced it, or the gateway that drove it was lost. */
  ending: "exited" | "timeout" | "cancelled";
  stdout: string;
  stderr: string;
  returnCode: number;
  /** What the run left in $OUTPUT_DIR, now in the tenant's file store. */
  fileIds: string[];
}

/** A call from code that the client must answer. */
export const pendingCall = z.object({ id: z.string(), name: z.string(), input: z.unknown() });
export type PendingCall = z.infer<typeof pendingCall>;

export type CodeExecutionErrorCode =
  "invalid_tool_input" | "unavailable" | "too_many_requests" | "execution_time_exceeded";

export type CodeExecutionResult =
  | {
      type: "code_execution_result";
      stdout: string;
      stderr: string;
      return_code: number;
      content: { type: "code_execution_output"; file_id: string }[];
    }
  | { type: "code_execution_tool_result_error"; error_code: CodeExecutionErrorCode; error_message?: string };

/** A Python run's result in the Messages API's shape. An error's message is the end of stderr, which says why. */
export function toCodeExecutionResult(result: RunResult): CodeExecutionResult {
  if (result.ending !== "exited") {
    return {
      type: "code_execution_tool_result_error",
      error_code: result.ending === "timeout" ? "execution_time_exceeded" : "unavailable",
      error_message: result.stderr.trimEnd().split("\n").at(-1),
    };
  }
  return {
    type: "code_execution_result",
    stdout: result.stdout,
    stderr: result.stderr,
    return_code: result.returnCode,
    content: result.fileIds.map((id) => ({ type: "code_execution_output", file_id: id })),
  };
}
