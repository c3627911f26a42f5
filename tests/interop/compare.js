// Says what a program that knew the release would miss today. Each function gives a line for each
// difference, and none for an addition.

/**
 * The parts of `was` that `now` lacks or has changed. An object may gain keys.
 * @param {any} was
 * @param {any} now
 * @param {string} at
 * @param {(was: any, now: any, at: string) => boolean} mayDiffer
 * @returns {string[]}
 */
export function lost(was, now, at = "", mayDiffer = () => false) {
  if (now === undefined) return [`${at} is gone`];
  const areObjects = [was, now].every((value) => typeof value === "object" && value !== null);
  const isSameKind = areObjects && (Array.isArray(was) ? was.length === now.length : !Array.isArray(now));
  if (isSameKind) return Object.keys(was).flatMap((key) => lost(was[key], now[key], `${at}/${key}`, mayDiffer));
  return was === now || mayDiffer(was, now, at) ? [] : [`${at} was ${JSON.stringify(was)}, and is ${JSON.stringify(now)}`];
}

/** @param {unknown} value */
export function typeOf(value) {
  if (value === null) return "null";
  if (Array.isArray(value)) return "array";
  return Number.isInteger(value) ? "integer" : typeof value;
}

/**
 * What a schema allows of one JSON type.
 * @typedef {object} Variant
 * @property {unknown[]} [values]
 * @property {string} [pattern]
 * @property {string[]} required
 * @property {Record<string, any>} properties
 * @property {any} [members] The schema of an array's items, or of a map's values.
 */
/** @typedef {Map<string, Variant>} Meaning */

const TYPES = ["null", "boolean", "integer", "number", "string", "array", "object"];
/** Two patterns count as the same if they agree on these. */
const SAMPLES = ["", "0", "120", "-7", "1.5", "words", "ab".repeat(32), "ab".repeat(64)];

/**
 * @param {any} document
 * @param {any} node
 * @returns {any}
 */
function resolve(document, node) {
  if (!node?.$ref) return node;
  let target = document;
  for (const part of node.$ref.split("/").slice(1)) target = target?.[part];
  if (target === undefined) throw new Error(`${node.$ref} leads nowhere`);
  return target;
}

/**
 * @param {"allOf" | "anyOf"} word
 * @param {Variant} a
 * @param {Variant} b
 * @returns {Variant}
 */
function combine(word, a, b) {
  /** @type {(x: any, y: any) => any} */
  const join = (x, y) => (x === undefined || y === undefined ? (x ?? y) : { [word]: [x, y] });
  const names = Object.keys({ ...a.properties, ...b.properties });
  const properties = Object.fromEntries(names.map((name) => [name, join(a.properties[name], b.properties[name])]));
  const parts = { properties, members: join(a.members, b.members) };
  if (word === "allOf") {
    const values = a.values?.filter((value) => b.values?.includes(value) ?? true) ?? b.values;
    return { ...parts, values, pattern: a.pattern ?? b.pattern, required: [...a.required, ...b.required] };
  }
  return {
    ...parts,
    values: a.values && b.values && [...a.values, ...b.values],
    pattern: a.pattern && b.pattern && `${a.pattern}|${b.pattern}`,
    required: a.required.filter((name) => b.required.includes(name)),
  };
}

/** @param {Meaning[]} meanings */
function union(meanings) {
  /** @type {Meaning} */
  const all = new Map();
  for (const [type, variant] of meanings.flatMap((meaning) => [...meaning])) {
    const earlier = all.get(type);
    all.set(type, earlier ? combine("anyOf", earlier, variant) : variant);
  }
  return all;
}

/**
 * @param {Meaning} a
 * @param {Meaning} b
 */
function intersection(a, b) {
  /** @type {Meaning} */
  const both = new Map();
  for (const [type, variant] of a) {
    const other = b.get(type);
    if (other) both.set(type, combine("allOf", variant, other));
  }
  return both;
}

/**
 * One form for each way to spell a schema.
 * @param {any} document
 * @param {any} schema
 * @returns {Meaning}
 */
function meaningOf(document, schema = true) {
  if (schema === false) return new Map();
  /** @type {unknown[] | undefined} */
  const values = schema.const === undefined ? schema.enum : [schema.const];
  const types = [schema.type ?? values?.map(typeOf) ?? TYPES].flat();
  if (types.includes("number")) types.push("integer");
  if (schema.nullable) types.push("null");
  const items = schema.prefixItems ? { anyOf: schema.prefixItems } : schema.items;
  const entries = schema.patternProperties ? { anyOf: Object.values(schema.patternProperties) } : schema.additionalProperties || undefined;
  /** @type {Meaning} */
  const own = new Map();
  for (const type of types) {
    const isObject = type === "object";
    own.set(type, {
      values: type === "null" ? undefined : values?.filter((value) => typeOf(value) === type),
      pattern: type === "string" ? schema.pattern : undefined,
      required: (isObject && schema.required) || [],
      properties: (isObject && schema.properties) || {},
      members: isObject ? entries : type === "array" ? items : undefined,
    });
  }
  /** @param {any[]} schemas */
  const each = (schemas = []) => schemas.map((part) => meaningOf(document, part));
  const parts = each(schema.allOf);
  if (schema.$ref) parts.push(meaningOf(document, resolve(document, schema)));
  for (const choices of [schema.anyOf, schema.oneOf].filter(Boolean)) parts.push(union(each(choices)));
  return parts.reduce(intersection, own);
}

/**
 * @typedef {object} Context
 * @property {any} was The release's document, in which its `$ref`s are looked up.
 * @property {any} now Today's.
 * @property {"request" | "reply"} direction
 */

