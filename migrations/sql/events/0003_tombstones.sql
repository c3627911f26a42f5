-- Whether its target was ever here. When there are too many, those of unknown targets go first.
ALTER TABLE tombstones ADD has_removed INTEGER NOT NULL DEFAULT 0;
CREATE INDEX tombstones_by_worth ON tombstones (has_removed, deleted_at);
