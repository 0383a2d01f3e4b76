-- TPC-C's first rows, for the tables of schema.sql. The first statement sets the number of warehouses.
--
-- Counts, lengths and numbers follow the specification. Random text is simpler than it asks: hexadecimal digits, which
-- repeat within a long value and overlap among a stock row's ten districts.

INSERT INTO warehouse
SELECT
    w_id,
    left(md5(random()::text), 6 + floor(random() * 5)::int),
    left(md5(random()::text), 10 + floor(random() * 11)::int),
    left(md5(random()::text), 10 + floor(random() * 11)::int),
    left(md5(random()::text), 10 + floor(random() * 11)::int),
    upper(left(md5(random()::text), 2)),
    lpad((floor(random() * 10000)::int)::text, 4, '0') || '11111',
    floor(random() * 2001)::int * 0.0001,
    300000
FROM generate_series(1, 2) AS w_id;

INSERT INTO district
SELECT
    w_id,
    d_id,
    left(md5(random()::text), 6 + floor(random() * 5)::int),
    left(md5(random()::text), 10 + floor(random() * 11)::int),
    left(md5(random()::text), 10 + floor(random() * 11)::int),
    left(md5(random()::text), 10 + floor(random() * 11)::int),
    upper(left(md5(random()::text), 2)),
    lpad((floor(random() * 10000)::int)::text, 4, '0') || '11111',
    floor(random() * 2001)::int * 0.0001,
    30000,
    3001
FROM warehouse, generate_series(1, 10) AS d_id;

INSERT INTO item
SELECT
    i_id,
    1 + floor(random() * 10000)::int,
    left(md5(random()::text), 14 + floor(random() * 11)::int),
    (100 + floor(random() * 9901)::int) * 0.01,
    left(CASE WHEN random() < 0.1 THEN 'ORIGINAL' ELSE '' END || repeat(md5(random()::text), 2),
        26 + floor(random() * 25)::int)
FROM generate_series(1, 100000) AS i_id;

INSERT INTO stock
SELECT
    w_id,
    i_id,
    10 + floor(random() * 91)::int,
    substr(noise, 1, 24),
    substr(noise, 9, 24),
    substr(noise, 17, 24),
    substr(noise, 25, 24),
    substr(noise, 33, 24),
    substr(noise, 41, 24),
    substr(noise, 49, 24),
    substr(noise, 57, 24),
    substr(noise, 65, 24),
    substr(noise, 73, 24),
    0,
    0,
    0,
    left(CASE WHEN random() < 0.1 THEN 'ORIGINAL' ELSE '' END || repeat(md5(random()::text), 2),
        26 + floor(random() * 25)::int)
FROM (
    SELECT w_id, i_id, md5(random()::text) || md5(random()::text) || md5(random()::text) AS noise
    FROM warehouse, generate_series(1, 100000) AS i_id
) AS drawn;

-- A last name spells a number of three digits. A district's first 1,000 customers have one each, and the others draw
-- theirs by NURand(255, 0, 999). Its constant is 86 here and 173 in a run, as the two must differ by 65 to 119.
INSERT INTO customer
SELECT
    d_w_id,
    d_id,
    c_id,
    left(md5(random()::text), 8 + floor(random() * 9)::int),
    'OE',
    syllables[name_number / 100 + 1] || syllables[name_number / 10 % 10 + 1] || syllables[name_number % 10 + 1],
    left(md5(random()::text), 10 + floor(random() * 11)::int),
    left(md5(random()::text), 10 + floor(random() * 11)::int),
    left(md5(random()::text), 10 + floor(random() * 11)::int),
    upper(left(md5(random()::text), 2)),
    lpad((floor(random() * 10000)::int)::text, 4, '0') || '11111',
    lpad(floor(random() * 1e15)::bigint::text, 16, '0'),
    now(),
    CASE WHEN random() < 0.1 THEN 'BC' ELSE 'GC' END,
    50000,
    floor(random() * 5001)::int * 0.0001,
    -10,
    10,
    1,
    0,
    left(repeat(md5(random()::text), 16), 300 + floor(random() * 201)::int)
FROM (
    SELECT
        d_w_id,
        d_id,
        c_id,
        CASE
            WHEN c_id <= 1000 THEN c_id - 1
            ELSE ((floor(random() * 256)::int | floor(random() * 1000)::int) + 86) % 1000
        END AS name_number,
        ARRAY['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING'] AS syllables
    FROM district, generate_series(1, 3000) AS c_id
) AS drawn;

INSERT INTO history
SELECT c_w_id, c_d_id, c_id, c_w_id, c_d_id, now(), 10, left(md5(random()::text), 12 + floor(random() * 13)::int)
FROM customer;

-- Each customer has one order: 1117 shares no factor with 3000, so multiplying by it permutes them.
-- A district's last 900 orders are not yet delivered.
INSERT INTO orders
SELECT
    d_w_id,
    d_id,
    o_id,
    (o_id * 1117 + d_id * 271 + d_w_id * 53) % 3000 + 1,
    now(),
    CASE WHEN o_id <= 2100 THEN 1 + floor(random() * 10)::int END,
    5 + floor(random() * 11)::int,
    1
FROM district, generate_series(1, 3000) AS o_id;

INSERT INTO new_order
SELECT o_w_id, o_d_id, o_id FROM orders WHERE o_carrier_id IS NULL;

INSERT INTO order_line
SELECT
    o_w_id,
    o_d_id,
    o_id,
    ol_number,
    1 + floor(random() * 100000)::int,
    o_w_id,
    CASE WHEN o_carrier_id IS NOT NULL THEN o_entry_d END,
    5,
    CASE WHEN o_carrier_id IS NULL THEN (1 + floor(random() * 999999)::int) * 0.01 ELSE 0 END,
    left(md5(random()::text), 24)
FROM orders, generate_series(1, 15) AS ol_number
WHERE ol_number <= o_ol_cnt;

ANALYZE;
