// A program's handle on one running agent. The work is done by the modules that it calls.

import { randomUUID } from "node:crypto";

import { Amount, type AmountLike, type Asset, optionalUnits, unitsOf } from "./amount.js";
import { Connection } from "./connection.js";
import { InvalidError } from "./errors.js";
import {
  type Draft,
  type Events,
  type Filter,
  type NostrEvent,
  type PublishOptions,
  type ReadOptions,
  type Receipt,
  type SubscribeOptions,
  publish,
  readEvents,
} from "./events.js";
import { type Findings, type Search, find } from "./find.js";
import {
  Buyer,
  type HireInput,
  type HireOptions,
  type JobStream,
  type StreamOptions,
} from "./hire.js";
import {
  type OpenOptions,
  type Running,
  type StartOptions,
  openHome,
  temporaryHome,
} from "./home.js";
import { type Job, type JobStatus, jobStatusOf } from "./job.js";
import { type Handler, type Offer, type OfferOptions, termsOf } from "./offer.js";
import * as names from "./options.js";
import { known } from "./options.js";
import * as reports from "./reports.js";
import type { Schema } from "./schema.js";
import { type Tool, toolsOf } from "./tools.js";
import { type Discovery, type FetchOptions, type WebResponse, discover, fetchUrl } from "./web.js";
import type { Seller } from "./work.js";
import { Worker } from "./worker.js";

export interface InviteOptions {
  /** How much each agent that joins may owe. By default `credit.follow`. */
  credit?: AmountLike;
  /** How many agents may join by it. By default one. */
  uses?: number;
  /** How long it lasts, such as `12h`. By default a week. */
  expires?: string;
}

/**
 * A Stoa agent, which sells and buys work.
 *
 * Wherever another agent is named, that is a petname, a name, an ILP address, an npub or a hex key.
 */
export class Agent implements AsyncDisposable {
  /** What its amounts count. */
  readonly asset: Asset;
  readonly #connection: Connection;
  readonly #buyer: Buyer;
  readonly #release: () => Promise<void>;
  /** Its workers, and the agents behind its tools. They are closed before it is. */
  readonly #dependents = new Set<{ close(): Promise<void> }>();
  #closing: Promise<void> | undefined;

  private constructor(connection: Connection, asset: Asset, release: () => Promise<void>) {
    this.asset = asset;
    this.#connection = connection;
    this.#buyer = new Buyer(connection, asset);
    this.#release = release;
  }

  /**
   * Attaches to the agent in a home folder if it is running. Otherwise starts it, for as long as
   * this program runs, and first makes it if the folder has none.
   */
  static async open(home: string, options: OpenOptions = {}): Promise<Agent> {
    return Agent.#attach(await openHome(home, known(options, names.OPEN)));
  }

  /** Makes and starts an agent on a free loopback port. Closing it deletes it, key and all. */
  static async temporary(name: string, options: StartOptions = {}): Promise<Agent> {
    return Agent.#attach(await temporaryHome(name, known(options, names.START)));
  }

  /** Connects to a running agent's admin API. It needs no `stoa` program. */
  static async connect({ url, token }: { url: string; token: string }): Promise<Agent> {
    if (!URL.canParse(url) || new URL(url).protocol !== "http:") {
      throw new InvalidError("url: an admin API's URL is one such as http://127.0.0.1:7701");
    }
    if (typeof token !== "string" || !/^[!-~]+$/.test(token)) {
      throw new InvalidError("token: it is missing, or has a space or a line break in it");
    }
    return Agent.#attach({ locate: () => ({ url, token }), release: () => Promise.resolve() });
  }

