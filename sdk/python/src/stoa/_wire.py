# Generated from docs/openapi.yaml. To make it again, run `datamodel-codegen` in sdk/python.

from __future__ import annotations

from typing import Any, Literal, TypeAlias, TypedDict

from typing_extensions import NotRequired

Address: TypeAlias = str


AddressInput: TypeAlias = str


Age: TypeAlias = str


Amount: TypeAlias = str


AmountInput: TypeAlias = str | int


class Approval(TypedDict):
    id: str
    action: str
    statement: str
    approved: bool
    asked_at: int


class Asset(TypedDict):
    code: str
    scale: int


class Budget(TypedDict):
    asset: Asset
    budget: Amount | None
    left: Amount | None


class ChainTerms(TypedDict):
    id: int
    contract: str
    token: str | None
    rate: str
    challenge: int


ChannelState: TypeAlias = Literal["opening", "open", "closing", "closed"]


DataRetention: TypeAlias = Literal["none", "ephemeral_24h", "30d", "indefinite"]


class DidDocument(TypedDict):
    pass


Digest: TypeAlias = str


DigestInput: TypeAlias = str


class Dimensions(TypedDict):
    reliability: float
    honesty: float
    competence: float
    timeliness: float


Direction: TypeAlias = Literal["both"] | Literal["down"] | Literal["up"]


class DiscoverAgents(TypedDict):
    broker: NotRequired[str | None]
    words: str


class Discovery(TypedDict):
    pages: int
    agents: int
    verified: int
    skipped: int
    problems: list[str]
    a2a_skills: NotRequired[int]
    x402_resources: NotRequired[int]
    cut_off: str | None


DoneBy: TypeAlias = Literal["command", "url", "chat", "mcp", "worker", "function"]


class Draft(TypedDict):
    kind: int
    tags: NotRequired[list[list[str]]]
    content: NotRequired[str]
    created_at: NotRequired[int | None]


class Embedding1(TypedDict):
    b64: str
    dim: int
    dtype: str
    model: NotRequired[str | None]


Embedding: TypeAlias = str | Embedding1


class Emitted(TypedDict):
    id: str
    text: str


class Entry(TypedDict):
    id: int
    time: int
    debit: str
    credit: str
    amount: Amount
    peer: str | None
    reason: str | None
    rolled_up: NotRequired[int | None]


ErrorKind: TypeAlias = Literal[
    "invalid",
    "config",
    "storage",
    "network",
    "unknown_agent",
    "over_limit",
    "refused",
    "needs_approval",
    "stopped",
]


EventId: TypeAlias = str


EventIdInput: TypeAlias = str


class File(TypedDict):
    sha256: Digest
    size: int
    media_type: str


class FileInput(TypedDict):
    sha256: DigestInput
    size: int
    media_type: str


class Finished(TypedDict):
    id: str
    output: NotRequired[Any]
    invalid: NotRequired[str | None]
    failed: NotRequired[str | None]


Flag: TypeAlias = Literal[
    "unrated", "low_trust", "low_success", "outlier", "misleading", "flooding", "cloned"
]


class FollowRequest(TypedDict):
    url: str
    untrusted: NotRequired[bool]
    petname: NotRequired[str | None]
    credit: NotRequired[AmountInput | None]


class HireRequest(TypedDict):
    capability: NotRequired[str]
    input: NotRequired[str]
    params: NotRequired[list[tuple[str, str]]]
    agent: NotRequired[str | None]
    max: NotRequired[AmountInput | None]
    priority: NotRequired[bool]
    no_wait: NotRequired[bool]
    confidential: NotRequired[bool]
    request_id: NotRequired[str | None]
    file: NotRequired[FileInput | None]
    as_file: NotRequired[bool]
    takes_file: NotRequired[bool]
    purpose: NotRequired[str | None]
    untrusted: NotRequired[bool]


RefusedItem: TypeAlias = int


class Imported(TypedDict):
    stored: int
    duplicates: int
    outdated: int
    refused: list[tuple[RefusedItem, str]]


