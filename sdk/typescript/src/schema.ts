// An offer's schemas: plain JSON Schema, or any library's that follows https://standardschema.dev.

import type { StandardJSONSchemaV1, StandardSchemaV1 } from "@standard-schema/spec";

import { InvalidError, messageOf } from "./errors.js";
import { jsonOf } from "./json.js";

/** JSON Schema, draft 7. */
export type JsonSchema = Readonly<Record<string, unknown>>;

/** A schema of zod 4.2 or later, of ArkType, or of any library that can write its JSON Schema. */
export type LibrarySchema = StandardJSONSchemaV1;

export type Schema = LibrarySchema | JsonSchema;

const DRAFT_7 = /^https?:\/\/json-schema\.org\/draft-07\/schema#?$/;

/** The schema of what crosses the wire, as JSON text. */
export function schemaText(side: "input" | "output", schema: Schema): string {
  const { $schema, ...keywords } = jsonSchemaOf(side, schema);
  // The agent would pass over the keywords of a later draft, and let anything through.
  if (typeof $schema === "string" && !DRAFT_7.test($schema)) {
    throw new InvalidError(`${side}: a schema must be of draft 7, and this one is ${$schema}`);
  }
  return jsonOf(`the ${side} schema`, keywords);
}

function jsonSchemaOf(side: "input" | "output", schema: unknown): JsonSchema {
  const library = libraryOf(schema);
  if (library === undefined) {
    if (typeof schema === "object" && schema && !Array.isArray(schema)) return schema as JsonSchema;
    throw new InvalidError(`${side}: a schema is a JSON Schema object, or a schema library's`);
  }
  if (library.jsonSchema === undefined) {
    throw new InvalidError(
      `${side}: this schema cannot write itself as JSON Schema; use zod 4.2 or later, or convert it`,
    );
  }
  try {
    return library.jsonSchema[side]({ target: "draft-07" });
  } catch (cause) {
    throw new InvalidError(`${side}: ${messageOf(cause)}`, { cause });
  }
}

/**
 * Applies a library's defaults, transforms and refinements, which JSON Schema cannot express.
 * The agent checks the rest.
 */
export async function parseWith(
  schema: Schema | undefined,
  value: unknown,
): Promise<{ value: unknown } | { fault: string }> {
  const result = await libraryOf(schema)?.validate?.(value);
  if (result === undefined) return { value };
  if (!result.issues) return { value: result.value };
  const faults = result.issues.slice(0, 3).map(({ message, path = [] }) => {
    const keys = path.map((step) => String(typeof step === "object" ? step.key : step));
    return keys.length > 0 ? `at /${keys.join("/")}, ${message}` : message;
  });
  return { fault: faults.join("; ") };
}

type Library = Partial<StandardSchemaV1.Props & StandardJSONSchemaV1.Props>;

function libraryOf(schema: unknown): Library | undefined {
  return (schema as { "~standard"?: Library } | null | undefined)?.["~standard"];
}
