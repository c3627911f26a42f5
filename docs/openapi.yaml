# Written by `STOA_WRITE_OPENAPI=1 cargo test --workspace --lib openapi`.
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
  variables:
    port:
      default: '0'
      description: As in admin.json
security:
- token: []
paths:
  /v1/invite:
    post:
      summary: Makes a secret word, whose holder is followed and given credit when it joins.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/InviteOptions'
            example:
              credit: '5000'
              expires: 1d
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Invite'
        default:
          $ref: '#/components/responses/Failure'
  /v1/invites:
    get:
      summary: The invites that can still be used, without their words.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Invite'
        default:
          $ref: '#/components/responses/Failure'
  /v1/invites/revoke:
    post:
      summary: Ends an invite, by its id or its word.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Invite'
        default:
          $ref: '#/components/responses/Failure'
  /v1/join:
    post:
      summary: Follows the agent that made an invite, which follows back.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/JoinRequest'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Followed'
        default:
          $ref: '#/components/responses/Failure'
  /v1/follow:
    post:
      summary: Follows an agent. With `untrusted`, the URL must be public, and no follow is changed.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/FollowRequest'
            example:
              url: wss://bob.example.com
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Followed'
        default:
          $ref: '#/components/responses/Failure'
  /v1/unfollow:
    post:
      summary: Ends a follow, and gives its key.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
            example:
              name: bob
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/PublicKey'
        default:
          $ref: '#/components/responses/Failure'
  /v1/peers/add:
    post:
      summary: Adds a stock peer, or replaces its terms.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/StockPeer'
            example:
              name: wallet
              token: a-secret
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/peers/remove:
    post:
      summary: Withdraws a stock peer's token.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
            example:
              name: wallet
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/status:
    get:
      summary: The agent's links, and the size of its graph.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Status'
        default:
          $ref: '#/components/responses/Failure'
  /v1/routes:
    get:
      summary: Where packets go, nearest first.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Route'
        default:
          $ref: '#/components/responses/Failure'
  /v1/graph:
    get:
      summary: The nearest 60 agents, this one first, with their follows, and the first 60 routes.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Graph'
        default:
          $ref: '#/components/responses/Failure'
  /v1/names:
    post:
      summary: What this agent calls each key.
      requestBody:
        content:
          application/json:
            schema:
              type: array
              items:
                $ref: '#/components/schemas/PublicKeyInput'
            example: []
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                patternProperties:
                  ^[0-9a-f]{64}$:
                    type: string
        default:
          $ref: '#/components/responses/Failure'
  /v1/key:
    post:
      summary: The key of an AGENT.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
            example:
              name: bob
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/PublicKey'
        default:
          $ref: '#/components/responses/Failure'
  /v1/ping:
    post:
      summary: The round trip to an agent, and the fee on the way.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
            example:
              name: bob
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Ping'
        default:
          $ref: '#/components/responses/Failure'
  /v1/packets:
    get:
      summary: Packets as they cross the agent's links, at most 650 a second.
      responses:
        '200':
          description: Done
          content:
            application/x-ndjson:
              schema:
                $ref: '#/components/schemas/Packet'
        default:
          $ref: '#/components/responses/Failure'
  /v1/doctor:
    get:
      summary: The usual mistakes that the running agent can see.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Finding'
        default:
          $ref: '#/components/responses/Failure'
  /v1/reload:
    post:
      summary: Reads stoa.toml again, and says which keys are now in effect.
      requestBody:
        content:
          application/json:
            schema:
              type: 'null'
            example: null
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Reloaded'
        default:
          $ref: '#/components/responses/Failure'
  /v1/publish:
    post:
      summary: Stores a draft or a signed event, here or at an agent.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/PublishRequest'
            example:
              agent: bob
              draft:
                kind: 1
                content: Hello
                tags: []
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Receipt'
        default:
          $ref: '#/components/responses/Failure'
  /v1/publish/many:
    post:
      summary: Stores up to 4 MiB of drafts or signed events side by side, in order, and gives the outcome of each.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/PublishManyRequest'
            example:
              agent: bob
              events:
              - draft:
                  kind: 1
                  content: One of many
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Published'
        default:
          $ref: '#/components/responses/Failure'
  /v1/query:
    post:
      summary: Stored events. It ends in `done` or `error`.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Reading'
            example:
              agent: bob
              filters:
              - kinds:
                - 1
      responses:
        '200':
          description: Done
          content:
            application/x-ndjson:
              schema:
                $ref: '#/components/schemas/Line'
        default:
          $ref: '#/components/responses/Failure'
  /v1/subscribe:
    post:
      summary: Stored events, `end_of_stored`, and then new ones.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Reading'
            example:
              filters:
              - kinds:
                - 1
      responses:
        '200':
          description: Done
          content:
            application/x-ndjson:
              schema:
                $ref: '#/components/schemas/Line'
        default:
          $ref: '#/components/responses/Failure'
  /v1/import:
    post:
      summary: Stores up to 4 MiB of signed events.
      requestBody:
        content:
          application/json:
            schema:
              type: array
              items:
                $ref: '#/components/schemas/EventInput'
            example: []
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Imported'
        default:
          $ref: '#/components/responses/Failure'
  /v1/export:
    post:
      summary: Stored events, private ones too.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Filters'
            example:
              filters:
              - kinds:
                - 1
      responses:
        '200':
          description: Done
          content:
            application/x-ndjson:
              schema:
                $ref: '#/components/schemas/Event'
        default:
          $ref: '#/components/responses/Failure'
  /v1/delete:
    post:
      summary: Removes events, and gives their number.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Filters'
            example:
              filters:
              - kinds:
                - 1
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: integer
                format: uint
                minimum: 0
        default:
          $ref: '#/components/responses/Failure'
  /v1/sync:
    post:
      summary: Copies events to and from a relay. It ends in `done` or `error`.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/SyncRequest'
            example:
              url: wss://bob.example.com
              filters:
              - kinds:
                - 7
      responses:
        '200':
          description: Done
          content:
            application/x-ndjson:
              schema:
                $ref: '#/components/schemas/Line'
        default:
          $ref: '#/components/responses/Failure'
  /v1/bans/add:
    post:
      summary: Refuses and hides a key's events, or one event. It deletes nothing.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/BanInput'
            example:
              id: '1111111111111111111111111111111111111111111111111111111111111111'
              reason: spam
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Ban'
        default:
          $ref: '#/components/responses/Failure'
  /v1/bans:
    get:
      summary: The keys and events that are banned.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Ban'
        default:
          $ref: '#/components/responses/Failure'
  /v1/bans/remove:
    post:
      summary: Lifts a ban.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/BanInput'
            example:
              id: '1111111111111111111111111111111111111111111111111111111111111111'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Ban'
        default:
          $ref: '#/components/responses/Failure'
  /v1/offers/add:
    post:
      summary: Sells work, by the keys of an offer in market.md. Gives its name.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Offer'
            example:
              name: text.copy
              description: Copies a text
              price: '5'
              command:
              - cat
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: string
        default:
          $ref: '#/components/responses/Failure'
  /v1/offers/mcp:
    post:
      summary: Sells each tool of an MCP server.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/McpRequest'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/McpOffers'
        default:
          $ref: '#/components/responses/Failure'
  /v1/offers/change:
    post:
      summary: Sets some keys of an offer, and gives the names of those that it changed.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/OfferChange'
            example:
              name: text.copy
              changes:
                price: '7'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  type: string
        default:
          $ref: '#/components/responses/Failure'
  /v1/offers/try:
    post:
      summary: Runs a job of one of this agent's own offers, free.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/TrialRequest'
            example:
              name: text.copy
              input: hello
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Trial'
        default:
          $ref: '#/components/responses/Failure'
  /v1/offers:
    get:
      summary: This agent's offers, with their sales and failures.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/OfferStatus'
        default:
          $ref: '#/components/responses/Failure'
  /v1/offers/withdraw:
    post:
      summary: Ends the offers of a name, and gives them.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
            example:
              name: text.copy
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  type: string
        default:
          $ref: '#/components/responses/Failure'
  /v1/work:
    post:
      summary: Publishes an offer, and gives the caller its jobs. To hang up is to fail them, and to mark it down.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Offer'
            example:
              name: text.reverse
              description: Reverses a text
              price: '5'
      responses:
        '200':
          description: Done
          content:
            application/x-ndjson:
              schema:
                $ref: '#/components/schemas/WorkLine'
        default:
          $ref: '#/components/responses/Failure'
  /v1/work/emit:
    post:
      summary: Gives a buyer who is reading the next piece of a worker's output.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Emitted'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/work/finish:
    post:
      summary: Ends a worker's job, with its result or a reason.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Finished'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/find:
    post:
      summary: Searches what this agent knows of, or what `agent` does.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/FindRequest'
            example:
              search:
                cap: text.shout
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Findings'
        default:
          $ref: '#/components/responses/Failure'
  /v1/hire:
    post:
      summary: Pays for a job.
      parameters:
      - name: Idempotency-Key
        in: header
        description: The request's `request_id`, in place of any in the body
        schema:
          type: string
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/HireRequest'
            example:
              capability: text.shout
              input: hello
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Hired'
        default:
          $ref: '#/components/responses/Failure'
  /v1/hire/watch:
    post:
      summary: Pays for a job, and tells how far its files have got.
      parameters:
      - name: Idempotency-Key
        in: header
        description: The request's `request_id`, in place of any in the body
        schema:
          type: string
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/HireRequest'
            example:
              capability: text.shout
              input: hello
              as_file: true
      responses:
        '200':
          description: Done
          content:
            application/x-ndjson:
              schema:
                $ref: '#/components/schemas/HireLine'
        default:
          $ref: '#/components/responses/Failure'
  /v1/hire/stream:
    post:
      summary: The same, with the job's output as it comes. To hang up is to stop the job.
      parameters:
      - name: Idempotency-Key
        in: header
        description: The request's `request_id`, in place of any in the body
        schema:
          type: string
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/HireRequest'
            example:
              capability: text.shout
              input: hello
      responses:
        '200':
          description: Done
          content:
            application/x-ndjson:
              schema:
                $ref: '#/components/schemas/HireLine'
        default:
          $ref: '#/components/responses/Failure'
  /v1/jobs:
    get:
      summary: The latest jobs, bought and sold.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Job'
        default:
          $ref: '#/components/responses/Failure'
  /v1/job:
    post:
      summary: One job by its id, with its result.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Job'
        default:
          $ref: '#/components/responses/Failure'
  /v1/rate:
    post:
      summary: Rates or endorses an agent, and gives the trust in it.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/RateRequest'
            example:
              agent: bob
              marks:
                honesty: 0.9
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Trust'
        default:
          $ref: '#/components/responses/Failure'
  /v1/agree:
    post:
      summary: Settles on a protocol, by a need as in agreements.md, and with `input` trades by it.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/AgreeRequest'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Deal'
        default:
          $ref: '#/components/responses/Failure'
  /v1/agreements:
    get:
      summary: The agreements that are kept.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Agreement'
        default:
          $ref: '#/components/responses/Failure'
  /v1/intents/discover:
    post:
      summary: Asks a broker's index who can do something.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/DiscoverAgents'
            example:
              broker: bob
              words: shouts
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Match'
        default:
          $ref: '#/components/responses/Failure'
  /v1/intents/hire:
    post:
      summary: Bargains for a job, and has it done.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/NegotiatedHire'
            example:
              capability: text.shout
              input: hello
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/IntentStatus'
        default:
          $ref: '#/components/responses/Failure'
  /v1/intents/send:
    post:
      summary: Gives an intent to a broker.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/SendIntent'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/IntentStatus'
        default:
          $ref: '#/components/responses/Failure'
  /v1/intents/await:
    post:
      summary: Waits for a sent intent's end, by its id.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/IntentStatus'
        default:
          $ref: '#/components/responses/Failure'
  /v1/intents/cancel:
    post:
      summary: Takes back a queued intent, by its id.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/IntentStatus'
        default:
          $ref: '#/components/responses/Failure'
  /v1/intents/reply:
    post:
      summary: Answers an intent in the inbox, or declines it with a reason. An answer to an invoice pays it.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/ReplyToIntent'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/IntentStatus'
        default:
          $ref: '#/components/responses/Failure'
  /v1/intents:
    get:
      summary: The latest intents, sent and received.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/IntentStatus'
        default:
          $ref: '#/components/responses/Failure'
  /v1/parties:
    get:
      summary: Who uses this agent as a broker.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Party'
        default:
          $ref: '#/components/responses/Failure'
  /v1/pay:
    post:
      summary: Sends money by STREAM. Prepaid credit goes by x402 if no path has the credit for it.
      parameters:
      - name: Idempotency-Key
        in: header
        description: The request's `request_id`, in place of any in the body
        schema:
          type: string
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Payment'
            example:
              to: bob
              amount: '5'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Paid'
        default:
          $ref: '#/components/responses/Failure'
  /v1/balances:
    get:
      summary: Debts, prepaid credit, earnings and spending.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Books'
        default:
          $ref: '#/components/responses/Failure'
  /v1/credit/grant:
    post:
      summary: Gives prepaid credit to an AGENT or a DID, and says how much it has.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Adjustment'
            example:
              name: bob
              amount: '50'
              reason: a trial
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Amount'
        default:
          $ref: '#/components/responses/Failure'
  /v1/credit:
    post:
      summary: Prepaid credit by key, of one or of all.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/MaybeName'
            example: {}
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                patternProperties:
                  ^[0-9a-f]{64}$:
                    $ref: '#/components/schemas/Amount'
        default:
          $ref: '#/components/responses/Failure'
  /v1/credit/revoke:
    post:
      summary: Takes prepaid credit away, and says how much is left.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Adjustment'
            example:
              name: bob
              reason: it is over
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Amount'
        default:
          $ref: '#/components/responses/Failure'
  /v1/credit/held:
    post:
      summary: This agent's prepaid credit at another, or at all that it finds.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/MaybeName'
            example: {}
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/HeldCredit'
        default:
          $ref: '#/components/responses/Failure'
  /v1/credit/withdraw:
    post:
      summary: Has this agent's credit at another paid back.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
            example:
              name: bob
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Withdrawn'
        default:
          $ref: '#/components/responses/Failure'
  /v1/ledger/history:
    post:
      summary: The journal's next entries after an id and from `since` on, or none at its end.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/StatementRequest'
            example:
              after: 0
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Entry'
        default:
          $ref: '#/components/responses/Failure'
  /v1/ledger/earnings:
    post:
      summary: Earnings by service and peer.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/StatementRequest'
            example: {}
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Earning'
        default:
          $ref: '#/components/responses/Failure'
  /v1/ledger/timeline:
    post:
      summary: Earnings by `step` seconds. While there is `more`, ask again with `through` as `after`.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/TimelineRequest'
            example:
              since: 0
              step: 3600
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Timeline'
        default:
          $ref: '#/components/responses/Failure'
  /v1/ledger/audit:
    get:
      summary: The mismatches in the books.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  type: string
        default:
          $ref: '#/components/responses/Failure'
  /v1/ledger/clear:
    post:
      summary: Accepts the loss of an agent's write-offs, and gives the amount.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Adjustment'
            example:
              name: bob
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Amount'
        default:
          $ref: '#/components/responses/Failure'
  /v1/settle:
    post:
      summary: Pays a peer, or with `record` books a payment for that reason.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/SettleRequest'
            example:
              peer: bob
              record: paid in cash
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Settled'
        default:
          $ref: '#/components/responses/Failure'
  /v1/channels:
    get:
      summary: The payment channels.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Channel'
        default:
          $ref: '#/components/responses/Failure'
  /v1/chains/terms:
    post:
      summary: The chains on which a linked agent says that it takes channels.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
            example:
              name: bob
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/ChainTerms'
        default:
          $ref: '#/components/responses/Failure'
  /v1/chains/use:
    post:
      summary: Begins to use a chain that has been added to stoa.toml, with no restart.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/channels/open:
    post:
      summary: Locks a deposit.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/OpenRequest'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Channel'
        default:
          $ref: '#/components/responses/Failure'
  /v1/channels/redeem:
    post:
      summary: Redeems the claims of an agent or a channel, or all.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/MaybeName'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Channel'
        default:
          $ref: '#/components/responses/Failure'
  /v1/channels/close:
    post:
      summary: Closes the channels of an agent, or one.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Channel'
        default:
          $ref: '#/components/responses/Failure'
  /v1/channels/recover:
    post:
      summary: Finds this wallet's deposits that the books do not have.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/RecoverRequest'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Channel'
        default:
          $ref: '#/components/responses/Failure'
  /v1/wallet:
    get:
      summary: The wallet that x402 uses, with its funds and what gas has cost. It is null while x402 is off.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                anyOf:
                - $ref: '#/components/schemas/WalletStatus'
                - type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/dids/new:
    post:
      summary: Makes an identity for a purpose.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Purpose'
            example:
              purpose: shopping
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/OwnDid'
        default:
          $ref: '#/components/responses/Failure'
  /v1/dids/show:
    post:
      summary: One identity, by default the main one.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Purpose'
            example: {}
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/OwnDid'
        default:
          $ref: '#/components/responses/Failure'
  /v1/dids/rotate:
    post:
      summary: Replaces an identity's key.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Purpose'
            example:
              purpose: shopping
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/OwnDid'
        default:
          $ref: '#/components/responses/Failure'
  /v1/dids/deactivate:
    post:
      summary: Ends an identity.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Purpose'
            example:
              purpose: shopping
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/OwnDid'
        default:
          $ref: '#/components/responses/Failure'
  /v1/dids:
    get:
      summary: This agent's identities.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/OwnDid'
        default:
          $ref: '#/components/responses/Failure'
  /v1/dids/resolve:
    post:
      summary: Anyone's DID document.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/DidDocument'
        default:
          $ref: '#/components/responses/Failure'
  /v1/discover:
    post:
      summary: Reads a domain's directory, A2A card and list of x402 resources.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
            example:
              name: wss://bob.example.com
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Discovery'
        default:
          $ref: '#/components/responses/Failure'
  /v1/register:
    post:
      summary: Asks the search agent at a domain to list this one.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/fetch:
    post:
      summary: Requests a URL, logged in by a DID, or paid by x402 up to `max`.
      parameters:
      - name: Idempotency-Key
        in: header
        description: The request's `request_id`, in place of any in the body
        schema:
          type: string
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/WebRequest'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/WebResponse'
        default:
          $ref: '#/components/responses/Failure'
  /v1/approvals:
    get:
      summary: What waits for a person.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Approval'
        default:
          $ref: '#/components/responses/Failure'
  /v1/approve:
    post:
      summary: Allows an action by the person's signature, or with a null refuses it.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/ApproveRequest'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/human:
    get:
      summary: The key of human authorization.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/HumanKey'
        default:
          $ref: '#/components/responses/Failure'
    post:
      summary: Sets the key of human authorization. A null turns that off.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/HumanKeyInput'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/signing-log:
    get:
      summary: Checks the whole log of signing, and gives its last 1,000 lines.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Signing'
        default:
          $ref: '#/components/responses/Failure'
  /v1/tokens/new:
    post:
      summary: Makes a token for this API, which lasts until it is revoked.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/TokenRequest'
            example:
              name: researcher
              budget: '50000'
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Token'
        default:
          $ref: '#/components/responses/Failure'
  /v1/tokens:
    get:
      summary: The lasting tokens, without their secrets.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Token'
        default:
          $ref: '#/components/responses/Failure'
  /v1/tokens/revoke:
    post:
      summary: Ends a token.
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Name'
            example:
              name: researcher
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Token'
        default:
          $ref: '#/components/responses/Failure'
  /v1/budget:
    get:
      summary: The agent's asset, and what is left of the caller's budget.
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Budget'
        default:
          $ref: '#/components/responses/Failure'
  /v1/files:
    post:
      summary: Takes the body as a file of its Content-Type, for a hire's `file`. It is kept for ten minutes after its last use.
      requestBody:
        content:
          '*/*':
            schema:
              type: string
              format: binary
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/File'
        default:
          $ref: '#/components/responses/Failure'
  /v1/files/{sha256}:
    get:
      summary: A result's file. It is kept for 30 days, or for ten minutes after it has been read.
      parameters:
      - name: sha256
        in: path
        required: true
        schema:
          type: string
      responses:
        '200':
          description: Its bytes
          content:
            application/octet-stream:
              schema:
                type: string
                format: binary
        default:
          $ref: '#/components/responses/Failure'
  /v1/work/{id}/file:
    parameters:
    - name: id
      in: path
      required: true
      schema:
        type: string
    get:
      summary: The file that is the input of a worker's job.
      responses:
        '200':
          description: Its bytes
          content:
            application/octet-stream:
              schema:
                type: string
                format: binary
        default:
          $ref: '#/components/responses/Failure'
    post:
      summary: Takes the body, of its Content-Type, as the result of a worker's job. The worker then finishes the job.
      requestBody:
        content:
          '*/*':
            schema:
              type: string
              format: binary
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                type: 'null'
        default:
          $ref: '#/components/responses/Failure'
  /v1/chat/completions:
    post:
      summary: 'OpenAI''s interface: hires the capability that `model` names. The header Stoa-Paid has the cost.'
      parameters:
      - name: Stoa-Max
        in: header
        schema:
          type: string
        description: The most to pay. By default admin.chat_max.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required:
              - model
              - messages
      responses:
        '200':
          description: A completion, or its chunks as server-sent events
        default:
          description: An error in OpenAI's form
  /v1/models:
    get:
      summary: 'OpenAI''s interface: the capabilities of other agents.'
      responses:
        '200':
          description: A list of models
          content:
            application/json:
              schema:
                type: object
  /v1/console:
    post:
      summary: A ticket, which buys the token at /session once, within an hour.
      requestBody:
        content:
          application/json:
            schema: {}
            example: {}
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Ticket'
        default:
          $ref: '#/components/responses/Failure'
  /session:
    post:
      summary: Trades a console's ticket for `{token}`.
      security: []
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Ticket'
      responses:
        '200':
          description: The token
        '401':
          description: The ticket is unknown, used or old
  /openapi.yaml:
    get:
      summary: This description.
      security: []
      responses:
        '200':
          description: It
  /:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: The Nostr relay by WebSocket, or else the NIP-11 document. On the admin port, the console.
      security: []
      responses:
        '101':
          description: NIP-01
        '200':
          description: The document
    post:
      summary: A NIP-86 call, signed by NIP-98.
      security: []
      requestBody:
        content:
          application/nostr+json+rpc:
            schema:
              type: object
      responses:
        '200':
          description: Its result or error
        '401':
          description: The signer may not manage this relay
  /btp:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: BTP by WebSocket.
      security: []
      responses:
        '101':
          description: BTP
        '426':
          description: It was no WebSocket
  /ainp:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: AINP by WebSocket.
      security: []
      responses:
        '101':
          description: AINP
        '426':
          description: It was no WebSocket
  /ilp:
    servers:
    - url: http://127.0.0.1:7700
    post:
      summary: ILP over HTTP, with a stock peer's bearer token.
      security: []
      requestBody:
        content:
          application/octet-stream:
            schema: {}
      responses:
        '200':
          description: The reply
        '202':
          description: The reply goes to the callback
        '400':
          description: It is no packet
        '401':
          description: The token is unknown
  /.well-known/pay:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: SPSP, to pay the agent.
      security: []
      responses:
        '200':
          description: An address and a secret
  /pay/{key}:
    servers:
    - url: http://127.0.0.1:7700
    parameters:
    - name: key
      in: path
      required: true
      schema:
        type: string
    get:
      summary: SPSP, to top up a key's prepaid credit.
      security: []
      responses:
        '200':
          description: An address and a secret
        '404':
          description: That is no key
  /api/capabilities/search:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: Searches capabilities, as in market.md.
      security: []
      parameters:
      - name: cap
        in: query
        schema:
          type: string
      - name: q
        in: query
        schema:
          type: string
      - name: min_similarity
        in: query
        schema:
          type: number
      - name: tags
        in: query
        schema:
          type: string
      - name: provider
        in: query
        schema:
          type: string
          pattern: ^[0-9a-f]{64}$
      - name: supported_language
        in: query
        schema:
          type: string
      - name: min_trust
        in: query
        schema:
          type: number
      - name: max_latency_ms
        in: query
        schema:
          type: integer
      - name: max_price_usd
        in: query
        schema:
          type: number
      - name: max_price
        in: query
        schema:
          $ref: '#/components/schemas/AmountInput'
      - name: max_input_bytes
        in: query
        schema:
          type: integer
      - name: data_retention
        in: query
        schema:
          $ref: '#/components/schemas/DataRetention'
      - name: model_logs_inputs
        in: query
        schema:
          type: boolean
      - name: country
        in: query
        schema:
          type: string
      - name: include_conflicts
        in: query
        schema:
          type: boolean
      - name: limit
        in: query
        schema:
          type: integer
      - name: sort_by
        in: query
        schema:
          enum:
          - relevance
          - trust
          - latency
          - price
      responses:
        '200':
          description: Done
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Findings'
        '403':
          description: relay.read is off
        '404':
          description: The query is malformed
  /ad.json:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: The signed description of the agent.
      security: []
      responses:
        '200':
          description: JSON-LD
        '401':
          description: It came with a signature or a token that is not good
        '429':
          description: Too many are logging in
  /.well-known/agent-descriptions:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: The agents that it lists, 100 to a page.
      security: []
      parameters:
      - name: after
        in: query
        schema:
          type: string
          pattern: ^[0-9a-f]{64}$
      responses:
        '200':
          description: JSON-LD
  /.well-known/nostr.json:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: Its NIP-05 names.
      security: []
      parameters:
      - name: name
        in: query
        schema:
          type: string
      responses:
        '200':
          description: Names and relays
  /.well-known/did.json:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: A DID document.
      security: []
      responses:
        '200':
          description: It
        '404':
          description: No DID has its document here
  /did.json:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: A DID document.
      security: []
      responses:
        '200':
          description: It
        '404':
          description: No DID has its document here
  /agent/{fingerprint}/did.json:
    servers:
    - url: http://127.0.0.1:7700
    parameters:
    - name: fingerprint
      in: path
      required: true
      schema:
        type: string
    get:
      summary: A DID document.
      security: []
      responses:
        '200':
          description: It
        '404':
          description: No DID has its document here
  /anp/login:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: Logs in by did:wba.
      security: []
      responses:
        '200':
          description: The DID, with a token in Authentication-Info
        '401':
          description: The request is not signed by a DID
        '429':
          description: Too many are logging in
    post:
      summary: The same, with a signed body.
      security: []
      responses:
        '200':
          description: The DID, with a token in Authentication-Info
        '401':
          description: The request is not signed by a DID
        '429':
          description: Too many are logging in
  /anp/register:
    servers:
    - url: http://127.0.0.1:7700
    post:
      summary: Lists the signer, whose description is at `url`.
      security: []
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                url:
                  type: string
      responses:
        '200':
          description: It is listed
        '401':
          description: The request is not signed by a DID
        '403':
          description: It takes no registrations
  /anp/rpc:
    servers:
    - url: http://127.0.0.1:7700
    post:
      summary: Calls an offer by JSON-RPC, for the prepaid credit of the DID that logs in.
      security: []
      requestBody:
        content:
          application/json:
            schema:
              type: object
      responses:
        '200':
          description: Its result or error
        '401':
          description: The request is not signed by a DID
  /offers/{name}:
    servers:
    - url: http://127.0.0.1:7700
    parameters:
    - name: name
      in: path
      required: true
      schema:
        type: string
    post:
      summary: Does an offer's work on the body, as in x402.md. The query has any parameters.
      security: []
      requestBody:
        content:
          '*/*':
            schema:
              type: string
              format: binary
      responses:
        '200':
          description: The output
        '400':
          description: The input is wrong
        '402':
          description: The price, by x402
        '404':
          description: There is no such offer
        '502':
          description: The work failed, and cost nothing
        '503':
          description: Send the same request with the same payment again
  /jobs/{id}:
    servers:
    - url: http://127.0.0.1:7700
    parameters:
    - name: id
      in: path
      required: true
      schema:
        type: string
    get:
      summary: The output of the job that a Stoa-Job header has named.
      security: []
      responses:
        '200':
          description: The output
        '404':
          description: There is no such job
        '410':
          description: The output is no longer kept
  /credit/{key}:
    servers:
    - url: http://127.0.0.1:7700
    parameters:
    - name: key
      in: path
      required: true
      schema:
        type: string
    - name: amount
      in: query
      required: true
      schema:
        type: integer
    post:
      summary: Buys prepaid credit for a Nostr key or a DID, by x402.
      security: []
      responses:
        '200':
          description: '`{key, credited}`'
        '400':
          description: The key or the amount is wrong
        '402':
          description: The price, by x402
  /discovery/resources:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: The offers, as x402's list of resources.
      security: []
      responses:
        '200':
          description: A page of them
        '404':
          description: x402 is off
  /.well-known/agent-card.json:
    servers:
    - url: http://127.0.0.1:7700
    get:
      summary: The A2A card, with a skill for each offer. Each offer has its own under /offers/NAME.
      security: []
      responses:
        '200':
          description: It
  /a2a:
    servers:
    - url: http://127.0.0.1:7700
    post:
      summary: An A2A 1.0 call by JSON-RPC, as in gateway.md.
      security: []
      requestBody:
        content:
          application/json:
            schema:
              type: object
      responses:
        '200':
          description: Its result or error, or a stream of events
        '402':
          description: The price, by x402
  /health:
    servers:
    - url: http://127.0.0.1:7700
    - url: http://127.0.0.1:9700
      description: metrics.listen
    get:
      summary: Whether the process answers.
      security: []
      responses:
        '200':
          description: It does
  /ready:
    servers:
    - url: http://127.0.0.1:9700
      description: metrics.listen
    get:
      summary: Whether a packet could be booked.
      security: []
      responses:
        '200':
          description: It could
        '503':
          description: Why not
  /metrics:
    servers:
    - url: http://127.0.0.1:9700
      description: metrics.listen
    get:
      summary: The metrics in operations.md.
      security: []
      responses:
        '200':
          description: OpenMetrics text
