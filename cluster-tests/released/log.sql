-- These are only in the log when the node is killed.
INSERT INTO notes VALUES (700, 'in one record', 0.1);
BEGIN;
UPDATE everything SET word = 'logged' WHERE id BETWEEN 23 AND 28 OR id = 9223372036854775807;
DELETE FROM notes WHERE id = 2;
INSERT INTO shop.orders VALUES ('c', 100, 4, 9.99);
COMMIT;
