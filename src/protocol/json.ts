import { randomUUID } from "node:crypto";
import { LIMITS } from "./limits.ts";

const BACKSLASH = 92;
const QUOTE = 34;
/** Stands for "a big integer" inside a string while the native parser or printer runs. Nobody else can guess it. */
const MARK = randomUUID();
const MARKED = new RegExp(`"${MARK}([-+.e\\d]+)"`, "g");
const NUMBER = /-?\d+(\.\d+)?([eE][+-]?\d+)?/y;
/** Python's own limit for turning digits into an integer, which takes quadratic time. */
const MAX_DIGITS = 4300;

interface JsonLimits {
  jsonDepth: number;
  jsonContainers: number;
}

/** For text that Paddock itself put together, from parts that were each within the limits. */
export const UNLIMITED: JsonLimits = { jsonDepth: Infinity, jsonContainers: Infinity };

/** `JSON.parse`, except that an integer past 2^53 becomes a bigint, and that extreme nesting is refused. */
export function parseJson(text: string, limits: JsonLimits = LIMITS): unknown {
  const bigIntegers = scan(text, limits);
  const value: unknown = JSON.parse(text);
  if (bigIntegers.length === 0) return value;
  let marked = "";
  let from = 0;
  for (const [start, end] of bigIntegers) {
    marked += `${text.slice(from, start)}"${MARK}${text.slice(start, end)}"`;
    from = end;
  }
  return JSON.parse(marked + text.slice(from), (_, item) =>
    typeof item === "string" && item.startsWith(MARK) ? BigInt(item.slice(MARK.length)) : item,
  );
}

/** `JSON.stringify`, except that a bigint is written as its digits. */
export function stringifyJson(value: unknown): string {
  try {
    return JSON.stringify(value);
  } catch {
    return withRawNumbers(value, false);
  }
}

/** Prints what `parseJson` gave so that it parses to the same again: a float past 2^53 does not become an integer. */
export function reprintJson(value: unknown): string {
  const json = stringifyJson(value);
  return /\d{16}/.test(json) ? withRawNumbers(value, true) : json;
}

function withRawNumbers(value: unknown, markFloats: boolean): string {
  const marked = JSON.stringify(value, (_, item) => {
    if (typeof item === "bigint") return MARK + item;
    return markFloats && Number.isInteger(item) && !Number.isSafeInteger(item) ? MARK + item.toExponential() : item;
  });
  return marked.replace(MARKED, "$1");
}

/** Finds the integers that a double would round, and throws where the text passes a limit. */
function scan(text: string, limits: JsonLimits): [start: number, end: number][] {
  const found: [number, number][] = [];
  let depth = 0;
  let containers = 0;
  for (let at = 0; at < text.length; at++) {
    const char = text[at] as string;
    if (text.charCodeAt(at) === QUOTE) {
      at = endOfString(text, at);
    } else if (char === "{" || char === "[") {
      if (++depth > limits.jsonDepth) throw new SyntaxError(`JSON is nested over ${limits.jsonDepth} levels deep`);
      if (++containers > limits.jsonContainers)
        throw new SyntaxError(`JSON holds over ${limits.jsonContainers} arrays and objects`);
    } else if (char === "}" || char === "]") {
      depth--;
    } else if (char === "-" || (char >= "0" && char <= "9")) {
      NUMBER.lastIndex = at;
      const [number = char, fraction, exponent] = NUMBER.exec(text) ?? [];
      if (exponent && !Number.isFinite(Number(number)))
        throw new SyntaxError("JSON holds a number that is out of range");
      if (number.length > 15 && !fraction && !exponent && !Number.isSafeInteger(Number(number))) {
        if (number.length > MAX_DIGITS) throw new SyntaxError(`JSON holds an integer of over ${MAX_DIGITS} digits`);
        found.push([at, at + number.length]);
      }
      at += number.length - 1;
    }
  }
  return found;
}

function endOfString(text: string, start: number): number {
  for (let at = text.indexOf('"', start + 1); at !== -1; at = text.indexOf('"', at + 1)) {
    let escapes = 0;
    while (text.charCodeAt(at - escapes - 1) === BACKSLASH) escapes++;
    if (escapes % 2 === 0) return at;
  }
  return text.length;
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