class Intent(TypedDict):
    kind: NotRequired[str]
    semantics: NotRequired[Any]
    to: NotRequired[str | None]
    query: NotRequired[str | None]
    bid: NotRequired[AmountInput]
    budget: NotRequired[AmountInput]
    urgency: NotRequired[float]
    ttl: NotRequired[Age]
    timeout: NotRequired[Age]
    no_queue: NotRequired[bool]
    negotiation_id: NotRequired[str | None]
    encrypted: NotRequired[bool]


IntentState: TypeAlias = Literal["queued", "waiting", "working", "done", "failed"]


class Invite(TypedDict):
    invite: NotRequired[str | None]
    id: str
    credit: Amount
    uses_left: int
    expires_at: int | None


class InviteOptions(TypedDict):
    credit: NotRequired[AmountInput | None]
    uses: NotRequired[int | None]
    expires: NotRequired[Age | None]


JobState: TypeAlias = Literal["running", "done", "failed"]


class JoinRequest(TypedDict):
    invite: str
    credit: NotRequired[AmountInput | None]


class Line2(TypedDict):
    paid: Amount


class Line3(TypedDict):
    end_of_stored: bool


class Line5(TypedDict):
    note: str


class Line6(TypedDict):
    done: bool


class Marks(TypedDict):
    reliability: NotRequired[float | None]
    honesty: NotRequired[float | None]
    competence: NotRequired[float | None]
    timeliness: NotRequired[float | None]


class MaybeName(TypedDict):
    name: NotRequired[str | None]


class McpOffers(TypedDict):
    offered: list[str]
    left_out: dict[str, str]


class Name(TypedDict):
    name: str


class NegotiatedHire(TypedDict):
    capability: str
    input: str
    agent: NotRequired[str | None]
    max: NotRequired[AmountInput | None]


class OfferChange(TypedDict):
    name: str
    changes: dict[str, Any]


class OpenRequest(TypedDict):
    agent: str
    deposit: AmountInput
    chain: NotRequired[str | None]


class OwnDid(TypedDict):
    purpose: str
    did: str
    aliases: list[str]
    deactivated: bool
    documents: list[dict[str, Any]]


class Paid(TypedDict):
    paid: Amount
    delivered: Amount
    asset_code: str | None
    asset_scale: int | None
    packets: int


class Party(TypedDict):
    did: str
    online: bool
    credit: Amount
    reserved: Amount
    flags: list[Flag]


class Ping(TypedDict):
    address: Address
    round_trip_us: int
    fee: Amount | None


Prefix: TypeAlias = str


PrefixInput: TypeAlias = str


PricingModel: TypeAlias = Literal["free", "per_request", "per_token", "per_second", "subscription"]


PricingModelInput: TypeAlias = Literal[
    "free", "per_request", "per_token", "per_second", "subscription"
]


class Progress1(TypedDict):
    delta: str


PublicKey: TypeAlias = str


PublicKeyInput: TypeAlias = str


class PublishRequest1(TypedDict):
    agent: NotRequired[str | None]
    max: NotRequired[AmountInput | None]
    hops: NotRequired[int]
    draft: Draft


class Publishable1(TypedDict):
    draft: Draft


class Purpose(TypedDict):
    purpose: NotRequired[str | None]
    host: NotRequired[str | None]


class RateRequest(TypedDict):
    agent: str
    marks: NotRequired[Marks | None]
    endorse: NotRequired[str | None]


class Receipt(TypedDict):
    id: EventId
    paid: Amount
    duplicate: bool


class RecoverRequest(TypedDict):
    from_block: NotRequired[int]


Relation: TypeAlias = Literal["child", "peer", "parent"]


RelationInput: TypeAlias = Literal["child", "peer", "parent"]


class Reloaded(TypedDict):
    changed: list[str]
    needs_restart: list[str]
    needs_approval: list[str]


class ReplyToIntent(TypedDict):
    id: str
    result: NotRequired[Any]
    decline: NotRequired[str | None]
    max: NotRequired[AmountInput | None]


