openapi: 3.1.0
info:
  title: Stoa
  version: 0.1.0
  description: |
    An agent's HTTP routes, on its admin port, its public port and its metrics port.
    `admin.json` in the home folder has the admin port's `url` and its `token`, both new for each run.
    Times are seconds since 1970. An answer may gain fields.
servers:
  - url: http://127.0.0.1:{port}
    description: The admin port
    variables: {port: {default: "0", description: As in admin.json}}
security: [{token: []}]
paths:
  /v1/follow:
    post:
      summary: Follows an agent. With `untrusted`, the URL must be public, and no follow is changed.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [url]
              properties:
                url: {type: string}
                petname: {type: string}
                credit: {anyOf: [{$ref: "#/components/schemas/Amount"}, {type: "null"}]}
                untrusted: {type: boolean}
            example: {url: "wss://bob.example.com"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Followed"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/peers/add:
    post:
      summary: Adds a stock peer, or replaces its terms.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [name, token]
              properties:
                name: {type: string}
                token: {type: string}
                credit: {$ref: "#/components/schemas/Amount"}
                address: {type: string}
                url: {type: string}
                relation: {enum: [child, peer, parent]}
                accept: {type: array, items: {type: string}}
                asset_code: {type: string}
                asset_scale: {type: integer}
                rate: {type: string}
                callback: {type: boolean}
            example: {name: wallet, token: a-secret}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: "null"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/status:
    get:
      summary: Its links, and the size of its graph.
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/routes:
    get:
      summary: Where packets go, nearest first.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Route"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/graph:
    get:
      summary: The nearest 60 agents, this one first, with their follows among each other, and the first 60 routes.
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Graph"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/names:
    post:
      summary: What this agent calls each key.
      requestBody:
        content:
          application/json:
            schema: {type: array, items: {$ref: "#/components/schemas/Hex"}}
            example: []
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: object, additionalProperties: {type: string}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/key:
    post:
      summary: The key of an AGENT.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
            example: {name: bob}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Hex"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/ping:
    post:
      summary: The round trip to an agent, and the fee on the way.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
            example: {name: bob}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Ping"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/publish:
    post:
      summary: Stores a draft or a signed event, here or at an agent.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                agent: {type: string}
                max: {$ref: "#/components/schemas/Amount"}
                hops: {type: integer}
                draft: {$ref: "#/components/schemas/Draft"}
                event: {$ref: "#/components/schemas/Event"}
            example: {agent: bob, draft: {kind: 1, content: Hello, tags: []}}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/query:
    post:
      summary: Stored events. It ends in `done` or `error`.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Reading"}
            example: {agent: bob, filters: [{kinds: [1]}]}
      responses:
        "200": {description: A line each, content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Line"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/subscribe:
    post:
      summary: Stored events, `end_of_stored`, and then new ones.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Reading"}
            example: {filters: [{kinds: [1]}]}
      responses:
        "200": {description: A line each, content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Line"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/import:
    post:
      summary: Stores up to 4 MiB of signed events.
      requestBody:
        content:
          application/json:
            schema: {type: array, items: {$ref: "#/components/schemas/Event"}}
            example: []
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Imported"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/export:
    post:
      summary: Stored events, private ones too.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Filters"}
            example: {filters: [{kinds: [1]}]}
      responses:
        "200": {description: A line each, content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/delete:
    post:
      summary: Removes events, and gives their number.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Filters"}
            example: {filters: [{kinds: [1]}]}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: integer}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sync:
    post:
      summary: Copies events to and from a relay. It ends in `done` or `error`.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [url, filters]
              properties:
                url: {type: string}
                filters: {type: array, items: {$ref: "#/components/schemas/Filter"}}
                direction: {enum: [both, down, up]}
            example: {url: "wss://bob.example.com", filters: [{kinds: [7]}]}
      responses:
        "200": {description: A line each, content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Line"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/packets:
    get:
      summary: Packets as they cross its links, at most 650 a second.
      responses:
        "200": {description: A line each, content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Packet"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/pay:
    post:
      summary: Sends money by STREAM.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [to, amount]
              properties:
                to: {type: string}
                amount: {$ref: "#/components/schemas/Amount"}
                max: {$ref: "#/components/schemas/Amount"}
                in_their_units: {type: boolean}
                prepaid_for: {$ref: "#/components/schemas/Hex"}
            example: {to: bob, amount: "5"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Paid"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/offers/add:
    post:
      summary: Sells work, by the keys of an offer in market.md. Gives its name.
      requestBody:
        content:
          application/json:
            schema: {type: object}
            example: {name: text.copy, description: Copies a text, price: "5", command: [cat]}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/offers/withdraw:
    post:
      summary: Ends the offers of a name, and gives them.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
            example: {name: text.copy}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {type: string}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/find:
    post:
      summary: Searches what this agent knows of, or what `agent` does.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                agent: {type: string}
                provider: {type: string}
                search: {$ref: "#/components/schemas/Search"}
            example: {search: {cap: text.shout}}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Findings"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/hire:
    post:
      summary: Pays for a job.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [capability]
              properties:
                capability: {type: string}
                input: {type: string}
                params: {type: array, items: {type: array, items: {type: string}}}
                agent: {type: string}
                max: {$ref: "#/components/schemas/Amount"}
                priority: {type: boolean}
                no_wait: {type: boolean}
                confidential: {type: boolean}
            example: {capability: text.shout, input: hello}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Hired"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/jobs:
    get:
      summary: The latest jobs, bought and sold.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Job"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/job:
    post:
      summary: One job by its id, with its result.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Job"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/rate:
    post:
      summary: Rates or endorses an agent, and gives the trust in it.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [agent]
              properties:
                agent: {type: string}
                marks: {type: object, additionalProperties: {type: number}}
                endorse: {type: string}
            example: {agent: bob, marks: {honesty: 0.9}}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Trust"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/agree:
    post:
      summary: Settles on a protocol, by a need as in agreements.md, and with `input` trades by it.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [agent, need]
              properties:
                agent: {type: string}
                need: {type: object}
                input: {}
                max: {$ref: "#/components/schemas/Amount"}
                share: {type: boolean}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Deal"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/agreements:
    get:
      summary: The agreements that are kept.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Agreement"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/intents/discover:
    post:
      summary: Asks a broker's index who can do something.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [words]
              properties:
                broker: {type: string}
                words: {type: string}
            example: {broker: bob, words: shouts}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Match"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/intents/hire:
    post:
      summary: Bargains for a job, and has it done.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [capability, input]
              properties:
                capability: {type: string}
                input: {type: string}
                agent: {type: string}
                max: {$ref: "#/components/schemas/Amount"}
            example: {capability: text.shout, input: hello}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/IntentStatus"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/intents/send:
    post:
      summary: Gives an intent to a broker.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [intent]
              properties:
                broker: {type: string}
                intent: {$ref: "#/components/schemas/Intent"}
                max: {$ref: "#/components/schemas/Amount"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/IntentStatus"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/intents/await:
    post:
      summary: Waits for a sent intent's end, by its id.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/IntentStatus"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/intents/cancel:
    post:
      summary: Takes back a queued intent, by its id.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/IntentStatus"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/intents/reply:
    post:
      summary: Answers an intent in the inbox, or declines it with a reason.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [id]
              properties:
                id: {type: string}
                result: {}
                decline: {type: string}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/IntentStatus"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/intents:
    get:
      summary: The latest intents, sent and received.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/IntentStatus"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/parties:
    get:
      summary: Who uses this agent as a broker.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Party"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/balances:
    get:
      summary: Debts, prepaid credit, earnings and spending.
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Books"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/credit/grant:
    post:
      summary: Gives prepaid credit to an AGENT or a DID, and says how much it has.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Adjustment"}
            example: {name: bob, amount: "50", reason: a trial}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Amount"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/credit:
    post:
      summary: Prepaid credit by key, of one or of all.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                name: {type: string}
            example: {}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: object, additionalProperties: {$ref: "#/components/schemas/Amount"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/credit/revoke:
    post:
      summary: Takes prepaid credit away, and says how much is left.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Adjustment"}
            example: {name: bob, reason: it is over}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Amount"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/credit/withdraw:
    post:
      summary: Has this agent's credit at another paid back.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
            example: {name: bob}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Withdrawn"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/ledger/history:
    post:
      summary: The journal's next entries after an id, or none at its end.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                after: {type: integer}
                peer: {type: string}
            example: {after: 0}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Entry"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/ledger/earnings:
    post:
      summary: Earnings by service and peer.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                since: {type: integer}
                until: {type: integer}
            example: {}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Earning"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/ledger/timeline:
    post:
      summary: Earnings by `step` seconds since a time. While there is `more`, ask again with `through` as `after`.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [since, step]
              properties:
                since: {type: integer}
                step: {type: integer}
                after: {type: [integer, "null"]}
            example: {since: 0, step: 3600}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Timeline"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/ledger/audit:
    get:
      summary: The mismatches in the books.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {type: string}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/ledger/clear:
    post:
      summary: Accepts the loss of an agent's write-offs, and gives the amount.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Adjustment"}
            example: {name: bob}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Amount"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/settle:
    post:
      summary: Pays a peer, or with `record` books a payment for that reason.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [peer]
              properties:
                peer: {type: string}
                amount: {$ref: "#/components/schemas/Amount"}
                chain: {type: string}
                record: {type: string}
                received: {type: boolean}
            example: {peer: bob, record: paid in cash}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Settled"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/channels:
    get:
      summary: The payment channels.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Channel"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/channels/open:
    post:
      summary: Locks a deposit.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [agent, deposit]
              properties:
                agent: {type: string}
                deposit: {$ref: "#/components/schemas/Amount"}
                chain: {type: string}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Channel"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/channels/redeem:
    post:
      summary: Redeems the claims of an agent or a channel, or all.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                name: {type: string}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Channel"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/channels/close:
    post:
      summary: Closes the channels of an agent, or one.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Channel"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/dids/new:
    post:
      summary: Makes an identity for a purpose.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Purpose"}
            example: {purpose: shopping}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/OwnDid"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/dids/show:
    post:
      summary: One identity, by default the main one.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Purpose"}
            example: {}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/OwnDid"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/dids/rotate:
    post:
      summary: Replaces an identity's key.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Purpose"}
            example: {purpose: shopping}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/OwnDid"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/dids/deactivate:
    post:
      summary: Ends an identity.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Purpose"}
            example: {purpose: shopping}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/OwnDid"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/dids:
    get:
      summary: This agent's identities.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/OwnDid"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/dids/resolve:
    post:
      summary: Anyone's DID document.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: object}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/discover:
    post:
      summary: Reads a domain's directory.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
            example: {name: "wss://bob.example.com"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Discovery"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/register:
    post:
      summary: Asks the search agent at a domain to list this one.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: "null"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/fetch:
    post:
      summary: Requests a URL, logged in by a DID.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [url]
              properties:
                url: {type: string}
                body: {type: string}
                purpose: {type: string}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/WebResponse"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/approvals:
    get:
      summary: What waits for a person.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Approval"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/approve:
    post:
      summary: Allows an action, by BIP-340 over the SHA-256 of `stoa.approval.v1`, a newline and the statement. A null refuses it.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [id]
              properties:
                id: {type: string}
                signature: {type: [string, "null"]}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: "null"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/human:
    get:
      summary: The key of human authorization.
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/HumanKey"}}}}
        default: {$ref: "#/components/responses/Failure"}
    post:
      summary: Sets that key. A null turns it off.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/HumanKey"}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: "null"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/signing-log:
    get:
      summary: Checks the whole log of signing, and gives its last 1,000 lines.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Signing"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/doctor:
    get:
      summary: The usual mistakes that the running agent can see.
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Finding"}}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/console:
    post:
      summary: A ticket, which buys the token at /session once, within an hour.
      requestBody:
        content:
          application/json:
            schema: {}
            example: {}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Ticket"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/peers/remove:
    post:
      summary: Withdraws a stock peer's token.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
            example: {name: wallet}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: "null"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/unfollow:
    post:
      summary: Ends a follow, and gives its key.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Name"}
            example: {name: bob}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Hex"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /session:
    post:
      summary: Trades a console's ticket for `{token}`.
      security: []
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/Ticket"}}}}
      responses:
        "200": {description: "The token"}
        "401": {description: "The ticket is unknown, used or old"}
  /openapi.yaml:
    get:
      summary: This description.
      security: []
      responses:
        "200": {description: "It"}
  /:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: The Nostr relay by WebSocket, or else the NIP-11 document. On the admin port, the console.
      security: []
      responses:
        "101": {description: "NIP-01"}
        "200": {description: "The document"}
    post:
      summary: A NIP-86 call, signed by NIP-98.
      security: []
      requestBody: {content: {application/nostr+json+rpc: {schema: {type: object}}}}
      responses:
        "200": {description: "Its result or error"}
        "401": {description: "The signer may not manage this relay"}
  /btp:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: BTP by WebSocket.
      security: []
      responses:
        "101": {description: "BTP"}
        "426": {description: "It was no WebSocket"}
  /ainp:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: AINP by WebSocket.
      security: []
      responses:
        "101": {description: "AINP"}
        "426": {description: "It was no WebSocket"}
  /ilp:
    servers: [{url: "http://127.0.0.1:7700"}]
    post:
      summary: ILP over HTTP, with a stock peer's bearer token.
      security: []
      requestBody: {content: {application/octet-stream: {schema: {}}}}
      responses:
        "200": {description: "The reply"}
        "202": {description: "The reply goes to the callback"}
        "400": {description: "It is no packet"}
        "401": {description: "The token is unknown"}
  /.well-known/pay:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: SPSP, to pay the agent.
      security: []
      responses:
        "200": {description: "An address and a secret"}
  /pay/{key}:
    servers: [{url: "http://127.0.0.1:7700"}]
    parameters: [{name: key, in: path, required: true, schema: {type: string}}]
    get:
      summary: SPSP, to top up a key's prepaid credit.
      security: []
      responses:
        "200": {description: "An address and a secret"}
        "404": {description: "That is no key"}
  /api/capabilities/search:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: Searches capabilities, as in market.md.
      security: []
      parameters:
        - {name: cap, in: query, schema: {type: string}}
        - {name: q, in: query, schema: {type: string}}
        - {name: min_similarity, in: query, schema: {type: number}}
        - {name: tags, in: query, schema: {type: string}}
        - {name: provider, in: query, schema: {$ref: "#/components/schemas/Hex"}}
        - {name: supported_language, in: query, schema: {type: string}}
        - {name: min_trust, in: query, schema: {type: number}}
        - {name: max_latency_ms, in: query, schema: {type: integer}}
        - {name: max_price_usd, in: query, schema: {type: number}}
        - {name: max_price, in: query, schema: {$ref: "#/components/schemas/Amount"}}
        - {name: include_conflicts, in: query, schema: {type: boolean}}
        - {name: limit, in: query, schema: {type: integer}}
        - {name: sort_by, in: query, schema: {enum: [relevance, trust, latency, price]}}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Findings"}}}}
        "403": {description: "relay.read is off"}
        "404": {description: "The query is malformed"}
  /ad.json:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: The signed description of the agent.
      security: []
      responses:
        "200": {description: "JSON-LD"}
        "401": {description: "It came with a signature or a token that is not good"}
        "429": {description: "Too many are logging in"}
  /.well-known/agent-descriptions:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: The agents that it lists, 100 to a page.
      security: []
      parameters:
        - {name: after, in: query, schema: {$ref: "#/components/schemas/Hex"}}
      responses:
        "200": {description: "JSON-LD"}
  /.well-known/nostr.json:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: Its NIP-05 names.
      security: []
      parameters:
        - {name: name, in: query, schema: {type: string}}
      responses:
        "200": {description: "Names and relays"}
  /.well-known/did.json:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: A DID document.
      security: []
      responses:
        "200": {description: "It"}
        "404": {description: "No DID has its document here"}
  /did.json:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: A DID document.
      security: []
      responses:
        "200": {description: "It"}
        "404": {description: "No DID has its document here"}
  /agent/{fingerprint}/did.json:
    servers: [{url: "http://127.0.0.1:7700"}]
    parameters: [{name: fingerprint, in: path, required: true, schema: {type: string}}]
    get:
      summary: A DID document.
      security: []
      responses:
        "200": {description: "It"}
        "404": {description: "No DID has its document here"}
  /anp/login:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: "Logs in by did:wba."
      security: []
      responses:
        "200": {description: "The DID, with a token in Authentication-Info"}
        "401": {description: "The request is not signed by a DID"}
        "429": {description: "Too many are logging in"}
    post:
      summary: The same, with a signed body.
      security: []
      responses:
        "200": {description: "The DID, with a token in Authentication-Info"}
        "401": {description: "The request is not signed by a DID"}
        "429": {description: "Too many are logging in"}
  /anp/register:
    servers: [{url: "http://127.0.0.1:7700"}]
    post:
      summary: Lists the signer, whose description is at `url`.
      security: []
      requestBody: {content: {application/json: {schema: {type: object, properties: {url: {type: string}}}}}}
      responses:
        "200": {description: "It is listed"}
        "401": {description: "The request is not signed by a DID"}
        "403": {description: "It takes no registrations"}
  /health:
    servers: [{url: "http://127.0.0.1:7700"}, {url: "http://127.0.0.1:9700", description: metrics.listen}]
    get:
      summary: Whether the process answers.
      security: []
      responses:
        "200": {description: "It does"}
  /ready:
    servers: [{url: "http://127.0.0.1:9700", description: metrics.listen}]
    get:
      summary: Whether a packet could be booked.
      security: []
      responses:
        "200": {description: "It could"}
        "503": {description: "Why not"}
  /metrics:
    servers: [{url: "http://127.0.0.1:9700", description: metrics.listen}]
    get:
      summary: The metrics in operations.md.
      security: []
      responses:
        "200": {description: "OpenMetrics text"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  responses:
    Failure:
      description: |
        400 invalid, 401 no token, 402 over a limit, 403 another site or no approval, 404 an unknown agent,
        409 refused, 500 config or storage, 502 network, 503 stopped. A body that cannot be read gets 400,
        413, 415 or 422, with the cause as plain text.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Amount: {type: string, pattern: "^[0-9]+$", description: Whole units}
    Balance: {type: string, pattern: "^-?[0-9]+$", description: Positive when the peer owes us}
    Hex: {type: string, pattern: "^[0-9a-f]{64}$", description: A key or an id}
    Filter: {type: object, description: A NIP-01 filter}
    Name:
      type: object
      required: [name]
      properties:
        name: {type: string}
    Draft:
      type: object
      required: [kind]
      properties:
        kind: {type: integer}
        content: {type: string}
        tags: {type: array, items: {type: array, items: {type: string}}}
        created_at: {type: integer}
    Filters:
      type: object
      required: [filters]
      properties:
        filters: {type: array, items: {$ref: "#/components/schemas/Filter"}}
    Reading:
      type: object
      required: [filters]
      properties:
        agent: {type: [string, "null"]}
        max: {anyOf: [{$ref: "#/components/schemas/Amount"}, {type: "null"}]}
        filters: {type: array, items: {$ref: "#/components/schemas/Filter"}}
    Adjustment:
      type: object
      required: [name]
      properties:
        name: {type: string}
        amount: {$ref: "#/components/schemas/Amount"}
        reason: {type: string}
    Purpose:
      type: object
      properties:
        purpose: {type: string}
        host: {type: string}
    Search:
      type: object
      properties:
        cap: {type: string}
        q: {type: string}
        embedding: {type: object}
        min_similarity: {type: number}
        tags: {type: array, items: {type: string}}
        provider: {$ref: "#/components/schemas/Hex"}
        min_trust: {type: number}
        max_latency_ms: {type: integer}
        max_price_usd: {type: number}
        max_price: {$ref: "#/components/schemas/Amount"}
        supported_language: {type: string}
        sort_by: {enum: [relevance, trust, latency, price]}
        include_conflicts: {type: boolean}
        limit: {type: integer}
    Intent:
      type: object
      properties:
        kind: {type: string}
        semantics: {type: object}
        to: {type: string}
        query: {type: string}
        bid: {$ref: "#/components/schemas/Amount"}
        budget: {$ref: "#/components/schemas/Amount"}
        urgency: {type: number}
        ttl: {type: string}
        timeout: {type: string}
        no_queue: {type: boolean}
        negotiation_id: {type: string}
    Error:
      type: object
      required: [kind, message]
      properties:
        kind: {enum: [invalid, config, storage, network, unknown_agent, over_limit, refused, needs_approval, stopped]}
        message: {type: string}
        code: {type: [string, "null"]}
    Event:
      type: object
      required: [id, pubkey, created_at, kind, tags, content, sig]
      properties:
        id: {$ref: "#/components/schemas/Hex"}
        pubkey: {$ref: "#/components/schemas/Hex"}
        created_at: {type: integer}
        kind: {type: integer}
        tags: {type: array, items: {type: array, items: {type: string}}}
        content: {type: string}
        sig: {type: string}
    Status:
      type: object
      required: [name, address, pubkey, npub, url, version, peers, agents, subscriptions]
      properties:
        name: {type: string}
        address: {type: string}
        pubkey: {$ref: "#/components/schemas/Hex"}
        npub: {type: string}
        url: {type: string}
        version: {type: string}
        peers: {type: array, items: {$ref: "#/components/schemas/Peer"}}
        agents: {type: integer}
        subscriptions: {type: integer}
    Peer:
      type: object
      required: [name, address, credit_limit, linked, follows_back]
      properties:
        name: {type: string}
        pubkey: {anyOf: [{$ref: "#/components/schemas/Hex"}, {type: "null"}]}
        address: {type: string}
        url: {type: [string, "null"]}
        credit_limit: {$ref: "#/components/schemas/Amount"}
        linked: {type: boolean}
        follows_back: {type: boolean}
        relation: {type: [string, "null"]}
        assigned_address: {type: [string, "null"]}
        error: {type: [string, "null"]}
    Route:
      type: object
      required: [address, fee, mutual, conflict]
      properties:
        address: {type: string}
        pubkey: {anyOf: [{$ref: "#/components/schemas/Hex"}, {type: "null"}]}
        via: {type: [string, "null"]}
        hops: {type: [integer, "null"]}
        fee: {$ref: "#/components/schemas/Amount"}
        mutual: {type: boolean}
        conflict: {type: boolean}
    Graph:
      type: object
      required: [agents, routes]
      properties:
        agents: {type: array, items: {$ref: "#/components/schemas/GraphAgent"}}
        routes: {type: array, items: {$ref: "#/components/schemas/Route"}}
    GraphAgent:
      type: object
      required: [pubkey, name, hops, follows]
      properties:
        pubkey: {$ref: "#/components/schemas/Hex"}
        name: {type: string}
        hops: {type: integer}
        follows: {type: array, items: {$ref: "#/components/schemas/Hex"}}
    Packet:
      type: object
      required: [packet, time, direction, peer, to, amount, micros]
      properties:
        packet: {type: string}
        time: {type: integer}
        direction: {enum: [in, out]}
        peer: {type: string}
        pubkey: {anyOf: [{$ref: "#/components/schemas/Hex"}, {type: "null"}]}
        to: {type: string}
        amount: {$ref: "#/components/schemas/Amount"}
        refusal: {type: [string, "null"]}
        micros: {type: integer}
    Finding:
      type: object
      required: [check, verdict, says]
      properties:
        check: {type: string}
        verdict: {enum: [ok, warning, problem]}
        says: {type: string}
        advice: {type: [string, "null"]}
    Books:
      type: object
      required: [peers, prepaid, escrow, refunded, earned, spent, spent_today]
      properties:
        peers: {type: array, items: {$ref: "#/components/schemas/Account"}}
        prepaid: {type: object, additionalProperties: {$ref: "#/components/schemas/Amount"}}
        escrow: {type: object, additionalProperties: {$ref: "#/components/schemas/Amount"}}
        refunded: {$ref: "#/components/schemas/Amount"}
        earned: {type: object, additionalProperties: {$ref: "#/components/schemas/Amount"}}
        spent: {$ref: "#/components/schemas/Amount"}
        spent_today: {$ref: "#/components/schemas/Amount"}
    Account:
      type: object
      required: [peer, balance, held, credit_limit, written_off, unconfirmed, flagged]
      properties:
        peer: {type: string}
        pubkey: {anyOf: [{$ref: "#/components/schemas/Hex"}, {type: "null"}]}
        balance: {$ref: "#/components/schemas/Balance"}
        held: {$ref: "#/components/schemas/Amount"}
        credit_limit: {$ref: "#/components/schemas/Amount"}
        written_off: {$ref: "#/components/schemas/Amount"}
        unconfirmed: {$ref: "#/components/schemas/Amount"}
        flagged: {type: boolean}
        unit: {type: [string, "null"]}
    Followed:
      type: object
      required: [name, pubkey, address, credit_limit, linked, follows_back, conflict]
      properties:
        name: {type: string}
        pubkey: {$ref: "#/components/schemas/Hex"}
        address: {type: string}
        credit_limit: {$ref: "#/components/schemas/Amount"}
        linked: {type: boolean}
        follows_back: {type: boolean}
        conflict: {type: boolean}
        error: {type: [string, "null"]}
    Receipt:
      type: object
      required: [id, paid, duplicate]
      properties:
        id: {$ref: "#/components/schemas/Hex"}
        paid: {$ref: "#/components/schemas/Amount"}
        duplicate: {type: boolean}
    Imported:
      type: object
      required: [stored, duplicates, outdated, refused]
      properties:
        stored: {type: integer}
        duplicates: {type: integer}
        outdated: {type: integer}
        refused: {type: array, items: {type: array, items: {}}}
    Line:
      type: object
      properties:
        event: {anyOf: [{$ref: "#/components/schemas/Event"}, {type: "null"}]}
        paid: {anyOf: [{$ref: "#/components/schemas/Amount"}, {type: "null"}]}
        end_of_stored: {type: [boolean, "null"]}
        synced: {type: [object, "null"]}
        note: {type: [string, "null"]}
        done: {type: [boolean, "null"]}
        error: {anyOf: [{$ref: "#/components/schemas/Error"}, {type: "null"}]}
    Paid:
      type: object
      required: [paid, delivered, packets]
      properties:
        paid: {$ref: "#/components/schemas/Amount"}
        delivered: {$ref: "#/components/schemas/Amount"}
        asset_code: {type: [string, "null"]}
        asset_scale: {type: [integer, "null"]}
        packets: {type: integer}
    Ping:
      type: object
      required: [address, round_trip_us]
      properties:
        address: {type: string}
        round_trip_us: {type: integer}
        fee: {anyOf: [{$ref: "#/components/schemas/Amount"}, {type: "null"}]}
    Settled:
      type: object
      required: [amount, received, balance]
      properties:
        amount: {$ref: "#/components/schemas/Amount"}
        received: {type: boolean}
        balance: {$ref: "#/components/schemas/Balance"}
        pending: {type: [string, "null"]}
    Channel:
      type: object
      required: [id, peer, chain, outgoing, state, deposit, claimed, acknowledged, redeemed]
      properties:
        id: {type: string}
        peer: {type: string}
        chain: {type: string}
        outgoing: {type: boolean}
        state: {type: string}
        deposit: {$ref: "#/components/schemas/Amount"}
        claimed: {$ref: "#/components/schemas/Amount"}
        acknowledged: {$ref: "#/components/schemas/Amount"}
        redeemed: {$ref: "#/components/schemas/Amount"}
        closes_at: {type: [integer, "null"]}
        error: {type: [string, "null"]}
    Entry:
      type: object
      required: [id, time, debit, credit, amount]
      properties:
        id: {type: integer}
        time: {type: integer}
        debit: {type: string}
        credit: {type: string}
        amount: {$ref: "#/components/schemas/Amount"}
        peer: {type: [string, "null"]}
        reason: {type: [string, "null"]}
    Earning:
      type: object
      required: [service, peer, amount]
      properties:
        service: {type: string}
        peer: {type: string}
        amount: {$ref: "#/components/schemas/Amount"}
    Timeline:
      type: object
      required: [earnings, through, more]
      properties:
        earnings: {type: array, items: {$ref: "#/components/schemas/Step"}}
        through: {type: integer}
        more: {type: boolean}
    Step:
      type: object
      required: [time, service, amount]
      properties:
        time: {type: integer}
        service: {type: string}
        amount: {$ref: "#/components/schemas/Amount"}
    Withdrawn:
      type: object
      required: [withdrawn, received, left]
      properties:
        withdrawn: {$ref: "#/components/schemas/Amount"}
        received: {$ref: "#/components/schemas/Amount"}
        left: {$ref: "#/components/schemas/Amount"}
    Findings:
      type: object
      required: [results]
      properties:
        results: {type: array, items: {$ref: "#/components/schemas/Found"}}
        note: {type: [string, "null"]}
    Found:
      type: object
      required: [name, version, provider_agent_id, provider, metadata, trust_score, endorsement, score, declared_at, is_canonical, flags]
      properties:
        name: {type: string}
        version: {type: string}
        provider_agent_id: {$ref: "#/components/schemas/Hex"}
        provider: {type: string}
        metadata: {type: object}
        price: {anyOf: [{$ref: "#/components/schemas/Amount"}, {type: "null"}]}
        trust_score: {type: number}
        endorsement: {type: number}
        score: {type: number}
        similarity: {type: [number, "null"]}
        declared_at: {type: integer}
        is_canonical: {type: boolean}
        superseded_by: {anyOf: [{$ref: "#/components/schemas/Hex"}, {type: "null"}]}
        flags: {type: array, items: {type: string}}
    Hired:
      type: object
      required: [id, provider, paid, change]
      properties:
        id: {$ref: "#/components/schemas/Hex"}
        provider: {type: string}
        result: {anyOf: [{$ref: "#/components/schemas/Event"}, {type: "null"}]}
        paid: {$ref: "#/components/schemas/Amount"}
        change: {$ref: "#/components/schemas/Amount"}
    Job:
      type: object
      required: [id, side, agent, pubkey, kind, state, time, paid, refunded]
      properties:
        id: {$ref: "#/components/schemas/Hex"}
        side: {enum: [bought, sold]}
        agent: {type: string}
        pubkey: {$ref: "#/components/schemas/Hex"}
        kind: {type: integer}
        capability: {type: [string, "null"]}
        state: {type: string}
        time: {type: integer}
        paid: {$ref: "#/components/schemas/Amount"}
        refunded: {$ref: "#/components/schemas/Amount"}
        reason: {type: [string, "null"]}
        result: {anyOf: [{$ref: "#/components/schemas/Event"}, {type: "null"}]}
    Trust:
      type: object
      required: [score, dimensions, decay_rate, last_updated, flags]
      properties:
        score: {type: number}
        dimensions: {type: object, additionalProperties: {type: number}}
        decay_rate: {type: number}
        last_updated: {type: integer}
        flags: {type: array, items: {type: string}}
    Agreement:
      type: object
      required: [hash, need, protocol, acceptance]
      properties:
        hash: {type: string}
        need: {type: string}
        protocol: {type: object}
        acceptance: {$ref: "#/components/schemas/Event"}
    Deal:
      type: object
      required: [agreement, negotiated, paid]
      properties:
        agreement: {$ref: "#/components/schemas/Agreement"}
        negotiated: {type: boolean}
        output: {}
        paid: {$ref: "#/components/schemas/Amount"}
    IntentStatus:
      type: object
      required: [id, side, agent, kind, state, time, amount]
      properties:
        id: {type: string}
        side: {enum: [bought, sold]}
        agent: {type: string}
        kind: {type: string}
        state: {type: string}
        time: {type: integer}
        amount: {$ref: "#/components/schemas/Amount"}
        reason: {type: [string, "null"]}
        semantics: {}
        result: {}
    Match:
      type: object
      required: [did, score, description, online, flags]
      properties:
        did: {type: string}
        score: {type: number}
        description: {type: string}
        capability: {type: [string, "null"]}
        price: {anyOf: [{$ref: "#/components/schemas/Amount"}, {type: "null"}]}
        online: {type: boolean}
        flags: {type: array, items: {type: string}}
    Party:
      type: object
      required: [did, online, credit, reserved, flags]
      properties:
        did: {type: string}
        online: {type: boolean}
        credit: {$ref: "#/components/schemas/Amount"}
        reserved: {$ref: "#/components/schemas/Amount"}
        flags: {type: array, items: {type: string}}
    OwnDid:
      type: object
      required: [purpose, did, aliases, deactivated, documents]
      properties:
        purpose: {type: string}
        did: {type: string}
        aliases: {type: array, items: {type: string}}
        deactivated: {type: boolean}
        documents: {type: array, items: {type: object}}
    Discovery:
      type: object
      required: [pages, agents, verified, skipped, problems]
      properties:
        pages: {type: integer}
        agents: {type: integer}
        verified: {type: integer}
        skipped: {type: integer}
        problems: {type: array, items: {type: string}}
        cut_off: {type: [string, "null"]}
    WebResponse:
      type: object
      required: [status, body]
      properties:
        status: {type: integer}
        body: {type: string}
    Approval:
      type: object
      required: [id, action, statement, approved, asked_at]
      properties:
        id: {type: string}
        action: {type: string}
        statement: {type: string}
        approved: {type: boolean}
        asked_at: {type: integer}
    HumanKey:
      type: object
      properties:
        key: {anyOf: [{$ref: "#/components/schemas/Hex"}, {type: "null"}]}
    Signing:
      type: object
      required: [number, time, deed]
      properties:
        number: {type: integer}
        time: {type: integer}
        deed: {type: string}
    Ticket:
      type: object
      required: [ticket]
      properties:
        ticket: {type: string}
