import fc from "fast-check";
import { expect, test } from "vitest";
import { parseJson, stringifyJson } from "../../src/protocol/json.ts";

const unsafe = fc.bigInt({ min: 2n ** 53n, max: 10n ** 60n }).chain((n) => fc.constantFrom(n, -n));
const awkward = fc.stringMatching(/^["\\[{0-9e. -]{0,40}$/);
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(
      unsafe,
      fc.maxSafeInteger(),
      awkward,
      fc.string({ unit: "grapheme" }),
      fc.constantFrom(null, true, 0.1, 1e300),
    ),
    fc.array(tie("value")),
    fc.dictionary(awkward, tie("value"), { noNullPrototype: true }),
  ),
}));

test("any value survives printing and parsing, with its big integers exact", () => {
  fc.assert(
    fc.property(value, (original) => void expect(parseJson(stringifyJson(original))).toEqual(original)),
    { seed: 1, numRuns: 500 },
  );
});

test("only integers that a double would round become bigints", () => {
  expect(parseJson('[9007199254740991, 9007199254740993, "9007199254740993", 0.12345678901234567]')).toEqual([
    9007199254740991,
    9007199254740993n,
    "9007199254740993",
    0.12345678901234566,
  ]);
});

test.each([
  ["[".repeat(100_000), /nested over 256/],
  [`[${"{},".repeat(2_000_000)}{}]`, /over 2000000 arrays and objects/],
  ["1e400", /out of range/],
  ["9".repeat(5000), /over 4300 digits/],
  ["{12345678901234567890: 1}", /JSON/],
  ['"never closed', /JSON/],
])("bad JSON is refused (%#)", (text, message) => {
  expect(() => parseJson(text)).toThrow(message);
});