class Route(TypedDict):
    address: Prefix
    pubkey: PublicKey | None
    via: str | None
    hops: int | None
    fee: Amount
    mutual: bool
    conflict: bool


class SendIntent(TypedDict):
    broker: NotRequired[str | None]
    intent: Intent
    max: NotRequired[AmountInput | None]


Service: TypeAlias = Literal["store", "query", "subscribe", "work", "forward", "payment"]


class SettleRequest(TypedDict):
    peer: str
    amount: NotRequired[AmountInput | None]
    chain: NotRequired[str | None]
    record: NotRequired[str | None]
    received: NotRequired[bool | None]


class Settled(TypedDict):
    amount: Amount
    received: bool
    balance: str
    pending: str | None


Side: TypeAlias = Literal["bought", "sold"]


Signature: TypeAlias = str


SignatureInput: TypeAlias = str


class Signing(TypedDict):
    number: int
    time: int
    deed: str
    previous: Digest | None
    signature: Signature | None


SortBy: TypeAlias = Literal["relevance", "trust", "latency", "price"]


class StatementRequest(TypedDict):
    after: NotRequired[int]
    peer: NotRequired[str | None]
    since: NotRequired[int]
    until: NotRequired[int | None]


class Step(TypedDict):
    time: int
    service: Service
    amount: Amount


class StockPeer(TypedDict):
    name: str
    token: str
    credit: NotRequired[AmountInput | None]
    address: NotRequired[AddressInput | None]
    url: NotRequired[str | None]
    relation: NotRequired[RelationInput | None]
    accept: NotRequired[list[PrefixInput]]
    asset_code: NotRequired[str | None]
    asset_scale: NotRequired[int | None]
    rate: NotRequired[str | None]
    callback: NotRequired[bool]


class Synced(TypedDict):
    received: int
    sent: int
    failed: int
    by_negentropy: bool


class TestCase(TypedDict):
    input: Any
    output: NotRequired[Any]


class Ticket(TypedDict):
    ticket: str


class Timeline(TypedDict):
    earnings: list[Step]
    through: int
    more: bool


class TimelineRequest(TypedDict):
    since: int
    step: int
    after: NotRequired[int | None]


class Token(TypedDict):
    token: NotRequired[str | None]
    name: str
    budget: Amount | None
    spent: Amount
    created_at: int


class TokenRequest(TypedDict):
    name: str
    budget: NotRequired[AmountInput | None]


class Transferred(TypedDict):
    bytes: int
    size: int


class Trial(TypedDict):
    output: str
    file: NotRequired[File | None]


class Tried(TypedDict):
    provider: str
    pubkey: PublicKey
    reason: str
    spent: Amount


class Trust(TypedDict):
    score: float
    dimensions: Dimensions
    decay_rate: float
    last_updated: int
    flags: list[Flag]


Verdict: TypeAlias = Literal["ok", "warning", "problem"]


Via: TypeAlias = Literal["x402", "a2a", "ainp"]


class WalletStatus(TypedDict):
    chain: str
    address: str
    token: str
    funds: Amount
    coin_wei: str
    has_facilitator: bool
    settlements: int
    gas_wei: str
    gas: Amount | None
    authorized: Amount


class WebRequest(TypedDict):
    url: NotRequired[str]
    body: NotRequired[str | None]
    purpose: NotRequired[str | None]
    max: NotRequired[AmountInput | None]
    request_id: NotRequired[str | None]
    untrusted: NotRequired[bool]


class WebResponse(TypedDict):
    status: int
    body: str
    paid: NotRequired[Amount | None]
    authorized: NotRequired[Amount | None]
    price: NotRequired[Amount | None]


class Withdrawn(TypedDict):
    withdrawn: Amount
    received: Amount
    left: Amount


class WorkLine1(TypedDict):
    ready: str


class WorkLine3(TypedDict):
    cancel: str


class WorkLine4(TypedDict):
    alive: bool


class X402Books(TypedDict):
    wallet: str
    authorized: Amount


