SELECT * FROM everything ORDER BY id
SELECT * FROM notes WHERE id NOT BETWEEN 601 AND 620 ORDER BY id
SELECT id, md5(note), half FROM notes WHERE id BETWEEN 601 AND 620 ORDER BY id
SELECT * FROM shop.orders ORDER BY receipt
SELECT * FROM shop.totals ORDER BY customer
SELECT * FROM keyless ORDER BY what
SELECT * FROM everything WHERE id = 77
SELECT * FROM notes WHERE id = 300
SELECT id FROM everything WHERE number = 74 ORDER BY id
SELECT id FROM everything WHERE word = 'word 1' AND day < '2024-02-10' ORDER BY id
SELECT id FROM everything WHERE doc->>'shop' = 's21' ORDER BY id
SELECT id FROM notes WHERE note LIKE '%90601%' ORDER BY id
INSERT INTO everything (id) VALUES (77)
INSERT INTO shop.orders VALUES ('z', 1, 2, 1)
INSERT INTO shop.orders VALUES ('z', 1, 9, -1)
