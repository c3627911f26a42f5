CREATE TABLE accounts (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    -- Debits less credits, in decimal: a sum of 64-bit amounts can pass 64 bits.
    balance TEXT NOT NULL
) STRICT;

-- The journal. Rows are only ever added, and they sum to the balances.
CREATE TABLE transfers (
    id INTEGER PRIMARY KEY,
    posted_at INTEGER NOT NULL,
    debit INTEGER NOT NULL,
    credit INTEGER NOT NULL,
    amount INTEGER NOT NULL CHECK (amount > 0)
) STRICT;

-- What a posting paid for, written with it, so that nothing is charged twice after a crash.
CREATE TABLE memos (
    key BLOB PRIMARY KEY,
    value BLOB NOT NULL,
    keep_until INTEGER
) STRICT;

CREATE INDEX memos_by_expiry ON memos (keep_until) WHERE keep_until IS NOT NULL;
