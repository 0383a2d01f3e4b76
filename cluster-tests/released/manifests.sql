-- These changes are saved in manifests, as marks and as rows in memory.
DELETE FROM everything WHERE id BETWEEN 10 AND 19;
ALTER TABLE everything DROP COLUMN dropped;
ALTER TABLE everything ADD COLUMN added INT DEFAULT 7;
UPDATE everything SET number = -1, added = 8 WHERE id BETWEEN 20 AND 24;
CREATE TABLE keyless (what TEXT) WITH (shards = 2);
INSERT INTO keyless VALUES ('twice'), ('twice'), (NULL);
