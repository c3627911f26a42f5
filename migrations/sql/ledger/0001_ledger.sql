-- Sums are in decimal, because a sum of 64-bit amounts can pass 64 bits.
CREATE TABLE accounts (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    -- Debits less credits.
    balance TEXT NOT NULL,
    -- The running totals that peers compare: every transfer that has no reason.
    traded_debits TEXT NOT NULL,
    traded_credits TEXT NOT NULL
) STRICT;

-- The journal. Rows are only ever added, and they sum to the balances.
CREATE TABLE transfers (
    id INTEGER PRIMARY KEY,
    posted_at INTEGER NOT NULL,
    debit INTEGER NOT NULL,
    credit INTEGER NOT NULL,
    amount INTEGER NOT NULL CHECK (amount > 0),
    -- Null for trade. A blob, because the driver cuts text at a NUL.
    reason BLOB
) STRICT;

-- What a posting paid for, written with it, so that nothing is charged twice after a crash.
CREATE TABLE memos (
    key BLOB PRIMARY KEY,
    value BLOB NOT NULL,
    keep_until INTEGER,
    -- For those that are read all together.
    topic TEXT
) STRICT;

CREATE INDEX memos_by_expiry ON memos (keep_until) WHERE keep_until IS NOT NULL;
CREATE INDEX memos_by_topic ON memos (topic) WHERE topic IS NOT NULL;

-- Postings that TigerBeetle may not have yet, as the transfers to send it.
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    transfers BLOB NOT NULL
) STRICT;
