-- Memos become records, which have a version and can be indexed. No row is copied, so each keeps its
-- key, its value, its expiry and its place in the order of writing.
ALTER TABLE memos RENAME TO records;
-- Null for a raw record, which is found by its key alone.
ALTER TABLE records RENAME COLUMN topic TO kind;
ALTER TABLE records ADD COLUMN version INTEGER NOT NULL DEFAULT 1;
-- A hash of the declaration by which the row was indexed, or 0 for none. Only a record's type knows
-- its indexes, so a lookup first indexes the rows of its kind that have another hash.
ALTER TABLE records ADD COLUMN indexed_by INTEGER NOT NULL DEFAULT 0;

DROP INDEX memos_by_expiry;
DROP INDEX memos_by_topic;
CREATE INDEX records_by_expiry ON records (keep_until) WHERE keep_until IS NOT NULL;
CREATE INDEX records_by_kind ON records (kind) WHERE kind IS NOT NULL;
CREATE INDEX records_by_indexing ON records (kind, indexed_by) WHERE kind IS NOT NULL;

-- It names a record by its key, because a backup may renumber the rows.
CREATE TABLE record_index (
    key BLOB NOT NULL,
    name TEXT NOT NULL,
    kind TEXT NOT NULL,
    value BLOB NOT NULL,
    PRIMARY KEY (key, name)
) STRICT, WITHOUT ROWID;

CREATE INDEX record_index_by_value ON record_index (kind, name, value);

CREATE TRIGGER unindex_record AFTER DELETE ON records WHEN old.kind IS NOT NULL
BEGIN
    DELETE FROM record_index WHERE key = old.key;
END;
