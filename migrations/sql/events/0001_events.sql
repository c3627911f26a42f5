CREATE TABLE events (
    -- The order of arrival. Never reused, because subscribers keep it as a cursor.
    seq INTEGER PRIMARY KEY,
    id_key INTEGER NOT NULL,
    author_key INTEGER NOT NULL,
    kind INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    expires_at INTEGER,
    -- The hash of kind, author and d tag, for the kinds of which only the latest is kept.
    slot BLOB,
    -- Whose quota of free storage the event counts against.
    sponsor BLOB,
    -- A blob, because the driver cuts text at a NUL.
    json BLOB NOT NULL
) STRICT;

CREATE INDEX events_by_expiry ON events (expires_at) WHERE expires_at IS NOT NULL;
CREATE UNIQUE INDEX events_by_slot ON events (slot) WHERE slot IS NOT NULL;

-- The index for every filter. The keys are made in relay/src/index.rs.
CREATE TABLE entries (
    key INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    id_key INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    PRIMARY KEY (key, created_at, id_key, seq)
) STRICT, WITHOUT ROWID;

-- What deletion requests named: an event id or a slot. It counts only if the deleter has the right.
CREATE TABLE tombstones (
    target BLOB NOT NULL,
    deleter BLOB NOT NULL,
    deleted_at INTEGER NOT NULL,
    PRIMARY KEY (target, deleter)
) STRICT, WITHOUT ROWID;

CREATE TABLE sponsors (
    sponsor BLOB PRIMARY KEY,
    bytes INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- Keys that asked to vanish (NIP-62), with everything of theirs up to a time.
CREATE TABLE vanished (
    author BLOB PRIMARY KEY,
    through INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- The operator's lists (NIP-86).
CREATE TABLE rulings (
    list TEXT NOT NULL,
    subject BLOB NOT NULL,
    reason BLOB NOT NULL,
    PRIMARY KEY (list, subject)
) STRICT, WITHOUT ROWID;

-- Each event's words, under its seq. They are split and folded before they get here.
CREATE VIRTUAL TABLE search USING fts5 (
    words, content = '', contentless_delete = 1, detail = none, tokenize = ascii
);

-- Both indexes are filled apart from storing. Each holds the events up to its mark.
CREATE TABLE progress (
    last_seq INTEGER NOT NULL,
    indexed_through INTEGER NOT NULL,
    searchable_through INTEGER NOT NULL
) STRICT;
INSERT INTO progress VALUES (0, 0, 0);