class Account(TypedDict):
    peer: str
    pubkey: PublicKey | None
    balance: str
    held: Amount
    pending: NotRequired[Amount | None]
    credit_limit: Amount
    written_off: Amount
    unconfirmed: Amount
    flagged: bool
    unit: NotRequired[str | None]


class Adjustment(TypedDict):
    name: str
    amount: NotRequired[AmountInput | None]
    reason: NotRequired[str]


class ApproveRequest(TypedDict):
    id: str
    signature: NotRequired[SignatureInput | None]


class Assignment(TypedDict):
    id: str
    job_id: EventId
    payer: PublicKey
    input: Any
    params: dict[str, str]
    file: File | None
    is_streamed: bool
    takes_file: bool


class Ban(TypedDict):
    pubkey: NotRequired[PublicKey | None]
    id: NotRequired[EventId | None]
    reason: str


class BanInput(TypedDict):
    pubkey: NotRequired[PublicKeyInput | None]
    id: NotRequired[EventIdInput | None]
    reason: NotRequired[str]


class Books(TypedDict):
    peers: list[Account]
    prepaid: dict[str, Amount]
    escrow: dict[str, Amount]
    refunded: Amount
    earned: dict[str, Amount]
    spent: Amount
    spent_today: Amount
    x402: NotRequired[X402Books | None]


class Candidate(TypedDict):
    input_schema: NotRequired[Any]
    output_schema: NotRequired[Any]
    tests: list[TestCase]


class Channel(TypedDict):
    id: str
    peer: str
    chain: str
    outgoing: bool
    state: ChannelState
    deposit: Amount
    confirming: NotRequired[Amount | None]
    claimed: Amount
    acknowledged: Amount
    redeemed: Amount
    closes_at: int | None
    error: str | None


class CreditAt(TypedDict):
    agent: str
    pubkey: PublicKey
    credit: Amount


class Earning(TypedDict):
    service: Service
    peer: str
    amount: Amount


class Error(TypedDict):
    kind: ErrorKind
    message: str
    code: NotRequired[str | None]


class Event(TypedDict):
    id: EventId
    pubkey: PublicKey
    created_at: int
    kind: int
    tags: list[list[str]]
    content: str
    sig: Signature


class EventInput(TypedDict):
    id: EventIdInput
    pubkey: PublicKeyInput
    created_at: int
    kind: int
    tags: list[list[str]]
    content: str
    sig: SignatureInput


class Filter(TypedDict):
    ids: NotRequired[list[EventIdInput] | None]
    authors: NotRequired[list[PublicKeyInput] | None]
    kinds: NotRequired[list[int] | None]
    since: NotRequired[int | None]
    until: NotRequired[int | None]
    limit: NotRequired[int | None]
    search: NotRequired[str | None]


class Filters(TypedDict):
    filters: list[Filter]


class Finding(TypedDict):
    check: str
    verdict: Verdict
    says: str
    advice: str | None


class Followed(TypedDict):
    name: str
    pubkey: PublicKey
    address: Address
    credit_limit: Amount
    linked: bool
    follows_back: bool
    conflict: bool
    error: str | None
    credit_given: NotRequired[Amount | None]


class Found(TypedDict):
    name: str
    version: str
    provider_agent_id: PublicKey
    provider: str
    metadata: dict[str, Any]
    price: Amount | None
    trust_score: float
    endorsement: float
    score: float
    similarity: NotRequired[float | None]
    declared_at: int
    is_canonical: bool
    superseded_by: NotRequired[PublicKey | None]
    flags: list[Flag]
    down: NotRequired[bool]
    via: NotRequired[Via | None]
    weak: NotRequired[bool]


class GraphAgent(TypedDict):
    pubkey: PublicKey
    name: str
    hops: int
    follows: list[PublicKey]


class HeldCredit(TypedDict):
    held: list[CreditAt]
    unanswered: list[str]


class HireLine2(TypedDict):
    error: Error


