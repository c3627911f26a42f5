-- The first entry of each minute that has any. A clock can be set back, so entries are not in the
-- order of their times, and cannot be searched by halving.
CREATE TABLE minutes (
    minute INTEGER PRIMARY KEY,
    first_id INTEGER NOT NULL
) STRICT;
INSERT INTO minutes SELECT posted_at / 60, min(id) FROM transfers GROUP BY 1;

-- The entries that hold a day's trade between two accounts, and how many entries each stands for.
CREATE TABLE daily_totals (
    entry INTEGER PRIMARY KEY,
    day INTEGER NOT NULL,
    debit INTEGER NOT NULL,
    credit INTEGER NOT NULL,
    entries INTEGER NOT NULL
) STRICT;
CREATE INDEX daily_totals_by_day ON daily_totals (day, debit, credit);

-- The last entry that has been rolled up. Ids have gaps only up to there.
CREATE TABLE rolled_up (through INTEGER NOT NULL) STRICT;
INSERT INTO rolled_up VALUES (0);
