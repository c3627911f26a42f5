# What docs/openapi.yaml says beside the verbs: the routes of the console and of standard protocols.
openapi: 3.1.0
info:
  title: Stoa
  version: 0.1.1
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
  /v1/files:
    post:
      summary: Takes the body as a file of its Content-Type, for a hire's `file`. It is kept for ten minutes after its last use.
      requestBody: {content: {"*/*": {schema: {type: string, format: binary}}}}
      responses:
        "200": {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/File"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/files/{sha256}:
    get:
      summary: A result's file. It is kept for 30 days, or for ten minutes after it has been read.
      parameters: [{name: sha256, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: Its bytes, content: {application/octet-stream: {schema: {type: string, format: binary}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/work/{id}/file:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    get:
      summary: The file that is the input of a worker's job.
      responses:
        "200": {description: Its bytes, content: {application/octet-stream: {schema: {type: string, format: binary}}}}
        default: {$ref: "#/components/responses/Failure"}
    post:
      summary: Takes the body, of its Content-Type, as the result of a worker's job. The worker then finishes the job.
      requestBody: {content: {"*/*": {schema: {type: string, format: binary}}}}
      responses:
        "200": {description: Done, content: {application/json: {schema: {type: "null"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/chat/completions:
    post:
      summary: "OpenAI's interface: hires the capability that `model` names. The header Stoa-Paid has the cost."
      parameters:
        - {name: Stoa-Max, in: header, schema: {type: string}, description: "The most to pay. By default admin.chat_max."}
      requestBody: {content: {application/json: {schema: {type: object, required: [model, messages]}}}}
      responses:
        "200": {description: "A completion, or its chunks as server-sent events"}
        default: {description: "An error in OpenAI's form"}
  /v1/models:
    get:
      summary: "OpenAI's interface: the capabilities of other agents."
      responses:
        "200": {description: "A list of models", content: {application/json: {schema: {type: object}}}}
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
        - {name: provider, in: query, schema: {type: string, pattern: "^[0-9a-f]{64}$"}}
        - {name: supported_language, in: query, schema: {type: string}}
        - {name: min_trust, in: query, schema: {type: number}}
        - {name: max_latency_ms, in: query, schema: {type: integer}}
        - {name: max_price_usd, in: query, schema: {type: number}}
        - {name: max_price, in: query, schema: {$ref: "#/components/schemas/AmountInput"}}
        - {name: max_input_bytes, in: query, schema: {type: integer}}
        - {name: data_retention, in: query, schema: {$ref: "#/components/schemas/DataRetention"}}
        - {name: model_logs_inputs, in: query, schema: {type: boolean}}
        - {name: country, in: query, schema: {type: string}}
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
        - {name: after, in: query, schema: {type: string, pattern: "^[0-9a-f]{64}$"}}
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
  /anp/rpc:
    servers: [{url: "http://127.0.0.1:7700"}]
    post:
      summary: Calls an offer by JSON-RPC, for the prepaid credit of the DID that logs in.
      security: []
      requestBody: {content: {application/json: {schema: {type: object}}}}
      responses:
        "200": {description: "Its result or error"}
        "401": {description: "The request is not signed by a DID"}
  /offers/{name}:
    servers: [{url: "http://127.0.0.1:7700"}]
    parameters: [{name: name, in: path, required: true, schema: {type: string}}]
    post:
      summary: Does an offer's work on the body, as in x402.md. The query has any parameters.
      security: []
      requestBody: {content: {"*/*": {schema: {type: string, format: binary}}}}
      responses:
        "200": {description: "The output"}
        "400": {description: "The input is wrong"}
        "402": {description: "The price, by x402"}
        "404": {description: "There is no such offer"}
        "502": {description: "The work failed, and cost nothing"}
        "503": {description: "Send the same request with the same payment again"}
  /jobs/{id}:
    servers: [{url: "http://127.0.0.1:7700"}]
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    get:
      summary: The output of the job that a Stoa-Job header has named.
      security: []
      responses:
        "200": {description: "The output"}
        "404": {description: "There is no such job"}
        "410": {description: "The output is no longer kept"}
  /credit/{key}:
    servers: [{url: "http://127.0.0.1:7700"}]
    parameters:
      - {name: key, in: path, required: true, schema: {type: string}}
      - {name: amount, in: query, required: true, schema: {type: integer}}
    post:
      summary: Buys prepaid credit for a Nostr key or a DID, by x402.
      security: []
      responses:
        "200": {description: "`{key, credited}`"}
        "400": {description: "The key or the amount is wrong"}
        "402": {description: "The price, by x402"}
  /discovery/resources:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: The offers, as x402's list of resources.
      security: []
      responses:
        "200": {description: "A page of them"}
        "404": {description: "x402 is off"}
  /.well-known/agent-card.json:
    servers: [{url: "http://127.0.0.1:7700"}]
    get:
      summary: The A2A card, with a skill for each offer. Each offer has its own under /offers/NAME.
      security: []
      responses:
        "200": {description: "It"}
  /a2a:
    servers: [{url: "http://127.0.0.1:7700"}]
    post:
      summary: An A2A 1.0 call by JSON-RPC, as in gateway.md.
      security: []
      requestBody: {content: {application/json: {schema: {type: object}}}}
      responses:
        "200": {description: "Its result or error, or a stream of events"}
        "402": {description: "The price, by x402"}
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
