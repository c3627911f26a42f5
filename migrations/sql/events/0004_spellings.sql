-- Greek, Persian and some emoji are now filed under other words. The agent fills the index again.
INSERT INTO search (search) VALUES ('delete-all');
UPDATE progress SET searchable_through = 0;