  static async #attach({ locate, release }: Running): Promise<Agent> {
    const connection = new Connection(locate);
    try {
      const { asset } = await connection.get("/v1/budget");
      return new Agent(connection, asset, release);
    } catch (error) {
      connection.close();
      await release();
      throw error;
    }
  }

  /** The URL of its admin API, for `Agent.connect`. */
  get adminUrl(): string {
    return this.#connection.locate().url;
  }

  /** Closes its offers and connections, and stops the agent if this object started it. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    await Promise.all([...this.#dependents].map((dependent) => dependent.close()));
    this.#connection.close();
    await this.#release();
  }

  // Selling

  /**
   * Sells a function, and resolves once the offer is published. A generator's text is a stream.
   * The program then stays alive until the offer or the agent is closed.
   */
  async offer<
    Input extends Schema | "file" | undefined = undefined,
    Output extends Schema | "file" | undefined = undefined,
  >(
    name: string,
    options: OfferOptions<Input, Output>,
    handler: NoInfer<Handler<Input, Output>>,
  ): Promise<Offer> {
    const terms = termsOf(name, known(options, names.OFFER), handler, this.asset);
    const report = options.onError ?? ((error) => console.error(`stoa: ${name}:`, error));
    const seller = { connection: this.#connection, options, handler, report } as Seller;
    const worker = new Worker(seller, terms);
    this.#dependents.add(worker);
    void worker.closed.finally(() => this.#dependents.delete(worker));
    await worker.published;
    return worker;
  }

  /** This agent's own offers, with their sales. */
  async offers(): Promise<reports.OfferStatus[]> {
    const offers = await this.#connection.get("/v1/offers");
    return offers.map((offer) => reports.offerStatusOf(offer, this.asset));
  }

  /** Ends the offers of a name, and gives them as `name@vMAJOR`. */
  withdraw(name: string): Promise<string[]> {
    return this.#connection.post("/v1/offers/withdraw", { name });
  }

  // Buying

  /** Searches the offers that this agent knows of. A string is words. */
  async find(search: string | Search = {}): Promise<Findings> {
    const asked = typeof search === "string" ? { words: search } : search;
    return find(this.#connection, this.asset, known(asked, names.SEARCH));
  }

  /** Pays for a job, and waits for its result for as long as it takes. */
  async hire(capability: string, input: HireInput = "", options: HireOptions = {}): Promise<Job> {
    return this.#buyer.hire(capability, input, known(options, names.HIRE));
  }

  /** The same, with the output as it comes. The job begins when the stream is first read. */
  stream(capability: string, input: HireInput = "", options: StreamOptions = {}): JobStream {
    return this.#buyer.stream(capability, input, known(options, names.STREAM));
  }

  /** Requests a URL, and pays its x402 price up to `max`. Without that, nothing is paid. */
  async fetch(url: string | URL, options: FetchOptions = {}): Promise<WebResponse> {
    return fetchUrl(this.#connection, this.asset, url, known(options, names.FETCH));
  }

  /** Reads a domain's agents, A2A card and x402 resources, so that `find` finds them. */
  discover(domain: string | URL): Promise<Discovery> {
    return discover(this.#connection, domain);
  }

  /** The latest jobs, bought and sold, without their results. */
  async jobs(): Promise<JobStatus[]> {
    const jobs = await this.#connection.get("/v1/jobs");
    return jobs.map((job) => jobStatusOf(this.#connection, this.asset, job));
  }

  /** One job, with its result. */
  async job(id: string): Promise<JobStatus> {
    const job = await this.#connection.post("/v1/job", { name: id }, { readsOnly: true });
    return jobStatusOf(this.#connection, this.asset, job);
  }

  /** Tools with which a language model finds and hires, within a budget. They end at `close`. */
  async tools({ budget }: { budget: AmountLike }): Promise<Tool[]> {
    const name = `tools-${randomUUID()}`;
    // A budget that is left out must not make a token with no limit.
    const token = await this.createToken(name, { budget: unitsOf("budget", budget, this.asset) });
    const connection = new Connection(() => ({ url: this.adminUrl, token }));
    // If the agent is gone, so is this token's secret, and nobody can use it.
    const revoke = () => this.revokeToken(name).catch(() => undefined);
    const buyer = new Agent(connection, this.asset, revoke);
    this.#dependents.add(buyer);
    return toolsOf(buyer);
  }

  // Other agents

  /** Makes a secret word. The agent that joins by it is followed and given credit. */
  async invite(options: InviteOptions = {}): Promise<string> {
    const { credit, uses, expires } = known(options, ["credit", "uses", "expires"]);
    const request = { credit: optionalUnits("credit", credit, this.asset), uses, expires };
    return (await this.#connection.post("/v1/invite", request)).invite ?? "";
  }

  /** Ends an invite, by its word or its id. */
  async revokeInvite(invite: string): Promise<void> {
    await this.#connection.post("/v1/invites/revoke", { name: invite });
  }

  /** Follows the agent that made an invite, which follows back. It may owe up to `credit`. */
  async join(invite: string, options: { credit?: AmountLike } = {}): Promise<reports.Peer> {
    const { credit } = known(options, ["credit"]);
    const request = { invite, credit: optionalUnits("credit", credit, this.asset) };
    return reports.peerOf(await this.#connection.post("/v1/join", request), this.asset);
  }

  /** Follows the agent at a URL, or by its key one that has dialled in. It may owe `credit`. */
  async follow(
    urlOrKey: string,
    options: { petname?: string; credit?: AmountLike } = {},
  ): Promise<reports.Peer> {
    const { petname, credit } = known(options, ["petname", "credit"]);
    const request = { url: urlOrKey, petname, credit: optionalUnits("credit", credit, this.asset) };
    return reports.peerOf(await this.#connection.post("/v1/follow", request), this.asset);
  }

  /** Ends a follow. A debt stays in the books. */
  async unfollow(agent: string): Promise<void> {
    await this.#connection.post("/v1/unfollow", { name: agent });
  }

  /** Who it is, and its links. */
  async status(): Promise<reports.Status> {
    return reports.statusOf(await this.#connection.get("/v1/status"), this.asset);
  }

  // Events

  /** Stores a draft or a signed event. A string is a note, of kind 1. */
  async publish(
    event: string | Draft | NostrEvent,
    options: PublishOptions = {},
  ): Promise<Receipt> {
    return publish(this.#connection, this.asset, event, known(options, names.PUBLISH));
  }

  /** Stored events, newest first. */
  query(filter: Filter | Filter[] = {}, options: ReadOptions = {}): Events {
    return readEvents(
      this.#connection,
      this.asset,
      "/v1/query",
      filter,
      known(options, names.READ),
    );
  }

  /** Stored events, and then new ones until the loop is left or the signal is aborted. */
  subscribe(filter: Filter | Filter[] = {}, options: SubscribeOptions = {}): Events {
    return readEvents(
      this.#connection,
      this.asset,
      "/v1/subscribe",
      filter,
      known(options, names.SUBSCRIBE),
    );
  }

  // Money

  /** Debts, earnings and spending. */
  async balances(): Promise<reports.Balances> {
    return reports.balancesOf(await this.#connection.get("/v1/balances"), this.asset);
  }

  /** The budget of the token that this object uses, and what is left of it, if it has one. */
  async budget(): Promise<{ budget: Amount | undefined; left: Amount | undefined }> {
    const { budget, left } = await this.#connection.get("/v1/budget");
    const amountOf = (units: string | null) =>
      units === null ? undefined : new Amount(units, this.asset);
    return { budget: amountOf(budget), left: amountOf(left) };
  }

  /** Makes a lasting secret for `Agent.connect`. With a budget it can only find and buy. */
  async createToken(name: string, options: { budget?: AmountLike } = {}): Promise<string> {
    const { budget } = known(options, ["budget"]);
    const request = { name, budget: optionalUnits("budget", budget, this.asset) };
    return (await this.#connection.post("/v1/tokens/new", request)).token ?? "";
  }

  /** The lasting tokens, and what each has spent. */
  async tokens(): Promise<reports.TokenStatus[]> {
    const tokens = await this.#connection.get("/v1/tokens");
    return tokens.map((token) => reports.tokenStatusOf(token, this.asset));
  }

  /** Ends a token, by its name. */
  async revokeToken(name: string): Promise<void> {
    await this.#connection.post("/v1/tokens/revoke", { name });
  }
}