class Hired(TypedDict):
    id: EventId
    provider: str
    result: Event | None
    paid: Amount
    change: Amount
    collect_by: NotRequired[int | None]
    file: NotRequired[File | None]
    tried: NotRequired[list[Tried]]


class HumanKey(TypedDict):
    key: PublicKey | None


class HumanKeyInput(TypedDict):
    key: NotRequired[PublicKeyInput | None]


class IntentStatus(TypedDict):
    id: str
    side: Side
    agent: str
    kind: str
    state: IntentState
    time: int
    amount: Amount
    cost: NotRequired[Amount | None]
    reason: str | None
    semantics: Any
    result: Any


class Job(TypedDict):
    id: EventId
    side: Side
    agent: str
    pubkey: PublicKey
    kind: int
    capability: str | None
    state: JobState
    time: int
    paid: Amount
    pending: NotRequired[Amount | None]
    refunded: Amount
    reason: str | None
    collect_by: NotRequired[int | None]
    result: NotRequired[Event | None]


class Line1(TypedDict):
    event: Event


class Line4(TypedDict):
    synced: Synced


class Line7(TypedDict):
    error: Error


Line: TypeAlias = Line1 | Line2 | Line3 | Line4 | Line5 | Line6 | Line7


class Match(TypedDict):
    did: str
    score: float
    description: str
    capability: str | None
    price: Amount | None
    online: bool
    flags: list[Flag]
    seller: NotRequired[PublicKey | None]


class Need(TypedDict):
    need: str
    candidates: list[Candidate]


class Offer(TypedDict):
    name: NotRequired[str | None]
    version: NotRequired[str]
    description: NotRequired[str]
    examples: NotRequired[list[str]]
    tags: NotRequired[list[str]]
    languages: NotRequired[list[str]]
    kind: NotRequired[int]
    pricing: NotRequired[PricingModelInput]
    price: NotRequired[AmountInput | None]
    floor: NotRequired[AmountInput | None]
    intents: NotRequired[list[str]]
    per: NotRequired[int]
    cap: NotRequired[AmountInput | None]
    period: NotRequired[Age]
    max_per_session: NotRequired[AmountInput | None]
    session: NotRequired[Age]
    time_limit: NotRequired[Age]
    parallel: NotRequired[int]
    latency_ms: NotRequired[int]
    input_schema: NotRequired[str | None]
    output_schema: NotRequired[str | None]
    max_input_bytes: NotRequired[int]
    max_output_bytes: NotRequired[int]
    output_type: NotRequired[str | None]
    stream: NotRequired[bool | None]
    retention: NotRequired[DataRetention]
    logs_inputs: NotRequired[bool]
    quality: NotRequired[str | None]
    geo_restrictions: NotRequired[list[str]]
    geo: NotRequired[str | None]
    command: NotRequired[list[str]]
    dir: NotRequired[str | None]
    sandbox: NotRequired[bool]
    env: NotRequired[list[str]]
    url: NotRequired[str | None]
    method: NotRequired[str | None]
    header_env: NotRequired[list[str]]
    mcp_tool: NotRequired[str | None]
    chat: NotRequired[str | None]
    model: NotRequired[str | None]
    system: NotRequired[str | None]
    max_tokens: NotRequired[int]
    key_env: NotRequired[str | None]


class OfferStatus(TypedDict):
    capability: str
    kind: int
    pricing: PricingModel
    price: Amount | None
    most: Amount | None
    description: str
    done_by: DoneBy
    down: bool
    problem: NotRequired[str | None]
    sold: int
    failed: int
    failed_in_a_row: int
    last_failure: str | None


class Packet(TypedDict):
    packet: str
    time: int
    direction: Literal["in", "out"]
    peer: str
    pubkey: PublicKey | None
    to: str
    amount: Amount
    refusal: str | None
    micros: int


class Payment(TypedDict):
    to: str
    amount: AmountInput
    max: NotRequired[AmountInput | None]
    in_their_units: NotRequired[bool]
    prepaid_for: NotRequired[PublicKeyInput | None]
    request_id: NotRequired[str | None]


