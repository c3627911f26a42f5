// Files that go into jobs and come out of them. None is held in memory unless that is asked for.

import { randomUUID } from "node:crypto";
import { constants, createReadStream, createWriteStream } from "node:fs";
import { access, rename, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { fileURLToPath } from "node:url";

import mime from "mime";

import { InvalidError, StoaError, StorageError, messageOf } from "./errors.js";

const ANY_MEDIA_TYPE = "application/octet-stream";

type Chunks = AsyncIterable<Uint8Array>;

/** What can be given as a file. */
export type FileLike = JobFile | Uint8Array | Blob;

/** A job's input or result that is a file. `for await` gives its bytes in chunks. */
export class JobFile implements AsyncIterable<Uint8Array> {
  /** Such as `application/pdf`. */
  readonly mediaType: string;
  /** In bytes. It is known for a file that came from another agent. */
  readonly size: number | undefined;
  readonly #read: () => Chunks;

  /** @internal */
  constructor(read: () => Chunks, mediaType: string, size?: number) {
    if (!mediaType.includes("/") || /[^ -~]/.test(mediaType)) {
      throw new InvalidError("a media type is one such as text/csv");
    }
    this.#read = read;
    this.mediaType = mediaType;
    this.size = size;
  }

  /** A file on disk. By default its media type goes by the end of its name. */
  static fromPath(path: string | URL, mediaType?: string): JobFile {
    const name = pathOf(path);
    return new JobFile(() => readPath(name), mediaType ?? mime.getType(name) ?? ANY_MEDIA_TYPE);
  }

  /** Bytes with a media type. */
  static fromBytes(bytes: Uint8Array, mediaType = ANY_MEDIA_TYPE): JobFile {
    // eslint-disable-next-line @typescript-eslint/require-await
    const read = async function* () {
      yield bytes;
    };
    return new JobFile(read, mediaType, bytes.length);
  }

  [Symbol.asyncIterator](): AsyncIterator<Uint8Array> {
    return this.#read()[Symbol.asyncIterator]();
  }

  /** All of it, in memory. */
  bytes(): Promise<Uint8Array> {
    return buffer(this);
  }

  /** All of it, read as UTF-8. */
  async text(): Promise<string> {
    return new TextDecoder().decode(await this.bytes());
  }

  /** Writes it to disk as it comes, and whole or not at all. */
  async save(path: string | URL): Promise<void> {
    const name = pathOf(path);
    const partial = join(dirname(name), `.stoa-${randomUUID()}.part`);
    try {
      await pipeline(this.#read(), createWriteStream(partial, { flags: "wx", flush: true }));
      await rename(partial, name);
    } catch (cause) {
      await rm(partial, { force: true });
      throw cause instanceof StoaError ? cause : unwritable(name, cause);
    }
  }
}

/** `undefined` if the value is no file. `mediaType` is for one that names none. */
export function fileOf(value: unknown, mediaType = ANY_MEDIA_TYPE): JobFile | undefined {
  if (value instanceof JobFile) return value;
  if (value instanceof Uint8Array) return JobFile.fromBytes(value, mediaType);
  if (value instanceof ArrayBuffer) return JobFile.fromBytes(new Uint8Array(value), mediaType);
  if (value instanceof Blob) return new JobFile(() => value.stream(), value.type || mediaType);
  return undefined;
}

/** Refuses a path that cannot be written, before a result for it is paid for. */
export async function checkWritable(path: string | URL): Promise<void> {
  const name = pathOf(path);
  await access(dirname(name), constants.W_OK).catch((cause: unknown) => {
    throw unwritable(name, cause);
  });
  const existing = await stat(name).catch(() => undefined);
  if (existing && !existing.isFile()) throw unwritable(name, "it is not a plain file");
}

async function* readPath(path: string): Chunks {
  try {
    yield* createReadStream(path) as Chunks;
  } catch (cause) {
    throw new StorageError(`cannot read ${path}: ${messageOf(cause)}`, { cause });
  }
}

function unwritable(path: string, cause: unknown): StorageError {
  return new StorageError(`cannot write ${path}: ${messageOf(cause)}`, { cause });
}

function pathOf(path: string | URL): string {
  return path instanceof URL ? fileURLToPath(path) : path;
}
