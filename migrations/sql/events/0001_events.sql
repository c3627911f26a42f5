-- Columns named *_key hold 64 bits of a longer value, to keep the indexes small. They only find
-- candidates: every row that an index yields is checked against its event.
CREATE TABLE events (
    -- The order of arrival. Never reused, because subscribers keep it as a cursor.
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    -- Falls as the id rises, so one backward scan gives newest first, lowest id first.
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

CREATE INDEX events_by_id ON events (id_key);
CREATE INDEX events_by_time ON events (created_at, id_key);
CREATE INDEX events_by_kind ON events (kind, created_at, id_key);
CREATE INDEX events_by_author ON events (author_key, created_at, id_key);
CREATE INDEX events_by_author_kind ON events (author_key, kind, created_at, id_key);
CREATE INDEX events_by_expiry ON events (expires_at) WHERE expires_at IS NOT NULL;
CREATE UNIQUE INDEX events_by_slot ON events (slot) WHERE slot IS NOT NULL;

CREATE TABLE tags (
    tag_key INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    id_key INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    PRIMARY KEY (tag_key, created_at, id_key, seq)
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

-- The search index is filled apart from storing, and holds the events up to here.
CREATE TABLE search_progress (through INTEGER NOT NULL) STRICT;
INSERT INTO search_progress VALUES (0);
