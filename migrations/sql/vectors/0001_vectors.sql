-- What the local model made of each description. It can all be made again.
CREATE TABLE vectors (
    text_hash BLOB PRIMARY KEY,
    model_hash BLOB NOT NULL,
    vector BLOB NOT NULL
) STRICT;
