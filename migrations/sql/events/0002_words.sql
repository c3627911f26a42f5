-- Words are now normalised, and read from JSON without its escapes. The agent fills the index again.
INSERT INTO search (search) VALUES ('delete-all');
UPDATE progress SET searchable_through = 0;