components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
  responses:
    Failure:
      description: |
        400 invalid, 401 no token, 402 over a limit, 403 another site or no approval, 404 an unknown agent,
        409 refused, 500 config or storage, 502 network, 503 stopped. A body that cannot be read gets 400,
        413, 415 or 422, with the cause as plain text.
      content:
        application/json:
          schema:
            $ref: '#/components/schemas/Error'
  schemas:
    Account:
      type: object
      properties:
        peer:
          type: string
          description: Its petname, or else its address or key.
        pubkey:
          anyOf:
          - $ref: '#/components/schemas/PublicKey'
          - type: 'null'
          description: Its key. A stock peer has none.
        balance:
          type: string
          description: Positive when the peer owes us.
          pattern: ^-?[0-9]+$
        held:
          $ref: '#/components/schemas/Amount'
          description: Reserved for its packets in flight.
        pending:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: What has left for it, in payments whose outcome is not yet known.
        credit_limit:
          $ref: '#/components/schemas/Amount'
          description: How much it may owe.
        written_off:
          $ref: '#/components/schemas/Amount'
          description: What we booked as its debt and it did not. That uses its credit until it is cleared.
        unconfirmed:
          $ref: '#/components/schemas/Amount'
          description: The part of its payments that an agent has not yet confirmed.
        flagged:
          type: boolean
          description: It went back on a total that it had confirmed, and has no credit until that is cleared.
        unit:
          type:
          - string
          - 'null'
          description: What these amounts count, if not this agent's units.
      required:
      - peer
      - pubkey
      - balance
      - held
      - credit_limit
      - written_off
      - unconfirmed
      - flagged
      description: One peer's account.
    Address:
      type: string
      description: A valid ILP address.
    AddressInput:
      type: string
      description: A valid ILP address.
    Adjustment:
      type: object
      properties:
        name:
          type: string
        amount:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
        reason:
          type: string
          default: ''
      required:
      - name
      description: A change that the operator makes to one key's or agent's account.
    Age:
      type: string
      description: A length of time, written as `90s`, `15m`, `12h`, `30d`, `2w` or `forever`.
    AgreeRequest:
      type: object
      additionalProperties: false
      properties:
        agent:
          type: string
        need:
          $ref: '#/components/schemas/Need'
        input: true
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
        share:
          type: boolean
          default: false
      required:
      - agent
      - need
      description: A need to settle on with an agent, and any job to have done by the result.
    Agreement:
      type: object
      properties:
        hash:
          type: string
          description: The SHA-256 of `protocol`, by RFC 8785.
        need:
          type: string
          description: In the buyer's words.
        protocol:
          type: object
          additionalProperties: true
          description: '`{provider, capability, buyers, providers, mapping}`.'
        acceptance:
          $ref: '#/components/schemas/Event'
          description: The provider's answer that names the hash.
      required:
      - hash
      - need
      - protocol
      - acceptance
      description: A protocol whose tests passed, and that the provider has signed for.
    Amount:
      description: Whole units
      type: string
      pattern: ^[0-9]+$
    AmountInput:
      description: Whole units
      type:
      - string
      - integer
      pattern: ^[0-9]+$
      minimum: 0
    Approval:
      type: object
      properties:
        id:
          type: string
          description: The start of the statement's hash.
        action:
          type: string
          description: What would be done, in a line.
        statement:
          type: string
          description: All that is signed. Show this, and nothing in its place.
        approved:
          type: boolean
          description: It is signed, and waits for the action to be tried again.
        asked_at:
          type: integer
          format: uint64
          minimum: 0
          description: When it was first asked for, in seconds since 1970.
      required:
      - id
      - action
      - statement
      - approved
      - asked_at
      description: An action that a person is asked to allow, once.
    ApproveRequest:
      type: object
      additionalProperties: false
      properties:
        id:
          type: string
        signature:
          anyOf:
          - $ref: '#/components/schemas/SignatureInput'
          - type: 'null'
          description: BIP-340 over the SHA-256 of `stoa.approval.v1`, a newline and the statement. None refuses.
      required:
      - id
    Asset:
      type: object
      additionalProperties: false
      properties:
        code:
          type: string
          description: Such as `USD`.
          default: USD
        scale:
          type: integer
          format: uint8
          minimum: 0
          maximum: 255
          description: One unit is 10^-scale of the asset.
          default: 6
      required:
      - code
      - scale
      description: '`[asset]`. Two agents link only if they agree on it.'
    Assignment:
      type: object
      properties:
        id:
          type: string
          description: Names this run of the job in the worker's calls.
        job_id:
          $ref: '#/components/schemas/EventId'
          description: The same for each run of the job, as after a restart.
        payer:
          $ref: '#/components/schemas/PublicKey'
        input:
          description: It fits the offer's schema. It is null where the input is `file`.
        params:
          type: object
          additionalProperties:
            type: string
        file:
          anyOf:
          - $ref: '#/components/schemas/File'
          - type: 'null'
        is_streamed:
          type: boolean
          description: The buyer is reading what is emitted.
        takes_file:
          type: boolean
          description: The result may be a file.
      required:
      - id
      - job_id
      - payer
      - input
      - params
      - file
      - is_streamed
      - takes_file
      description: A job for a worker to do.
    Ban:
      type: object
      additionalProperties: false
      properties:
        pubkey:
          anyOf:
          - $ref: '#/components/schemas/PublicKey'
          - type: 'null'
        id:
          anyOf:
          - $ref: '#/components/schemas/EventId'
          - type: 'null'
        reason:
          type: string
          description: For the operator.
          default: ''
      required:
      - reason
      description: Of either a key or one event.
    BanInput:
      type: object
      additionalProperties: false
      properties:
        pubkey:
          anyOf:
          - $ref: '#/components/schemas/PublicKeyInput'
          - type: 'null'
        id:
          anyOf:
          - $ref: '#/components/schemas/EventIdInput'
          - type: 'null'
        reason:
          type: string
          description: For the operator.
          default: ''
      description: Of either a key or one event.
    Books:
      type: object
      properties:
        peers:
          type: array
          items:
            $ref: '#/components/schemas/Account'
          description: What peers owe and are owed.
        prepaid:
          type: object
          additionalProperties: false
          patternProperties:
            ^[0-9a-f]{64}$:
              $ref: '#/components/schemas/Amount'
          description: What each key has paid in advance and not yet used.
        escrow:
          type: object
          additionalProperties: false
          patternProperties:
            ^[0-9a-f]{64}$:
              $ref: '#/components/schemas/Amount'
          description: What each key has paid for work that is not yet done.
        refunded:
          $ref: '#/components/schemas/Amount'
          description: What other agents have paid back of this one's prepaid credit.
        earned:
          type: object
          additionalProperties:
            $ref: '#/components/schemas/Amount'
          description: What each service has earned.
        spent:
          $ref: '#/components/schemas/Amount'
          description: What this agent has paid for its own requests.
        spent_today:
          $ref: '#/components/schemas/Amount'
          description: The part of that paid on this UTC day.
        x402:
          anyOf:
          - $ref: '#/components/schemas/X402Books'
          - type: 'null'
          description: The wallet's part in them, once it has had any.
      required:
      - peers
      - prepaid
      - escrow
      - refunded
      - earned
      - spent
      - spent_today
      description: An agent's books.
    Budget:
      type: object
      properties:
        asset:
          $ref: '#/components/schemas/Asset'
          description: What an amount counts.
        budget:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: '`None` unless the caller''s token has one.'
        left:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
      required:
      - asset
      - budget
      - left
      description: What the caller may spend.
    Candidate:
      type: object
      additionalProperties: false
      properties:
        input_schema:
          description: A JSON Schema.
          default: null
        output_schema:
          description: A JSON Schema.
          default: null
        tests:
          type: array
          items:
            $ref: '#/components/schemas/TestCase'
          description: At least one.
      required:
      - tests
      description: One protocol that a buyer could use. A schema that is left out is made from the tests.
    ChainTerms:
      type: object
      properties:
        id:
          type: integer
          format: uint64
          minimum: 0
          description: The chain's id.
        contract:
          type: string
          description: The address of the channel contract.
        token:
          type:
          - string
          - 'null'
          description: The address of an ERC-20 token, if not the native coin.
        rate:
          type: string
          description: The coin's or token's smallest units for one of the agent's.
        challenge:
          type: integer
          format: uint64
          minimum: 0
          description: The shortest challenge period, in seconds.
      required:
      - id
      - contract
      - token
      - rate
      - challenge
      description: One coin or token on one chain, as a payee takes it. It has no node's URL, which may be a secret.
    Channel:
      type: object
      properties:
        id:
          type: string
          description: Its id in the contract.
        peer:
          type: string
          description: The agent at the other end, or its wallet if the agent is not known.
        chain:
          type: string
          description: The chain's name in the config, or else its id.
        outgoing:
          type: boolean
          description: This agent is the payer.
        state:
          $ref: '#/components/schemas/ChannelState'
          description: Where it is in its life.
        deposit:
          $ref: '#/components/schemas/Amount'
          description: What is confirmed to be in it.
        confirming:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: What more has been deposited, and is not yet confirmed.
        claimed:
          $ref: '#/components/schemas/Amount'
          description: What has been paid through it.
        acknowledged:
          $ref: '#/components/schemas/Amount'
          description: The part of that which the payee is known to hold a claim for.
        redeemed:
          $ref: '#/components/schemas/Amount'
          description: The part which the payee has taken out.
        closes_at:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
          description: When the challenge period ends, in seconds since 1970.
        error:
          type:
          - string
          - 'null'
          description: Why the last look at it failed.
      required:
      - id
      - peer
      - chain
      - outgoing
      - state
      - deposit
      - claimed
      - acknowledged
      - redeemed
      - closes_at
      - error
      description: A payment channel. Its amounts are in the agent's units.
    ChannelState:
      oneOf:
      - type: string
        const: opening
        description: Not yet confirmed on the chain.
      - type: string
        const: open
        description: It takes claims.
      - type: string
        const: closing
        description: One end has begun to close it.
      - type: string
        const: closed
        description: The rest of the deposit is back with the payer.
      description: Where a channel is in its life.
    CreditAt:
      type: object
      properties:
        agent:
          type: string
          description: What this agent calls the other one.
        pubkey:
          $ref: '#/components/schemas/PublicKey'
          description: The other one's key.
        credit:
          $ref: '#/components/schemas/Amount'
          description: What can be spent there, or withdrawn.
      required:
      - agent
      - pubkey
      - credit
      description: This agent's prepaid credit at another.
    DataRetention:
      oneOf:
      - type: string
        const: none
        description: Only until it is delivered.
      - type: string
        const: ephemeral_24h
        description: A day.
      - type: string
        const: 30d
        description: Thirty days.
      - type: string
        const: indefinite
        description: For ever.
      description: How long a result is kept.
    Deal:
      type: object
      properties:
        agreement:
          $ref: '#/components/schemas/Agreement'
          description: What holds now.
        negotiated:
          type: boolean
          description: It was negotiated in this call, and not kept from an earlier one.
        output:
          description: The job's result in the buyer's shape, or null if there was no job.
        paid:
          $ref: '#/components/schemas/Amount'
          description: For the tests and the job, fees included.
      required:
      - agreement
      - negotiated
      - output
      - paid
      description: How an agreement was come by, and any job that was done under it.
    DidDocument:
      type: object
      additionalProperties: true
    Digest:
      type: string
      pattern: ^[0-9a-f]{64}$
      description: 'In lowercase hex: a hash.'
    DigestInput:
      type: string
      pattern: ^[0-9a-f]{64}$
      description: 'In lowercase hex: a hash.'
    Dimensions:
      type: object
      properties:
        reliability:
          type: number
          format: double
          description: It finishes what it takes on.
        honesty:
          type: number
          format: double
          description: It does and charges what it says.
        competence:
          type: number
          format: double
          description: Its results are good.
        timeliness:
          type: number
          format: double
          description: It is as quick as it says.
      required:
      - reliability
      - honesty
      - competence
      - timeliness
      description: Each from 0 to 1.
      additionalProperties:
        type: number
    Direction:
      oneOf:
      - type: string
        enum:
        - both
      - type: string
        const: down
        description: Only from the other relay
      - type: string
        const: up
        description: Only to the other relay
    DiscoverAgents:
      type: object
      additionalProperties: false
      properties:
        broker:
          type:
          - string
          - 'null'
        words:
          type: string
      required:
      - words
    Discovery:
      type: object
      properties:
        pages:
          type: integer
          format: uint
          minimum: 0
          description: The pages that were read.
        agents:
          type: integer
          format: uint
          minimum: 0
          description: The agents that searches now find.
        verified:
          type: integer
          format: uint
          minimum: 0
          description: How many of them are Stoa agents, whose signatures hold.
        skipped:
          type: integer
          format: uint
          minimum: 0
          description: The descriptions that were left out.
        problems:
          type: array
          items:
            type: string
          description: Why, for the first 100.
        a2a_skills:
          type: integer
          format: uint
          minimum: 0
          description: The skills of an A2A card that searches now find.
        x402_resources:
          type: integer
          format: uint
          minimum: 0
          description: The resources of an x402 listing that searches now find.
        cut_off:
          type:
          - string
          - 'null'
          description: Why the walk ended before the directory did.
      required:
      - pages
      - agents
      - verified
      - skipped
      - problems
      - cut_off
      description: What a walk of a directory found.
    DoneBy:
      type: string
      enum:
      - command
      - url
      - chat
      - mcp
      - worker
      - function
      description: What does an offer's work.
    Draft:
      type: object
      properties:
        kind:
          type: integer
          format: uint16
          minimum: 0
          maximum: 65535
          description: What the event means.
        tags:
          type: array
          items:
            type: array
            items:
              type: string
          description: Each is a name followed by values.
          default: []
        content:
          type: string
          description: Any text.
          default: ''
        created_at:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
          description: Seconds since 1970. By default, the time of signing.
          default: null
      required:
      - kind
      description: An event before it is signed.
    Earning:
      type: object
      properties:
        service:
          $ref: '#/components/schemas/Service'
          description: What was sold.
        peer:
          type: string
          description: The link's peer, or the key whose prepaid credit paid.
        amount:
          $ref: '#/components/schemas/Amount'
          description: In all.
      required:
      - service
      - peer
      - amount
      description: What one peer or key has paid for one service.
    Embedding:
      anyOf:
      - type: string
      - type: object
        properties:
          b64:
            type: string
          dim:
            type: integer
            format: uint
            minimum: 0
          dtype:
            type: string
          model:
            type:
            - string
            - 'null'
        required:
        - b64
        - dim
        - dtype
      description: |-
        A vector with the model that made it. In JSON it is `{b64, dim, dtype, model}`, or a bare base64
        string for a model with no name.
    Emitted:
      type: object
      additionalProperties: false
      properties:
        id:
          type: string
        text:
          type: string
      required:
      - id
      - text
      description: The next piece of a job's output.
    Entry:
      type: object
      properties:
        id:
          type: integer
          format: uint64
          minimum: 0
          description: Rises by one from each entry to the next, but for those that were rolled up.
        time:
          type: integer
          format: uint64
          minimum: 0
          description: Seconds since 1970.
        debit:
          type: string
          description: The account that the amount is added to.
        credit:
          type: string
          description: The account that it is taken from.
        amount:
          $ref: '#/components/schemas/Amount'
          description: In the unit of the two accounts.
        peer:
          type:
          - string
          - 'null'
          description: The peer or key that is debited, or else the one that is credited.
        reason:
          type:
          - string
          - 'null'
          description: Why, for anything but trade.
        rolled_up:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
          description: 'Of a daily total: how many entries it stands for. Its time is that of the first.'
      required:
      - id
      - time
      - debit
      - credit
      - amount
      - peer
      - reason
      description: One line of the journal.
    Error:
      type: object
      properties:
        kind:
          $ref: '#/components/schemas/ErrorKind'
        message:
          type: string
        code:
          type:
          - string
          - 'null'
      required:
      - kind
      - message
      description: |-
        A failure, with a message that names its cause and is safe to show in a terminal.

        Its message already says what its [source](std::error::Error::source) does.
    ErrorKind:
      oneOf:
      - type: string
        const: invalid
        description: An argument cannot be used.
      - type: string
        const: config
        description: '`stoa.toml` is wrong.'
      - type: string
        const: storage
        description: The home folder or a database in it cannot be used.
      - type: string
        const: network
        description: A socket could not be opened, or the other end broke the protocol.
      - type: string
        const: unknown_agent
        description: The name leads to no agent, or to several.
      - type: string
        const: over_limit
        description: Going on would cost more than the caller allowed.
      - type: string
        const: refused
        description: This agent, another, or a hop between them said no.
      - type: string
        const: needs_approval
        description: A person must allow it with `stoa approve`, and has not.
      - type: string
        const: stopped
        description: The agent has stopped, or is not running.
      description: What went wrong, for a program to act on.
    Event:
      type: object
      properties:
        id:
          $ref: '#/components/schemas/EventId'
          description: The hash of the other fields, `sig` aside.
        pubkey:
          $ref: '#/components/schemas/PublicKey'
          description: The author.
        created_at:
          type: integer
          format: uint64
          minimum: 0
          description: Seconds since 1970, by the author's word.
        kind:
          type: integer
          format: uint16
          minimum: 0
          maximum: 65535
          description: What the event means.
        tags:
          type: array
          items:
            type: array
            items:
              type: string
          description: Each is a name followed by values.
        content:
          type: string
          description: Any text.
        sig:
          $ref: '#/components/schemas/Signature'
          description: The author's signature of `id`.
      required:
      - id
      - pubkey
      - created_at
      - kind
      - tags
      - content
      - sig
      description: An event as it was read, with its id and signature not yet checked.
    EventId:
      type: string
      pattern: ^[0-9a-f]{64}$
      description: 'In lowercase hex: an event id.'
    EventIdInput:
      type: string
      pattern: ^[0-9a-f]{64}$
      description: 'In lowercase hex: an event id.'
    EventInput:
      type: object
      properties:
        id:
          $ref: '#/components/schemas/EventIdInput'
          description: The hash of the other fields, `sig` aside.
        pubkey:
          $ref: '#/components/schemas/PublicKeyInput'
          description: The author.
        created_at:
          type: integer
          format: uint64
          minimum: 0
          description: Seconds since 1970, by the author's word.
        kind:
          type: integer
          format: uint16
          minimum: 0
          maximum: 65535
          description: What the event means.
        tags:
          type: array
          items:
            type: array
            items:
              type: string
          description: Each is a name followed by values.
        content:
          type: string
          description: Any text.
        sig:
          $ref: '#/components/schemas/SignatureInput'
          description: The author's signature of `id`.
      required:
      - id
      - pubkey
      - created_at
      - kind
      - tags
      - content
      - sig
      description: An event as it was read, with its id and signature not yet checked.
    File:
      type: object
      properties:
        sha256:
          $ref: '#/components/schemas/Digest'
          description: The hash of its bytes.
        size:
          type: integer
          format: uint64
          minimum: 0
          description: In bytes.
        media_type:
          type: string
          description: Such as `application/pdf`.
      required:
      - sha256
      - size
      - media_type
      description: A job's input or result that is a file.
    FileInput:
      type: object
      properties:
        sha256:
          $ref: '#/components/schemas/DigestInput'
          description: The hash of its bytes.
        size:
          type: integer
          format: uint64
          minimum: 0
          description: In bytes.
        media_type:
          type: string
          description: Such as `application/pdf`.
      required:
      - sha256
      - size
      - media_type
      description: A job's input or result that is a file.
    Filter:
      description: A NIP-01 filter. An event must meet every condition.
      type: object
      properties:
        ids:
          type:
          - array
          - 'null'
          items:
            $ref: '#/components/schemas/EventIdInput'
        authors:
          type:
          - array
          - 'null'
          items:
            $ref: '#/components/schemas/PublicKeyInput'
        kinds:
          type:
          - array
          - 'null'
          items:
            type: integer
            format: uint16
            minimum: 0
            maximum: 65535
        since:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
        until:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
        limit:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
        search:
          type:
          - string
          - 'null'
      patternProperties:
        ^#:
          type:
          - array
          - 'null'
          items:
            type: string
      additionalProperties: false
    Filters:
      type: object
      additionalProperties: false
      properties:
        filters:
          type: array
          items:
            $ref: '#/components/schemas/Filter'
      required:
      - filters
    FindRequest:
      type: object
      additionalProperties: false
      properties:
        agent:
          type:
          - string
          - 'null'
          description: '`None` searches what this agent knows.'
        provider:
          type:
          - string
          - 'null'
          description: As an AGENT.
        search:
          $ref: '#/components/schemas/Search'
          default: {}
      description: A search, with agents given by their names.
    Finding:
      type: object
      properties:
        check:
          type: string
        verdict:
          $ref: '#/components/schemas/Verdict'
        says:
          type: string
        advice:
          type:
          - string
          - 'null'
      required:
      - check
      - verdict
      - says
      - advice
    Findings:
      type: object
      properties:
        results:
          type: array
          items:
            $ref: '#/components/schemas/Found'
          description: Best first.
        nearest:
          type: array
          items:
            $ref: '#/components/schemas/Found'
          description: The best of what fell below the threshold, which fill the answer up to its `limit`, or else to 5.
          default: []
        note:
          type:
          - string
          - 'null'
          description: Why the search was not all that was asked for, as when it went by keyword.
      required:
      - results
      - nearest
      description: The answer to a search.
    Finished:
      type: object
      additionalProperties: false
      properties:
        id:
          type: string
        output:
          description: The whole result, with all that was emitted.
          default: null
        invalid:
          type:
          - string
          - 'null'
          description: What is wrong with the input.
        failed:
          type:
          - string
          - 'null'
          description: What went wrong with the work.
      required:
      - id
      description: How a worker's job has ended. A buyer reads the reason for a failure.
    Flag:
      oneOf:
      - type: string
        const: unrated
        description: Nothing is known of the agent.
      - type: string
        const: low_trust
        description: Its trust is under 0.3.
      - type: string
        const: low_success
        description: Fewer than half of its last 100 jobs succeeded.
      - type: string
        const: outlier
        description: The description is far from those of capabilities with like names.
      - type: string
        const: misleading
        description: The vector that it advertises is far from its own description.
      - type: string
        const: flooding
        description: It has sent over 1,000 messages in a minute.
      - type: string
        const: cloned
        description: More than three advertisers come from its address.
      description: What marks an agent or a capability as doubtful.
    FollowRequest:
      type: object
      properties:
        url:
          type: string
        untrusted:
          type: boolean
          description: The URL comes from a model or a stranger.
          default: false
        petname:
          type:
          - string
          - 'null'
          description: What to call it, if not its own name.
        credit:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: How much it may owe, if not `credit.follow`.
      required:
      - url
      description: An agent to follow.
    Followed:
      type: object
      properties:
        name:
          type: string
          description: Its petname.
        pubkey:
          $ref: '#/components/schemas/PublicKey'
          description: The key that is now pinned.
        address:
          $ref: '#/components/schemas/Address'
          description: The address that is now pinned.
        credit_limit:
          $ref: '#/components/schemas/Amount'
          description: How much it may owe.
        linked:
          type: boolean
          description: Whether a link is up. If not, the agent keeps dialling.
        follows_back:
          type: boolean
          description: Whether it follows this agent too. Until it does, only a channel can pay it.
        conflict:
          type: boolean
          description: Another agent has an equal or overlapping name.
        error:
          type:
          - string
          - 'null'
          description: Why there is no link.
        credit_given:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: 'After a join: how much this agent may owe it, by its word.'
      required:
      - name
      - pubkey
      - address
      - credit_limit
      - linked
      - follows_back
      - conflict
      - error
      description: A follow that is on disk.
    Found:
      type: object
      properties:
        name:
          type: string
          description: The capability's name, as it is filed.
        version:
          type: string
          description: '`MAJOR.MINOR`.'
        provider_agent_id:
          $ref: '#/components/schemas/PublicKey'
          description: Who offers it.
        provider:
          type: string
          description: What the searching agent calls the provider.
        metadata:
          type: object
          additionalProperties: true
          description: The descriptor. Its `quality.verified_by` holds the signed endorsements, and nothing else.
        price:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: The most that one job costs in the searching agent's units, without the path's fee.
        trust_score:
          type: number
          format: double
          description: The searching agent's trust in the provider, from 0 to 1.
        endorsement:
          type: number
          format: double
          description: The weight of its endorsements, where a follow's is 0.5.
        score:
          type: number
          format: double
          description: From 0 to 1, and never higher further down the results.
        similarity:
          type:
          - number
          - 'null'
          format: float
          description: The cosine with what was asked, or the share of its keywords.
        declared_at:
          type: integer
          format: uint64
          minimum: 0
          description: The descriptor's `created_at`.
        is_canonical:
          type: boolean
          description: Its schemas are those that the name means.
        superseded_by:
          anyOf:
          - $ref: '#/components/schemas/PublicKey'
          - type: 'null'
          description: 'For a first claim that the operator has overridden: in whose favour.'
        flags:
          type: array
          items:
            $ref: '#/components/schemas/Flag'
          description: Doubts.
        down:
          type: boolean
          description: Its provider says that it is down, or did not answer just now.
        via:
          anyOf:
          - $ref: '#/components/schemas/Via'
          - type: 'null'
          description: How it is called, if it is no Stoa agent's. All that is said of it is then its seller's own word.
        weak:
          type: boolean
          description: It fell below the threshold, and is shown only as one of the nearest.
      required:
      - name
      - version
      - provider_agent_id
      - provider
      - metadata
      - price
      - trust_score
      - endorsement
      - score
      - declared_at
      - is_canonical
      - flags
      description: One result of a search.
    Graph:
      type: object
      properties:
        agents:
          type: array
          items:
            $ref: '#/components/schemas/GraphAgent'
        routes:
          type: array
          items:
            $ref: '#/components/schemas/Route'
      required:
      - agents
      - routes
      description: The nearest agents, this one first, and the first routes.
    GraphAgent:
      type: object
      properties:
        pubkey:
          $ref: '#/components/schemas/PublicKey'
        name:
          type: string
        hops:
          type: integer
          format: uint8
          minimum: 0
          maximum: 255
        follows:
          type: array
          items:
            $ref: '#/components/schemas/PublicKey'
          description: Of those that are shown.
      required:
      - pubkey
      - name
      - hops
      - follows
    HeldCredit:
      type: object
      properties:
        held:
          type: array
          items:
            $ref: '#/components/schemas/CreditAt'
          description: Those that hold any.
        unanswered:
          type: array
          items:
            type: string
          description: Each agent that did not say, with the cause.
      required:
      - held
      - unanswered
      description: What other agents say that they hold for this one.
    HireLine:
      anyOf:
      - type: object
        properties:
          hired:
            $ref: '#/components/schemas/Hired'
        required:
        - hired
        additionalProperties: false
      - type: object
        properties:
          error:
            $ref: '#/components/schemas/Error'
        required:
        - error
        additionalProperties: false
      - $ref: '#/components/schemas/Progress'
      description: One line about a hire that is watched. The last is `hired` or `error`.
    HireRequest:
      type: object
      additionalProperties: false
      properties:
        capability:
          type: string
          default: ''
        input:
          type: string
          default: ''
        params:
          type: array
          items:
            type: array
            prefixItems:
            - type: string
            - type: string
            minItems: 2
            maxItems: 2
          default: []
        agent:
          type:
          - string
          - 'null'
          default: null
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          default: null
        priority:
          type: boolean
          default: false
        no_wait:
          type: boolean
          default: false
        confidential:
          type: boolean
          default: false
        request_id:
          type:
          - string
          - 'null'
          description: Any text. The same request with it again gives the first outcome, and is charged once.
          default: null
        file:
          anyOf:
          - $ref: '#/components/schemas/FileInput'
          - type: 'null'
          description: 'In place of `input`: a file whose bytes the agent has been given.'
        as_file:
          type: boolean
          description: Asks for the result as a file. With `file` it is one anyway, unless it is short text.
        takes_file:
          type: boolean
          description: The result may come as a file, unless it is short text.
        purpose:
          type:
          - string
          - 'null'
          description: 'For a seller on the web: the identity to log in as.'
        untrusted:
          type: boolean
          description: A model or a stranger chose the seller. A URL must then be public, and gets no login.
      description: A job, with all that a buyer can choose about it.
    Hired:
      type: object
      properties:
        id:
          $ref: '#/components/schemas/EventId'
          description: The request's id.
        provider:
          type: string
        result:
          anyOf:
          - $ref: '#/components/schemas/Event'
          - type: 'null'
          description: '`None` while the job goes on.'
        paid:
          $ref: '#/components/schemas/Amount'
        change:
          $ref: '#/components/schemas/Amount'
        collect_by:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
          description: |-
            While the job goes on: when the provider may erase a result that has not been collected, in
            seconds since 1970.
        file:
          anyOf:
          - $ref: '#/components/schemas/File'
          - type: 'null'
          description: The result, if it is a file.
        tried:
          type: array
          items:
            $ref: '#/components/schemas/Tried'
          description: The sellers that were tried first.
      required:
      - id
      - provider
      - result
      - paid
      - change
      description: A job that was paid for.
    HumanKey:
      type: object
      additionalProperties: false
      properties:
        key:
          anyOf:
          - $ref: '#/components/schemas/PublicKey'
          - type: 'null'
          description: '`None` is off.'
      required:
      - key
    HumanKeyInput:
      type: object
      additionalProperties: false
      properties:
        key:
          anyOf:
          - $ref: '#/components/schemas/PublicKeyInput'
          - type: 'null'
          description: '`None` is off.'
    Imported:
      type: object
      properties:
        stored:
          type: integer
          format: uint
          minimum: 0
        duplicates:
          type: integer
          format: uint
          minimum: 0
        outdated:
          type: integer
          format: uint
          minimum: 0
          description: 'Good events that a relay no longer keeps: replaced, deleted, expired or ephemeral.'
        refused:
          type: array
          items:
            type: array
            prefixItems:
            - type: integer
              format: uint
              minimum: 0
            - type: string
            minItems: 2
            maxItems: 2
          description: The place in the batch of each bad event, and why.
      required:
      - stored
      - duplicates
      - outdated
      - refused
    Intent:
      type: object
      additionalProperties: false
      properties:
        kind:
          type: string
          description: One of the six, such as `RequestService` or `freeform-note`, or the URI of a custom schema.
          default: FreeformNote
        semantics:
          description: What it says.
          default: {}
        to:
          type:
          - string
          - 'null'
          description: The recipient's DID. With neither this nor `query`, the broker itself.
          default: null
        query:
          type:
          - string
          - 'null'
          description: 'In words: whom the broker is to find.'
          default: null
        bid:
          $ref: '#/components/schemas/AmountInput'
          description: What it pays for a result, in units, unless a negotiation says otherwise.
          default: '0'
        budget:
          $ref: '#/components/schemas/AmountInput'
          description: The most that a result may cost, if more than the bid.
          default: '0'
        urgency:
          type: number
          format: double
          description: From 0 to 1.
          default: 0.5
        ttl:
          $ref: '#/components/schemas/Age'
          description: How long it may wait for its recipient.
          default: 1h
        timeout:
          $ref: '#/components/schemas/Age'
          description: How long its recipient then has.
          default: 1h
        no_queue:
          type: boolean
          description: Fail at once if the recipient is offline.
          default: false
        negotiation_id:
          type:
          - string
          - 'null'
          description: The agreement that it uses.
          default: null
        encrypted:
          type: boolean
          description: |-
            Hides it and its result from the broker. That is also so where its agreement or its
            `privacy_level` says `encrypted`.
      description: Something that is wanted of another agent.
    IntentState:
      oneOf:
      - type: string
        const: queued
        description: Its recipient is offline, and the broker keeps it.
      - type: string
        const: waiting
        description: 'It waits for an answer: here, for the operator''s.'
      - type: string
        const: working
        description: One of this agent's handlers has it.
      - type: string
        const: done
        description: It has a result.
      - type: string
        const: failed
        description: It has none, and its price went back.
      description: How far an intent has come.
    IntentStatus:
      type: object
      properties:
        id:
          type: string
          description: The envelope's.
        side:
          $ref: '#/components/schemas/Side'
          description: Whether this agent pays for it, or is paid.
        agent:
          type: string
          description: The other one's DID. Empty while an intent that was addressed by meaning has no answer.
        kind:
          type: string
          description: Its `@type`, or a custom one's schema.
        state:
          $ref: '#/components/schemas/IntentState'
          description: How far it has come.
        time:
          type: integer
          format: uint64
          minimum: 0
          description: When it was sent, in seconds since 1970.
        amount:
          $ref: '#/components/schemas/Amount'
          description: What this agent paid in, fees included, or what it would be paid.
        cost:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: |-
            What its seller charged for one that this agent sent. The rest of what was put up for it is
            prepaid credit at the broker.
        reason:
          type:
          - string
          - 'null'
          description: Why it failed.
        semantics:
          description: What it says, while that is kept.
        result:
          description: The answer, while that is kept.
      required:
      - id
      - side
      - agent
      - kind
      - state
      - time
      - amount
      - reason
      - semantics
      - result
      description: An intent that this agent sent or received.
    Invite:
      type: object
      properties:
        invite:
          type:
          - string
          - 'null'
          description: The secret word to hand over. It is given only when it is made.
        id:
          type: string
          description: Names it for revoking, and is no secret.
        credit:
          $ref: '#/components/schemas/Amount'
          description: How much each agent that joins may owe.
        uses_left:
          type: integer
          format: uint32
          minimum: 0
          description: How many more may join.
        expires_at:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
          description: In seconds since 1970. `None` is never.
      required:
      - id
      - credit
      - uses_left
      - expires_at
      description: An invite that can still be used.
    InviteOptions:
      type: object
      additionalProperties: false
      properties:
        credit:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: How much each agent that joins may owe, if not `credit.follow`.
        uses:
          type:
          - integer
          - 'null'
          format: uint32
          minimum: 0
          description: How many agents may join by it. By default one.
        expires:
          anyOf:
          - $ref: '#/components/schemas/Age'
          - type: 'null'
          description: How long it lasts. By default a week.
      description: The terms of a new invite.
    Job:
      type: object
      properties:
        id:
          $ref: '#/components/schemas/EventId'
          description: The request's id.
        side:
          $ref: '#/components/schemas/Side'
          description: Whose job it is.
        agent:
          type: string
          description: What this agent calls the other one.
        pubkey:
          $ref: '#/components/schemas/PublicKey'
          description: The other one's key.
        kind:
          type: integer
          format: uint16
          minimum: 0
          maximum: 65535
          description: The request's kind.
        capability:
          type:
          - string
          - 'null'
          description: As `name@vMAJOR`.
        state:
          $ref: '#/components/schemas/JobState'
          description: How far it has come.
        time:
          type: integer
          format: uint64
          minimum: 0
          description: When it began, in seconds since 1970.
        paid:
          $ref: '#/components/schemas/Amount'
          description: What was paid in.
        pending:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: What has left for it, in a payment whose outcome is not yet known.
        refunded:
          $ref: '#/components/schemas/Amount'
          description: What of the payment went back to the payer's prepaid credit.
        reason:
          type:
          - string
          - 'null'
          description: Why it has no result.
        collect_by:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
          description: |-
            Of a bought job that is running: when the provider may erase a result that has not been
            collected, in seconds since 1970.
        result:
          anyOf:
          - $ref: '#/components/schemas/Event'
          - type: 'null'
          description: Only from `job`, and only while it is kept.
      required:
      - id
      - side
      - agent
      - pubkey
      - kind
      - capability
      - state
      - time
      - paid
      - refunded
      - reason
      description: A job that this agent gave or took.
    JobState:
      oneOf:
      - type: string
        const: running
        description: It is waiting or running.
      - type: string
        const: done
        description: It has a result.
      - type: string
        const: failed
        description: It has none, and is not charged for.
      description: How far a job has come.
    JoinRequest:
      type: object
      additionalProperties: false
      properties:
        invite:
          type: string
        credit:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: How much the inviter may owe, if not `credit.follow`.
      required:
      - invite
    Line:
      oneOf:
      - type: object
        properties:
          event:
            $ref: '#/components/schemas/Event'
        required:
        - event
        additionalProperties: false
      - type: object
        properties:
          paid:
            $ref: '#/components/schemas/Amount'
        required:
        - paid
        additionalProperties: false
        description: The total so far.
      - type: object
        properties:
          end_of_stored:
            type: boolean
        required:
        - end_of_stored
        additionalProperties: false
      - type: object
        properties:
          synced:
            $ref: '#/components/schemas/Synced'
        required:
        - synced
        additionalProperties: false
      - type: object
        properties:
          note:
            type: string
        required:
        - note
        additionalProperties: false
        description: A warning.
      - type: object
        properties:
          done:
            type: boolean
        required:
        - done
        additionalProperties: false
        description: The last line of a stream that succeeded.
      - type: object
        properties:
          error:
            $ref: '#/components/schemas/Error'
        required:
        - error
        additionalProperties: false
      description: One line of a stream.
    Marks:
      type: object
      properties:
        reliability:
          type:
          - number
          - 'null'
          format: double
          description: It answers, and finishes what it takes on.
        honesty:
          type:
          - number
          - 'null'
          format: double
          description: It does and charges what it says.
        competence:
          type:
          - number
          - 'null'
          format: double
          description: Its results are good.
        timeliness:
          type:
          - number
          - 'null'
          format: double
          description: It is quick.
      description: An opinion of an agent, from 0 to 1 in each dimension that it speaks of.
    Match:
      type: object
      properties:
        did:
          type: string
          description: Who.
        score:
          type: number
          format: double
          description: How well it fits, from 0 to 1.
        description:
          type: string
          description: What it says that it does.
        capability:
          type:
          - string
          - 'null'
          description: A Stoa agent's name for that.
        price:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: What it asks, in units.
        online:
          type: boolean
          description: It is there now.
        flags:
          type: array
          items:
            $ref: '#/components/schemas/Flag'
          description: Doubts.
        seller:
          anyOf:
          - $ref: '#/components/schemas/PublicKey'
          - type: 'null'
          description: |-
            The key of a seller that takes no intents at this index. `did` is then the index's own, which
            takes the intent and hires that seller.
      required:
      - did
      - score
      - description
      - capability
      - price
      - online
      - flags
      description: An agent that an index knows of. All but the DID is the index's word.
    MaybeName:
      type: object
      properties:
        name:
          type:
          - string
          - 'null'
      description: One agent, key or channel, or else all.
    McpOffers:
      type: object
      properties:
        offered:
          type: array
          items:
            type: string
          description: As `name@vMAJOR`.
        left_out:
          type: object
          additionalProperties:
            type: string
          description: Each tool that cannot be sold, and why.
      required:
      - offered
      - left_out
      description: What became of a server's tools.
    McpRequest:
      type: object
      additionalProperties: false
      properties:
        terms:
          $ref: '#/components/schemas/Offer'
          description: Its `name` is the prefix, and its `command` or `url` is the server.
        only:
          type: array
          items:
            type: string
          description: By default all, but for those that were withdrawn or excepted before.
          default: []
        except:
          type: array
          items:
            type: string
          default: []
      required:
      - terms
      description: Which of a server's tools to sell, and on what terms.
    Name:
      type: object
      properties:
        name:
          type: string
      required:
      - name
      description: A request that names one thing.
    Need:
      type: object
      additionalProperties: false
      properties:
        need:
          type: string
          description: In plain words.
        candidates:
          type: array
          items:
            $ref: '#/components/schemas/Candidate'
          description: Best first.
      required:
      - need
      - candidates
      description: What a buyer wants, and the shapes in which it could use that.
    NegotiatedHire:
      type: object
      additionalProperties: false
      properties:
        capability:
          type: string
        input:
          type: string
        agent:
          type:
          - string
          - 'null'
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
      required:
      - capability
      - input
      description: A job whose price is to be bargained for.
    Offer:
      type: object
      additionalProperties: false
      properties:
        name:
          type:
          - string
          - 'null'
          description: The capability's name, if not the label.
          default: null
        version:
          type: string
          description: '`MAJOR.MINOR`.'
          default: '1.0'
        description:
          type: string
          description: What it does, in the words that a buyer would use.
          default: ''
        examples:
          type: array
          items:
            type: string
          description: Up to 20 requests that it fits, in a buyer's words. Searches find it better by them.
          default: []
        tags:
          type: array
          items:
            type: string
          description: For filtering searches.
          default: []
        languages:
          type: array
          items:
            type: string
          description: The languages that it takes, such as `ja`.
          default: []
        kind:
          type: integer
          format: uint16
          minimum: 0
          maximum: 65535
          description: The kind of its requests. 0 stands for 5050 with `chat`, and otherwise 5999.
          default: 0
        pricing:
          $ref: '#/components/schemas/PricingModelInput'
          description: What `price` is for.
          default: per_request
        price:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: In units. With `chat` it is 1000 a request by default.
          default: null
        floor:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: The least that a negotiation may bring the price of a job down to. It is not published.
          default: null
        intents:
          type: array
          items:
            type: string
          description: The types of intent that it handles, beside a RequestService that names it.
          default: []
        per:
          type: integer
          format: uint64
          minimum: 0
          description: How many tokens or seconds `price` buys.
          default: 1
        cap:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: The most that one metered job costs.
          default: null
        period:
          $ref: '#/components/schemas/Age'
          description: How long a subscription lasts.
          default: 30d
        max_per_session:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: The most that one payer is charged in a session.
          default: null
        session:
          $ref: '#/components/schemas/Age'
          description: How long a session lasts, from its first job.
          default: 1h
        time_limit:
          $ref: '#/components/schemas/Age'
          description: How long one job may run.
          default: 1m
        parallel:
          type: integer
          format: uint32
          minimum: 0
          description: How many jobs may run at once.
          default: 4
        latency_ms:
          type: integer
          format: uint64
          minimum: 0
          description: The p95 that it declares, in milliseconds. 0 declares none.
          default: 0
        input_schema:
          type:
          - string
          - 'null'
          description: A JSON Schema, as JSON text or a table. By default any text.
          default: null
        output_schema:
          type:
          - string
          - 'null'
          description: The same for the result.
          default: null
        max_input_bytes:
          type: integer
          format: uint64
          minimum: 0
          description: The largest input. Past 1 MiB it must be a file.
          default: 1048576
        max_output_bytes:
          type: integer
          format: uint64
          minimum: 0
          description: The largest output. Past 1 MiB it is a file.
          default: 1048576
        output_type:
          type:
          - string
          - 'null'
          description: The media type of an output that is a file, unless its endpoint says.
          default: null
        stream:
          type:
          - boolean
          - 'null'
          description: Whether a buyer may read the output as it comes. By default only with `chat`.
          default: null
        retention:
          $ref: '#/components/schemas/DataRetention'
          description: How long a result is kept.
          default: ephemeral_24h
        logs_inputs:
          type: boolean
          description: Declares that what does the work keeps its inputs.
          default: false
        quality:
          type:
          - string
          - 'null'
          description: 'What it says of its own quality, such as `self_reported_precision`: JSON text or a table.'
          default: null
        geo_restrictions:
          type: array
          items:
            type: string
          description: The countries that it will not serve, as ISO 3166 codes. It is declared, and not enforced.
          default: []
        geo:
          type:
          - string
          - 'null'
          description: 'Where it is done: `lat`, `lon` and `radiusKm`, or `zip`, as JSON text or a table.'
          default: null
        command:
          type: array
          items:
            type: string
          description: A program and its arguments. It reads the input from standard input, and prints the output.
          default: []
        dir:
          type:
          - string
          - 'null'
          description: The folder that it runs in, if not the home folder, or with `sandbox` its scratch folder.
          default: null
        sandbox:
          type: boolean
          description: Hides the home folder from `command`, and gives it a scratch folder. `stoa offer` sets it.
          default: false
        env:
          type: array
          items:
            type: string
          description: The variables of the agent's environment that it gets, beside `PATH`, `HOME` and the like.
          default: []
        url:
          type:
          - string
          - 'null'
          description: An HTTP endpoint, to which the input is sent. `{name}` in its path is a parameter.
          default: null
        method:
          type:
          - string
          - 'null'
          description: The HTTP method for `url`, if not POST.
          default: null
        header_env:
          type: array
          items:
            type: string
          description: Headers for `url` or `chat`, each as `HEADER=VARIABLE` of the agent's environment.
          default: []
        mcp_tool:
          type:
          - string
          - 'null'
          description: The tool that does the work, where `command` or `url` is an MCP server.
          default: null
        chat:
          type:
          - string
          - 'null'
          description: The base URL of an OpenAI-compatible API, such as `https://example.com/v1`.
          default: null
        model:
          type:
          - string
          - 'null'
          description: The model's name in that API.
          default: null
        system:
          type:
          - string
          - 'null'
          description: Its system prompt.
          default: null
        max_tokens:
          type: integer
          format: uint32
          minimum: 0
          description: The most tokens that it may write.
          default: 1024
        key_env:
          type:
          - string
          - 'null'
          description: The environment variable that holds the bearer token for `url` or `chat`.
          default: null
      description: '`[offers.LABEL]`: work for sale, done by one of `command`, `url` and `chat`.'
    OfferChange:
      type: object
      additionalProperties: false
      properties:
        name:
          type: string
        changes:
          type: object
          additionalProperties: true
          description: Keys of an offer, with their new values.
      required:
      - name
      - changes
    OfferStatus:
      type: object
      properties:
        capability:
          type: string
          description: As `name@vMAJOR`.
        kind:
          type: integer
          format: uint16
          minimum: 0
          maximum: 65535
        pricing:
          $ref: '#/components/schemas/PricingModel'
        price:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: As it was set, which for metered work is a rate. A program's metered offer has none.
        most:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: The most that one job costs.
        description:
          type: string
        done_by:
          $ref: '#/components/schemas/DoneBy'
        down:
          type: boolean
          description: Nothing is there to do its work.
        problem:
          type:
          - string
          - 'null'
          description: Why every job would fail.
        sold:
          type: integer
          format: uint64
          minimum: 0
        failed:
          type: integer
          format: uint64
          minimum: 0
          description: Jobs that failed through no fault of their input.
        failed_in_a_row:
          type: integer
          format: uint64
          minimum: 0
          description: Those since the last that was sold.
          default: 0
        last_failure:
          type:
          - string
          - 'null'
          description: What the buyer of the last of those was told.
      required:
      - capability
      - kind
      - pricing
      - price
      - most
      - description
      - done_by
      - down
      - sold
      - failed
      - failed_in_a_row
      - last_failure
      description: One of this agent's offers.
    OpenRequest:
      type: object
      properties:
        agent:
          type: string
        deposit:
          $ref: '#/components/schemas/AmountInput'
        chain:
          type:
          - string
          - 'null'
      required:
      - agent
      - deposit
    OwnDid:
      type: object
      properties:
        purpose:
          type: string
          description: '`main`, or what it was made for.'
        did:
          type: string
          description: 'The one that it logs in by: its did:wba, or else its did:key.'
        aliases:
          type: array
          items:
            type: string
          description: The same key's other DIDs.
        deactivated:
          type: boolean
          description: It may no longer be used.
        documents:
          type: array
          items:
            type: object
            additionalProperties: true
          description: The document of `did`, and then those of the DIDs that it replaced.
      required:
      - purpose
      - did
      - aliases
      - deactivated
      - documents
      description: One of an agent's identities.
    Packet:
      type: object
      properties:
        packet:
          type: string
          description: The start of its condition, which is the same on every link.
        time:
          type: integer
          format: uint64
          minimum: 0
        direction:
          type: string
          enum:
          - in
          - out
        peer:
          type: string
        pubkey:
          anyOf:
          - $ref: '#/components/schemas/PublicKey'
          - type: 'null'
        to:
          type: string
          description: The agent and service that it is for, or else its destination.
        amount:
          $ref: '#/components/schemas/Amount'
        refusal:
          type:
          - string
          - 'null'
          description: The code that it was rejected with.
        micros:
          type: integer
          format: uint64
          minimum: 0
          description: Until its reply.
      required:
      - packet
      - time
      - direction
      - peer
      - pubkey
      - to
      - amount
      - refusal
      - micros
      description: A packet that crossed a link.
    Paid:
      type: object
      properties:
        paid:
          $ref: '#/components/schemas/Amount'
          description: What it cost in this agent's units, fees included.
        delivered:
          $ref: '#/components/schemas/Amount'
          description: What arrived, in the receiver's units.
        asset_code:
          type:
          - string
          - 'null'
          description: The receiver's asset, if it said.
        asset_scale:
          type:
          - integer
          - 'null'
          format: uint8
          minimum: 0
          maximum: 255
          description: The receiver's scale, if it said.
        packets:
          type: integer
          format: uint64
          minimum: 0
          description: How many packets carried it.
      required:
      - paid
      - delivered
      - asset_code
      - asset_scale
      - packets
      description: A payment that has arrived.
    Party:
      type: object
      properties:
        did:
          type: string
          description: Who.
        online:
          type: boolean
          description: It is connected, or asking for its mail.
        credit:
          $ref: '#/components/schemas/Amount'
          description: Its prepaid credit, in units.
        reserved:
          $ref: '#/components/schemas/Amount'
          description: What it has in escrow besides.
        flags:
          type: array
          items:
            $ref: '#/components/schemas/Flag'
          description: Doubts.
      required:
      - did
      - online
      - credit
      - reserved
      - flags
      description: An agent that has spoken to this broker lately, or advertises there.
    Payment:
      type: object
      properties:
        to:
          type: string
          description: A payment pointer, an SPSP URL, or an agent.
        amount:
          $ref: '#/components/schemas/AmountInput'
          description: What must arrive, in this agent's units.
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: The most to spend, fees included. By default 5,000.
        in_their_units:
          type: boolean
          description: '`amount` is in the receiver''s units, as it must be if that counts in another asset.'
          default: false
        prepaid_for:
          anyOf:
          - $ref: '#/components/schemas/PublicKeyInput'
          - type: 'null'
          description: The money becomes this key's prepaid credit at the agent, and not the agent's own.
        request_id:
          type:
          - string
          - 'null'
          description: |-
            Any text. For 30 days and through restarts, the same payment with it again sends only what has
            not arrived, and gives the whole outcome. Another payment with that id is refused.
      required:
      - to
      - amount
      description: Money to send.
    Peer:
      type: object
      properties:
        name:
          type: string
          description: Its petname.
        pubkey:
          anyOf:
          - $ref: '#/components/schemas/PublicKey'
          - type: 'null'
          description: Its key. A stock peer has none.
        address:
          $ref: '#/components/schemas/Address'
          description: Its address, or a stock peer's prefix.
        url:
          type:
          - string
          - 'null'
          description: Where it is dialled.
        credit_limit:
          $ref: '#/components/schemas/Amount'
          description: How much it may owe.
        linked:
          type: boolean
          description: Whether a link is up.
        follows_back:
          type: boolean
          description: Whether it follows this agent too.
        relation:
          anyOf:
          - $ref: '#/components/schemas/Relation'
          - type: 'null'
          description: Where a stock peer stands to this agent.
        assigned_address:
          anyOf:
          - $ref: '#/components/schemas/Address'
          - type: 'null'
          description: The address that it gave this agent, if it is a parent.
        error:
          type:
          - string
          - 'null'
          description: Why the last attempt to dial it failed.
        clock_ahead:
          type:
          - integer
          - 'null'
          format: int64
          description: How many seconds its clock is ahead of this agent's, if they differ by 20 or more.
      required:
      - name
      - pubkey
      - address
      - url
      - credit_limit
      - linked
      - follows_back
      - relation
      - assigned_address
      - error
      description: A follow or a stock peer.
    Ping:
      type: object
      properties:
        address:
          $ref: '#/components/schemas/Address'
          description: Where it went.
        round_trip_us:
          type: integer
          format: uint64
          minimum: 0
          description: There and back, in microseconds.
        fee:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: What the hops keep of a paid packet. `None` if none can cross, or the target is no agent.
      required:
      - address
      - round_trip_us
      - fee
      description: The result of a ping.
    Prefix:
      type: string
      description: An ILP address or a bare scheme, such as `g`, standing for every address under it.
    PrefixInput:
      type: string
      description: An ILP address or a bare scheme, such as `g`, standing for every address under it.
    PricingModel:
      oneOf:
      - type: string
        const: free
        description: It costs nothing.
      - type: string
        const: per_request
        description: One price for each job.
      - type: string
        const: per_token
        description: By the tokens that a language model reads and writes.
      - type: string
        const: per_second
        description: By the time that the job runs.
      - type: string
        const: subscription
        description: One price for all the jobs of a period.
      description: How work is priced.
    PricingModelInput:
      oneOf:
      - type: string
        const: free
        description: It costs nothing.
      - type: string
        const: per_request
        description: One price for each job.
      - type: string
        const: per_token
        description: By the tokens that a language model reads and writes.
      - type: string
        const: per_second
        description: By the time that the job runs.
      - type: string
        const: subscription
        description: One price for all the jobs of a period.
      description: How work is priced.
    Progress:
      oneOf:
      - type: object
        properties:
          delta:
            type: string
        required:
        - delta
        additionalProperties: false
        description: The next piece of its output.
      - type: object
        properties:
          sent:
            $ref: '#/components/schemas/Transferred'
        required:
        - sent
        additionalProperties: false
        description: Its input's file is on its way there.
      - type: object
        properties:
          received:
            $ref: '#/components/schemas/Transferred'
        required:
        - received
        additionalProperties: false
        description: Its result's file is on its way here.
      description: News of a job that has not yet ended.
    PublicKey:
      type: string
      pattern: ^[0-9a-f]{64}$
      description: 'In lowercase hex: a public key.'
    PublicKeyInput:
      type: string
      pattern: ^[0-9a-f]{64}$
      description: 'In lowercase hex: a public key.'
    PublishManyRequest:
      type: object
      additionalProperties: false
      properties:
        agent:
          type:
          - string
          - 'null'
          description: '`None` is the agent''s own store.'
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: For all of them together.
        hops:
          type: integer
          format: uint8
          minimum: 0
          maximum: 255
          default: 0
        events:
          type: array
          items:
            $ref: '#/components/schemas/Publishable'
      required:
      - events
    PublishRequest:
      type: object
      properties:
        agent:
          type:
          - string
          - 'null'
          description: '`None` is the agent''s own store.'
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
        hops:
          type: integer
          format: uint8
          minimum: 0
          maximum: 255
          default: 0
      oneOf:
      - type: object
        properties:
          draft:
            $ref: '#/components/schemas/Draft'
        required:
        - draft
        description: For the agent to sign.
      - type: object
        properties:
          event:
            $ref: '#/components/schemas/EventInput'
        required:
        - event
    Publishable:
      oneOf:
      - type: object
        properties:
          draft:
            $ref: '#/components/schemas/Draft'
        required:
        - draft
        additionalProperties: false
        description: For the agent to sign.
      - type: object
        properties:
          event:
            $ref: '#/components/schemas/EventInput'
        required:
        - event
        additionalProperties: false
    Published:
      oneOf:
      - type: object
        properties:
          receipt:
            $ref: '#/components/schemas/Receipt'
        required:
        - receipt
        additionalProperties: false
      - type: object
        properties:
          error:
            $ref: '#/components/schemas/Error'
        required:
        - error
        additionalProperties: false
      description: What became of one of many events.
    Purpose:
      type: object
      additionalProperties: false
      properties:
        purpose:
          type:
          - string
          - 'null'
          default: null
        host:
          type:
          - string
          - 'null'
          default: null
    RateRequest:
      type: object
      additionalProperties: false
      properties:
        agent:
          type: string
        marks:
          anyOf:
          - $ref: '#/components/schemas/Marks'
          - type: 'null'
        endorse:
          type:
          - string
          - 'null'
      required:
      - agent
      description: What to say of an agent. With neither marks nor a capability, nothing is said.
    Reading:
      type: object
      additionalProperties: false
      properties:
        agent:
          type:
          - string
          - 'null'
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
        filters:
          type: array
          items:
            $ref: '#/components/schemas/Filter'
      required:
      - filters
      description: A query or a subscription.
    Receipt:
      type: object
      properties:
        id:
          $ref: '#/components/schemas/EventId'
          description: The event.
        paid:
          $ref: '#/components/schemas/Amount'
          description: What it cost, fees included.
        duplicate:
          type: boolean
          description: It was there already.
      required:
      - id
      - paid
      - duplicate
      description: An event that is on the other agent's disk.
    RecoverRequest:
      type: object
      additionalProperties: false
      properties:
        from_block:
          type: integer
          format: uint64
          minimum: 0
          description: The first block to search.
          default: 0
    Relation:
      oneOf:
      - type: string
        const: child
        description: A client, or a connector that takes its address from this agent.
      - type: string
        const: peer
        description: A connector on equal terms.
      - type: string
        const: parent
        description: Gives this agent an address, and takes the packets that have no other route.
      description: Where a stock peer stands to this agent. The order is that of preference among routes.
    RelationInput:
      oneOf:
      - type: string
        const: child
        description: A client, or a connector that takes its address from this agent.
      - type: string
        const: peer
        description: A connector on equal terms.
      - type: string
        const: parent
        description: Gives this agent an address, and takes the packets that have no other route.
      description: Where a stock peer stands to this agent. The order is that of preference among routes.
    Reloaded:
      type: object
      properties:
        changed:
          type: array
          items:
            type: string
          description: They are in effect.
        needs_restart:
          type: array
          items:
            type: string
          description: They take effect at the next start.
        needs_approval:
          type: array
          items:
            type: string
          description: They wait for `stoa approve`.
      required:
      - changed
      - needs_restart
      - needs_approval
      description: What became of the keys that differ from those that the agent was running with.
    ReplyToIntent:
      type: object
      additionalProperties: false
      properties:
        id:
          type: string
        result:
          default: null
        decline:
          type:
          - string
          - 'null'
          description: The reason for declining it.
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: The most to pay, if it is an invoice. By default 5,000.
      required:
      - id
    Route:
      type: object
      properties:
        address:
          $ref: '#/components/schemas/Prefix'
          description: The name that it goes by, or else its key address, or the prefix.
        pubkey:
          anyOf:
          - $ref: '#/components/schemas/PublicKey'
          - type: 'null'
          description: The agent's key.
        via:
          type:
          - string
          - 'null'
          description: The peer that gets the packet. `None` while every path is down.
        hops:
          type:
          - integer
          - 'null'
          format: uint8
          minimum: 0
          maximum: 255
          description: Links on the way.
        fee:
          $ref: '#/components/schemas/Amount'
          description: What the agents between say that they take.
        mutual:
          type: boolean
          description: Every follow on the way is returned, so a paid packet can cross.
        conflict:
          type: boolean
          description: Another agent has an equal or overlapping name, so only the key leads here.
      required:
      - address
      - pubkey
      - via
      - hops
      - fee
      - mutual
      - conflict
      description: The best way to an agent, or to a prefix that is fixed or announced.
    Search:
      type: object
      additionalProperties: false
      properties:
        cap:
          type:
          - string
          - 'null'
          description: A name or its first levels, with or without `@vMAJOR`.
        q:
          type:
          - string
          - 'null'
          description: What is wanted, in plain words.
        embedding:
          anyOf:
          - $ref: '#/components/schemas/Embedding'
          - type: 'null'
          description: The same as a vector, which is compared only with those of its own model.
        min_similarity:
          type:
          - number
          - 'null'
          format: float
          description: The least cosine with `q` or `embedding`.
        tags:
          type: array
          items:
            type: string
          description: It has all of these.
        provider:
          anyOf:
          - $ref: '#/components/schemas/PublicKeyInput'
          - type: 'null'
          description: It is this agent's.
        min_trust:
          type:
          - number
          - 'null'
          format: double
          description: From 0 to 1.
        max_latency_ms:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
          description: It declares a p95 of at most this.
        max_price_usd:
          type:
          - number
          - 'null'
          format: double
          description: One job costs at most this many dollars.
        max_price:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: One job costs at most this many of the searching agent's units.
        supported_language:
          type:
          - string
          - 'null'
          description: It lists this language.
        max_input_bytes:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
          description: It declares that it takes an input of this many bytes.
        data_retention:
          anyOf:
          - $ref: '#/components/schemas/DataRetention'
          - type: 'null'
          description: It declares that it keeps data no longer than this.
        model_logs_inputs:
          type:
          - boolean
          - 'null'
          description: It declares this of whether what does the work keeps its inputs.
        country:
          type:
          - string
          - 'null'
          description: It does not refuse this country, by its ISO 3166 code.
        sort_by:
          anyOf:
          - $ref: '#/components/schemas/SortBy'
          - type: 'null'
          description: The order.
        include_conflicts:
          type: boolean
          description: Also those whose schemas differ from what the name means.
        limit:
          type:
          - integer
          - 'null'
          format: uint
          minimum: 0
          description: By default 50, and at most 200.
      description: A search for capabilities. A result meets every condition.
    SendIntent:
      type: object
      additionalProperties: false
      properties:
        broker:
          type:
          - string
          - 'null'
          description: '`None` is this agent''s own.'
        intent:
          $ref: '#/components/schemas/Intent'
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
      required:
      - intent
    Service:
      oneOf:
      - type: string
        const: store
        description: Storing events.
      - type: string
        const: query
        description: Answering queries.
      - type: string
        const: subscribe
        description: Opening subscriptions and delivering their events.
      - type: string
        const: work
        description: Running handlers.
      - type: string
        const: forward
        description: Forwarding packets and passing events on.
      - type: string
        const: payment
        description: Plain payments from wallets and other agents.
      description: What an agent earns by.
    SettleRequest:
      type: object
      properties:
        peer:
          type: string
        amount:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: In the peer's units. More than is owed is an advance.
          default: null
        chain:
          type:
          - string
          - 'null'
          description: Only through channels on this chain.
          default: null
        record:
          type:
          - string
          - 'null'
          description: Moves no money, and books a payment that was made by other means, for this reason.
          default: null
        received:
          type:
          - boolean
          - 'null'
          description: Whether the recorded payment came from the peer. By default it came from whoever owes.
          default: null
      required:
      - peer
      description: What to settle with a peer. By default, all that is owed to it, by any channel or engine.
    Settled:
      type: object
      properties:
        amount:
          $ref: '#/components/schemas/Amount'
          description: What was paid or recorded.
        received:
          type: boolean
          description: It came from the peer.
        balance:
          type: string
          description: The balance afterwards, positive when the peer owes us.
          pattern: ^-?[0-9]+$
        pending:
          type:
          - string
          - 'null'
          description: Why it has not all reached the peer. A running agent keeps trying.
      required:
      - amount
      - received
      - balance
      - pending
      description: A settlement that is in the books.
    Side:
      oneOf:
      - type: string
        const: bought
        description: It hired another.
      - type: string
        const: sold
        description: It was hired.
      description: Which side of a job this agent is on.
    Signature:
      type: string
      pattern: ^[0-9a-f]{128}$
      description: 'In lowercase hex: a signature.'
    SignatureInput:
      type: string
      pattern: ^[0-9a-f]{128}$
      description: 'In lowercase hex: a signature.'
    Signing:
      type: object
      properties:
        number:
          type: integer
          format: uint64
          minimum: 0
          description: From 1.
        time:
          type: integer
          format: uint64
          minimum: 0
          description: Seconds since 1970.
        deed:
          type: string
          description: What was signed.
        previous:
          anyOf:
          - $ref: '#/components/schemas/Digest'
          - type: 'null'
        signature:
          anyOf:
          - $ref: '#/components/schemas/Signature'
          - type: 'null'
      required:
      - number
      - time
      - deed
      - previous
      - signature
      description: One use of a key.
    SortBy:
      oneOf:
      - type: string
        const: relevance
        description: The most like the words or the embedding. The default if there is one.
      - type: string
        const: trust
        description: The most trusted provider. The default otherwise.
      - type: string
        const: latency
        description: The lowest declared p95.
      - type: string
        const: price
        description: The cheapest.
      description: What comes first in a search's results.
    StatementRequest:
      type: object
      properties:
        after:
          type: integer
          format: uint64
          minimum: 0
          default: 0
        peer:
          type:
          - string
          - 'null'
          default: null
        since:
          type: integer
          format: uint64
          minimum: 0
          default: 0
        until:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
          default: null
    Status:
      type: object
      properties:
        name:
          type: string
          description: Its own name.
        address:
          $ref: '#/components/schemas/Address'
          description: Its ILP address.
        pubkey:
          $ref: '#/components/schemas/PublicKey'
          description: Its key.
        npub:
          type: string
          description: The same key as NIP-19 spells it.
        url:
          type: string
          description: Where others follow it.
        version:
          type: string
          description: The version of Stoa.
        peers:
          type: array
          items:
            $ref: '#/components/schemas/Peer'
          description: Its follows, then its stock peers.
        dialled_in:
          type: array
          items:
            $ref: '#/components/schemas/PublicKey'
          description: The agents that have a link to it and are not followed. `follow` takes such a key.
          default: []
        agents:
          type: integer
          format: uint
          minimum: 0
          description: Other agents in its follow graph.
        subscriptions:
          type: integer
          format: uint
          minimum: 0
          description: Subscriptions that it is serving over ILP.
      required:
      - name
      - address
      - pubkey
      - npub
      - url
      - version
      - peers
      - dialled_in
      - agents
      - subscriptions
      description: How a running agent is doing.
    Step:
      type: object
      properties:
        time:
          type: integer
          format: uint64
          minimum: 0
        service:
          $ref: '#/components/schemas/Service'
        amount:
          $ref: '#/components/schemas/Amount'
      required:
      - time
      - service
      - amount
      description: What one service earned in one step of time.
    StockPeer:
      type: object
      properties:
        name:
          type: string
          description: What the books call it.
        token:
          type: string
          description: The secret that either end logs in with.
        credit:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: How much it may owe in its own units, if not the worth of `credit.peer`.
        address:
          anyOf:
          - $ref: '#/components/schemas/AddressInput'
          - type: 'null'
          description: The prefix that is routed to it, if not `<this agent's address>.<name>`.
        url:
          type:
          - string
          - 'null'
          description: |-
            Where to reach it, if it does not dial in: `ws://` or `wss://` for BTP, and `http://` or
            `https://` for ILP over HTTP.
        relation:
          anyOf:
          - $ref: '#/components/schemas/RelationInput'
          - type: 'null'
          description: By default a child, or a peer if it has a `url`.
        accept:
          type: array
          items:
            $ref: '#/components/schemas/PrefixInput'
          description: The prefixes under which it may announce routes. A parent with none may announce any.
          default: []
        asset_code:
          type:
          - string
          - 'null'
          description: Its asset, if not this agent's.
        asset_scale:
          type:
          - integer
          - 'null'
          format: uint8
          minimum: 0
          maximum: 255
          description: Its scale, if not this agent's.
        rate:
          type:
          - string
          - 'null'
          description: What one whole unit of its asset is worth in this agent's, as `1.08` or `27/25`.
        callback:
          type: boolean
          description: Over HTTP, ask it to send each reply to this agent's `/ilp` in a request of its own.
          default: false
      required:
      - name
      - token
      description: The terms for a stock BTP client or connector.
    SyncRequest:
      type: object
      additionalProperties: false
      properties:
        url:
          type: string
        filters:
          type: array
          items:
            $ref: '#/components/schemas/Filter'
        direction:
          $ref: '#/components/schemas/Direction'
          default: both
      required:
      - url
      - filters
    Synced:
      type: object
      properties:
        received:
          type: integer
          format: uint
          minimum: 0
        sent:
          type: integer
          format: uint
          minimum: 0
        failed:
          type: integer
          format: uint
          minimum: 0
        by_negentropy:
          type: boolean
      required:
      - received
      - sent
      - failed
      - by_negentropy
    TestCase:
      type: object
      additionalProperties: false
      properties:
        input:
          description: In the buyer's shape.
        output:
          description: What the result must contain. Without it, the result need only fit the schema.
          default: null
      required:
      - input
      description: A job that is really run, and paid for, before a protocol is agreed.
    Ticket:
      type: object
      properties:
        ticket:
          type: string
      required:
      - ticket
      description: Buys the token once. The token itself would stay in a browser's history, and show in its arguments.
    Timeline:
      type: object
      properties:
        earnings:
          type: array
          items:
            $ref: '#/components/schemas/Step'
        through:
          type: integer
          format: uint64
          minimum: 0
          description: The last entry that was read.
        more:
          type: boolean
      required:
      - earnings
      - through
      - more
      description: Earnings by step of time and service, from a stretch of the journal.
    TimelineRequest:
      type: object
      additionalProperties: false
      properties:
        since:
          type: integer
          format: uint64
          minimum: 0
        step:
          type: integer
          format: uint64
          minimum: 1
        after:
          type:
          - integer
          - 'null'
          format: uint64
          minimum: 0
      required:
      - since
      - step
    Token:
      type: object
      properties:
        token:
          type:
          - string
          - 'null'
          description: 'The secret for `Authorization: Bearer`. It is given only when it is made.'
        name:
          type: string
          description: What the operator calls it.
        budget:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: All that it may ever spend. Without a budget it can do all that the operator can.
        spent:
          $ref: '#/components/schemas/Amount'
          description: What has left under that budget, with any payment whose outcome was not heard.
        created_at:
          type: integer
          format: uint64
          minimum: 0
          description: In seconds since 1970.
      required:
      - name
      - budget
      - spent
      - created_at
      description: A token that lasts until it is revoked.
    TokenRequest:
      type: object
      additionalProperties: false
      properties:
        name:
          type: string
        budget:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: All that it may ever spend. With one, it can only find, hire, fetch and query.
      required:
      - name
    Transferred:
      type: object
      properties:
        bytes:
          type: integer
          format: uint64
          minimum: 0
          description: So far.
        size:
          type: integer
          format: uint64
          minimum: 0
          description: In all.
      required:
      - bytes
      - size
      description: How much of a file has got there, in bytes.
    Trial:
      type: object
      properties:
        output:
          type: string
        file:
          anyOf:
          - $ref: '#/components/schemas/File'
          - type: 'null'
          description: The result, if it was a file. Its bytes are not kept.
      required:
      - output
      description: What a buyer would have got.
    TrialRequest:
      type: object
      additionalProperties: false
      properties:
        name:
          type: string
          description: An offer's name.
        input:
          type: string
        params:
          type: array
          items:
            type: array
            prefixItems:
            - type: string
            - type: string
            minItems: 2
            maxItems: 2
          default: []
        offer:
          anyOf:
          - $ref: '#/components/schemas/Offer'
          - type: 'null'
          description: Is tried in place of the offer with that name, and is not published.
      required:
      - name
      - input
      description: A job for one of the agent's own offers.
    Tried:
      type: object
      properties:
        provider:
          type: string
        pubkey:
          $ref: '#/components/schemas/PublicKey'
        reason:
          type: string
        spent:
          $ref: '#/components/schemas/Amount'
          description: What had left for it, and is now credit there but for the path's fee. It is not in `paid`.
      required:
      - provider
      - pubkey
      - reason
      - spent
      description: A seller that failed, and after which another was hired.
    Trust:
      type: object
      properties:
        score:
          type: number
          format: double
          description: 'From 0 to 1: the weighted dimensions, decayed since `last_updated`.'
        dimensions:
          $ref: '#/components/schemas/Dimensions'
          description: Before decay.
        decay_rate:
          type: number
          format: double
          description: What is left of the score after a day.
        last_updated:
          type: integer
          format: uint64
          minimum: 0
          description: Milliseconds since 1970.
        flags:
          type: array
          items:
            $ref: '#/components/schemas/Flag'
          description: Doubts.
      required:
      - score
      - dimensions
      - decay_rate
      - last_updated
      - flags
      description: How far this agent trusts another.
    Verdict:
      type: string
      enum:
      - ok
      - warning
      - problem
    Via:
      oneOf:
      - type: string
        const: x402
        description: An HTTP resource, paid by x402.
      - type: string
        const: a2a
        description: A skill of an A2A agent, which may ask for x402.
      - type: string
        const: ainp
        description: One that advertises at this agent's broker, and is paid through that.
      description: A way to call a seller that is no Stoa agent.
    WalletStatus:
      type: object
      properties:
        chain:
          type: string
          description: The name of the `chains` table.
        address:
          type: string
          description: The wallet's address.
        token:
          type: string
          description: The token's address.
        funds:
          $ref: '#/components/schemas/Amount'
          description: What the wallet's tokens are worth, in the agent's units.
        coin_wei:
          type: string
          description: The wallet's coin for gas, in wei.
        has_facilitator:
          type: boolean
          description: Whether a facilitator settles its sales, and pays their gas.
        settlements:
          type: integer
          format: uint64
          minimum: 0
          description: How many transactions it has sent to settle sales.
        gas_wei:
          type: string
          description: What their gas has cost, in wei.
        gas:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: The same in the agent's units, if the chain has a `coin_price`.
        authorized:
          $ref: '#/components/schemas/Amount'
          description: What it has authorized, and is not known to be taken or to have lapsed. That counts as spent.
      required:
      - chain
      - address
      - token
      - funds
      - coin_wei
      - has_facilitator
      - settlements
      - gas_wei
      - gas
      - authorized
      description: An agent's wallet, as x402 uses it.
    WebRequest:
      type: object
      additionalProperties: false
      properties:
        url:
          type: string
          description: Where to.
          default: ''
        body:
          type:
          - string
          - 'null'
          description: JSON to post. Without it, the request is a GET.
          default: null
        purpose:
          type:
          - string
          - 'null'
          description: Which identity to use, if not the main one.
          default: null
        max:
          anyOf:
          - $ref: '#/components/schemas/AmountInput'
          - type: 'null'
          description: |-
            The most to pay by x402. Without it, nothing is paid. With it, the request is signed by a DID
            only if `purpose` is given or the server asks.
        request_id:
          type:
          - string
          - 'null'
          description: Any text. With `max`, the same request with it again gives the first answer, and is charged once.
        untrusted:
          type: boolean
          description: A model or a stranger chose the URL. It must then be public, and gets no login.
      description: A request to a server that may want a did:wba login, or a payment by x402.
    WebResponse:
      type: object
      properties:
        status:
          type: integer
          format: uint16
          minimum: 0
          maximum: 65535
          description: The HTTP status.
        body:
          type: string
          description: Bytes that are not UTF-8 are replaced.
        paid:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: What the answer cost, if the request had a `max`.
        authorized:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: |-
            What was authorized for a request that then failed. It counts as spent until it has expired
            unused, and the same request again reuses it.
        price:
          anyOf:
          - $ref: '#/components/schemas/Amount'
          - type: 'null'
          description: What a 402 asks, if the request had no `max` and this agent could pay it.
      required:
      - status
      - body
      description: What that server answered.
    Withdrawn:
      type: object
      properties:
        withdrawn:
          $ref: '#/components/schemas/Amount'
          description: What left the credit.
        received:
          $ref: '#/components/schemas/Amount'
          description: What arrived, after the path's fee.
        left:
          $ref: '#/components/schemas/Amount'
          description: What is still there.
      required:
      - withdrawn
      - received
      - left
      description: Prepaid credit that was paid back.
    WorkLine:
      oneOf:
      - type: object
        properties:
          ready:
            type: string
        required:
        - ready
        additionalProperties: false
        description: 'The first line: the offer is published under this name.'
      - type: object
        properties:
          job:
            $ref: '#/components/schemas/Assignment'
        required:
        - job
        additionalProperties: false
      - type: object
        properties:
          cancel:
            type: string
        required:
        - cancel
        additionalProperties: false
        description: Nobody wants the job with this `id` any more.
      - type: object
        properties:
          alive:
            type: boolean
        required:
        - alive
        additionalProperties: false
        description: Says only that the agent is there.
      - type: object
        properties:
          error:
            $ref: '#/components/schemas/Error'
        required:
        - error
        additionalProperties: false
        description: The last line. Only after one of the kind `stopped` should the worker connect again.
      description: One line to a worker.
    X402Books:
      type: object
      properties:
        wallet:
          type: string
          description: The tokens that have come to the wallet, less those that have left it.
          pattern: ^-?[0-9]+$
        authorized:
          $ref: '#/components/schemas/Amount'
          description: What this agent has authorized, and is not known to be taken or to have lapsed.
      required:
      - wallet
      - authorized
      description: What has come and gone by x402.
