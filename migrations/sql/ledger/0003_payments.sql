-- Paid packets that have left, or are about to, and whose outcome is not yet booked. The sequence
-- remembers the highest id, so none is used twice.
CREATE TABLE open_payments (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    payee BLOB NOT NULL,
    amount INTEGER NOT NULL,
    condition BLOB NOT NULL,
    -- The account that pays, and how much. A hop's fee is what that has over the amount.
    source TEXT NOT NULL,
    outlay INTEGER NOT NULL,
    -- For a packet that is forwarded: its id at the peer that it came from. Otherwise 0.
    upstream_id INTEGER NOT NULL,
    -- Empty, or a hash by which the agent knows what it was buying.
    purpose BLOB NOT NULL
) STRICT;

-- Peers' packets that were fulfilled, until each peer says that it has booked them.
CREATE TABLE receipts (
    payer BLOB NOT NULL,
    id INTEGER NOT NULL,
    fulfillment BLOB NOT NULL,
    PRIMARY KEY (payer, id)
) STRICT, WITHOUT ROWID;