class Peer(TypedDict):
    name: str
    pubkey: PublicKey | None
    address: Address
    url: str | None
    credit_limit: Amount
    linked: bool
    follows_back: bool
    relation: Relation | None
    assigned_address: Address | None
    error: str | None
    clock_ahead: NotRequired[int | None]


class Progress2(TypedDict):
    sent: Transferred


class Progress3(TypedDict):
    received: Transferred


Progress: TypeAlias = Progress1 | Progress2 | Progress3


class PublishRequest2(TypedDict):
    agent: NotRequired[str | None]
    max: NotRequired[AmountInput | None]
    hops: NotRequired[int]
    event: EventInput


PublishRequest: TypeAlias = PublishRequest1 | PublishRequest2


class Publishable2(TypedDict):
    event: EventInput


Publishable: TypeAlias = Publishable1 | Publishable2


class Published1(TypedDict):
    receipt: Receipt


class Published2(TypedDict):
    error: Error


Published: TypeAlias = Published1 | Published2


class Reading(TypedDict):
    agent: NotRequired[str | None]
    max: NotRequired[AmountInput | None]
    filters: list[Filter]


class Search(TypedDict):
    cap: NotRequired[str | None]
    q: NotRequired[str | None]
    embedding: NotRequired[Embedding | None]
    min_similarity: NotRequired[float | None]
    tags: NotRequired[list[str]]
    provider: NotRequired[PublicKeyInput | None]
    min_trust: NotRequired[float | None]
    max_latency_ms: NotRequired[int | None]
    max_price_usd: NotRequired[float | None]
    max_price: NotRequired[AmountInput | None]
    supported_language: NotRequired[str | None]
    max_input_bytes: NotRequired[int | None]
    data_retention: NotRequired[DataRetention | None]
    model_logs_inputs: NotRequired[bool | None]
    country: NotRequired[str | None]
    sort_by: NotRequired[SortBy | None]
    include_conflicts: NotRequired[bool]
    limit: NotRequired[int | None]


class Status(TypedDict):
    name: str
    address: Address
    pubkey: PublicKey
    npub: str
    url: str
    version: str
    peers: list[Peer]
    dialled_in: list[PublicKey]
    agents: int
    subscriptions: int


class SyncRequest(TypedDict):
    url: str
    filters: list[Filter]
    direction: NotRequired[Direction]


class TrialRequest(TypedDict):
    name: str
    input: str
    params: NotRequired[list[tuple[str, str]]]
    offer: NotRequired[Offer | None]


class WorkLine2(TypedDict):
    job: Assignment


class WorkLine5(TypedDict):
    error: Error


WorkLine: TypeAlias = WorkLine1 | WorkLine2 | WorkLine3 | WorkLine4 | WorkLine5


class AgreeRequest(TypedDict):
    agent: str
    need: Need
    input: NotRequired[Any]
    max: NotRequired[AmountInput | None]
    share: NotRequired[bool]


class Agreement(TypedDict):
    hash: str
    need: str
    protocol: dict[str, Any]
    acceptance: Event


class Deal(TypedDict):
    agreement: Agreement
    negotiated: bool
    output: Any
    paid: Amount


class FindRequest(TypedDict):
    agent: NotRequired[str | None]
    provider: NotRequired[str | None]
    search: NotRequired[Search]


class Findings(TypedDict):
    results: list[Found]
    nearest: list[Found]
    note: NotRequired[str | None]


class Graph(TypedDict):
    agents: list[GraphAgent]
    routes: list[Route]


class HireLine1(TypedDict):
    hired: Hired


HireLine: TypeAlias = HireLine1 | HireLine2 | Progress


McpRequest = TypedDict(
    "McpRequest",
    {
        "terms": Offer,
        "only": NotRequired[list[str]],
        "except": NotRequired[list[str]],
    },
)


class PublishManyRequest(TypedDict):
    agent: NotRequired[str | None]
    max: NotRequired[AmountInput | None]
    hops: NotRequired[int]
    events: list[Publishable]
