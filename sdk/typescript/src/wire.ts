// The admin API's own types, by schema and by route. They all come from docs/openapi.yaml.

import type { components, paths } from "./generated/openapi.js";

export type Wire<Name extends keyof components["schemas"]> = components["schemas"][Name];

type Json<T> = { content: { "application/json": T } };
type JsonLines<T> = { content: { "application/x-ndjson": T } };

type PathsWith<Shape> = { [P in keyof paths]: paths[P] extends Shape ? P : never }[keyof paths];

export type GetPath = PathsWith<{ get: { responses: { 200: Json<unknown> } } }>;
export type PostPath = PathsWith<{ post: { responses: { 200: Json<unknown> } } }>;
export type LinesPath = PathsWith<{ post: { responses: { 200: JsonLines<unknown> } } }>;

export type Body<P extends keyof paths> = paths[P] extends { post: { requestBody?: Json<infer T> } }
  ? T
  : never;

export type Reply<P extends keyof paths, Method extends "get" | "post"> = paths[P][Method] extends {
  responses: { 200: Json<infer T> | JsonLines<infer T> };
}
  ? T
  : never;
