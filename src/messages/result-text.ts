/** How a run's result reads to the model. It is made from the result block alone, so every turn repeats it exactly. */
import { type Block, type Fields, fieldsOf } from "./blocks.ts";

/** Characters of one stream or file. More would fill the context, and for good: the block stays in the history. */
const MODEL_TEXT_LIMIT = 100_000;

/** How each format's first bytes look in base64. */
const IMAGE_TYPES = Object.entries({ iVBORw0K: "image/png", "/9j/": "image/jpeg", R0lGOD: "image/gif" });

interface ResultText {
  content: string | Block[];
  is_error?: true;
}

export const NO_RESULT: ResultText = { content: "This was cut off or abandoned, and has no result.", is_error: true };

export function describeResult(content: unknown): ResultText {
  const result = fieldsOf(content);
  if (result.error_code !== undefined) {
    return {
      content: [`Error: ${result.error_code}`, ...part("message", result.error_message)].join("\n"),
      is_error: true,
    };
  }
  switch (result.type) {
    case "text_editor_code_execution_view_result":
      return { content: describeView(result) };
    case "text_editor_code_execution_create_result":
      return { content: result.is_file_update ? "The file was overwritten." : "The file was created." };
    case "text_editor_code_execution_str_replace_result":
      return { content: ["The file was edited.", ...part("diff", listOf(result.lines).join("\n"))].join("\n") };
    default:
      return describeOutput(result);
  }
}

function describeOutput({ stdout, stderr, return_code: code, content }: Fields): ResultText {
  const files = listOf(content).map((output) => fieldsOf(output).file_id);
  const parts = [
    ...(stdout ? [clip(String(stdout))] : []),
    ...part("stderr", stderr),
    ...part("return_code", code),
    ...part("files_handed_to_user", files.join(", ")),
  ];
  const text = parts.join("\n");
  return { content: text.trim() === "" ? "(Nothing was printed.)" : text, ...(code ? { is_error: true } : {}) };
}

function describeView({ file_type, content, start_line, num_lines, total_lines }: Fields): string | Block[] {
  const [, media_type] =
    (file_type === "image" && IMAGE_TYPES.find(([start]) => String(content).startsWith(start))) || [];
  if (media_type) return [{ type: "image", source: { type: "base64", media_type, data: content } }];
  if (file_type !== "text") return `This is a file of type ${file_type}, which cannot be shown. Inspect it with code.`;
  const last = Number(start_line) + Number(num_lines) - 1;
  const range = Number(num_lines) < Number(total_lines) ? `[Lines ${start_line} to ${last} of ${total_lines}]\n` : "";
  return String(content ?? "").trim() === "" ? `${range}(No text.)` : range + clip(String(content));
}

function part(tag: string, value: unknown): string[] {
  return value ? [`<${tag}>${clip(String(value))}</${tag}>`] : [];
}

function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [];
}

/** Keeps both ends, and never half of a surrogate pair. */
function clip(text: string): string {
  if (text.length <= MODEL_TEXT_LIMIT) return text;
  const head = text.slice(0, MODEL_TEXT_LIMIT / 2).replace(/[\ud800-\udbff]$/, "");
  const tail = text.slice(-MODEL_TEXT_LIMIT / 2).replace(/^[\udc00-\udfff]/, "");
  return `${head}\n[${text.length - head.length - tail.length} characters left out. Print less at a time.]\n${tail}`;
}