/**
 * A request must accept all that it did. A reply must still give all that it did, in a type that it had.
 * @param {Context} context
 * @param {any} wasSchema
 * @param {any} nowSchema
 * @param {string} at
 * @returns {string[]}
 */
export function schemaBreaks(context, wasSchema, nowSchema, at) {
  const was = meaningOf(context.was, wasSchema);
  const now = meaningOf(context.now, nowSchema);
  // The release promised nothing here.
  if (was.size === TYPES.length) return [];
  const isRequest = context.direction === "request";
  const strays = isRequest ? [...was.keys()].filter((type) => !now.has(type)) : [...now.keys()].filter((type) => !was.has(type));
  if (strays.length > 0) return [`${at} ${isRequest ? "no longer takes" : "may now be"} ${strays.join(", ")}`];
  if (![...now.keys()].some((type) => type !== "null" || was.size === 1)) return [`${at} is now always empty`];
  return [...was].flatMap(([type, variant]) => {
    const today = now.get(type);
    return today ? variantBreaks(context, variant, today, at) : [];
  });
}

/**
 * @param {Context} context
 * @param {Variant} was
 * @param {Variant} now
 * @param {string} at
 */
function variantBreaks(context, was, now, at) {
  const isRequest = context.direction === "request";
  const breaks = [];
  for (const value of was.values ?? []) {
    if (!(now.values?.includes(value) ?? isRequest)) breaks.push(`${at} no longer lists ${JSON.stringify(value)}`);
  }
  if (isRequest && now.values && !was.values) breaks.push(`${at} now takes only ${now.values.join(", ")}`);
  if (was.pattern && now.pattern) {
    const [narrow, wide] = (isRequest ? [was.pattern, now.pattern] : [now.pattern, was.pattern]).map((text) => new RegExp(text));
    if (SAMPLES.some((text) => narrow.test(text) && !wide.test(text))) breaks.push(`${at} now has the pattern ${now.pattern}`);
  }
  if (was.members) breaks.push(...schemaBreaks(context, was.members, now.members, `${at}[]`));
  for (const [name, schema] of Object.entries(was.properties)) {
    if (name in now.properties) breaks.push(...schemaBreaks(context, schema, now.properties[name], `${at}.${name}`));
    else breaks.push(`${at}.${name} is gone`);
  }
  // Of an object that the release did not describe, today's may say more.
  const isDescribed = Object.keys(was.properties).length > 0;
  const [more, fewer] = isRequest ? [now, was] : [was, now];
  for (const name of isDescribed ? new Set(more.required) : []) {
    if (!fewer.required.includes(name)) breaks.push(`${at}.${name} is ${isRequest ? "now" : "no longer"} required`);
  }
  return breaks;
}

/**
 * Each operation by its method and path, with what it inherits.
 * @param {any} document
 * @returns {Map<string, any>}
 */
function operationsOf(document) {
  const operations = new Map();
  for (const [path, item] of Object.entries(document.paths)) {
    for (const method of ["get", "post", "put", "patch", "delete"].filter((method) => item[method])) {
      const operation = item[method];
      const all = [...(item.parameters ?? []), ...(operation.parameters ?? [])].map((one) => resolve(document, one));
      // The name of a part of the path is not sent.
      const sent = all.filter((one) => one.in !== "path");
      operations.set(`${method.toUpperCase()} ${path.replaceAll(/{\w+}/g, "{}")}`, {
        server: (operation.servers ?? item.servers ?? document.servers)[0].url,
        needsToken: (operation.security ?? document.security ?? []).length > 0,
        parameters: {
          type: "object",
          properties: Object.fromEntries(sent.map((one) => [one.name, one.schema])),
          required: sent.filter((one) => one.required).map((one) => one.name),
        },
        request: resolve(document, operation.requestBody),
        responses: operation.responses,
      });
    }
  }
  return operations;
}

/**
 * @param {Context} context
 * @param {any} was A request body or a response.
 * @param {any} now
 * @param {string} at
 */
function bodyBreaks(context, was, now, at) {
  if (was && !now) return [`${at} is gone`];
  return Object.entries(was?.content ?? {}).flatMap(([media, { schema }]) => {
    const today = now.content?.[media];
    return today ? schemaBreaks(context, schema, today.schema, at) : [`${at} is no longer ${media}`];
  });
}

/**
 * Compares two OpenAPI documents by meaning.
 * @param {any} was
 * @param {any} now
 */
export function routeBreaks(was, now) {
  /** @type {Context} */
  const request = { was, now, direction: "request" };
  /** @type {Context} */
  const reply = { was, now, direction: "reply" };
  const operations = operationsOf(now);
  return [...operationsOf(was)].flatMap(([name, old]) => {
    const today = operations.get(name);
    if (!today) return [`${name} is gone`];
    const breaks = lost(old.server, today.server, `${name} server`);
    if (today.needsToken && !old.needsToken) breaks.push(`${name} now needs a token`);
    if (today.request?.required && !old.request) breaks.push(`${name} now needs a body`);
    if (Object.keys(old.parameters.properties).length === 0 && today.parameters.required.length > 0) breaks.push(`${name} now needs a parameter`);
    breaks.push(...schemaBreaks(request, old.parameters, today.parameters, `${name} parameters`));
    breaks.push(...bodyBreaks(request, old.request, today.request, `${name} request`));
    for (const [status, response] of Object.entries(old.responses)) {
      breaks.push(...bodyBreaks(reply, resolve(was, response), resolve(now, today.responses[status]), `${name} ${status}`));
    }
    return breaks;
  });
}
