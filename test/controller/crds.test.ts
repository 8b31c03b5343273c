import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { definitions, templates } from "../../scripts/generate-crds.ts";

test("the chart's CRDs are current: if not, run `node scripts/generate-crds.ts`", () => {
  for (const { file, text } of templates) expect(readFileSync(file, "utf8")).toBe(text);
});

function fields(schema, path) {
  return Object.entries((schema.items ?? schema).properties ?? {}).flatMap(([name, field]) => [
    { path: `${path}.${name}`, description: field.description },
    ...fields(field, `${path}.${name}`),
  ]);
}

test("every field has a description", () => {
  const all = definitions.flatMap(({ spec }) => fields(spec.versions[0].schema.openAPIV3Schema, spec.names.singular));
  expect(all.map(({ path }) => path)).toContain("sandboxpool.spec.template.tolerations.effect");
  expect(all.filter(({ description }) => !description)).toEqual([]);
});
