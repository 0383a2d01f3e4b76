-- TPC-C's Payment, for pgbench with -M prepared and -D warehouses=N: books a customer's payment.
--
-- It locks the warehouse, the district and the customer in that order, and no other transaction takes two of them in
-- another.

\set w_id :client_id % :warehouses + 1
\set other_w_id (:w_id - 1 + random(1, greatest(:warehouses - 1, 1))) % :warehouses + 1
\set d_id random(1, 10)
\set cents random(100, 500000)

-- 15% of customers belong to another warehouse.
\if random(1, 100) <= 15
    \set c_w_id :other_w_id
    \set c_d_id random(1, 10)
\else
    \set c_w_id :w_id
    \set c_d_id :d_id
\endif

BEGIN ISOLATION LEVEL READ COMMITTED;

UPDATE warehouse SET w_ytd = w_ytd + :cents::int * 0.01 WHERE w_id = :w_id
RETURNING w_name, w_street_1, w_street_2, w_city, w_state, w_zip \gset

UPDATE district SET d_ytd = d_ytd + :cents::int * 0.01 WHERE d_w_id = :w_id AND d_id = :d_id
RETURNING d_name, d_street_1, d_street_2, d_city, d_state, d_zip \gset

-- 60% of customers give a last name, by NURand(255, 0, 999), and the middle one of that name is taken.
-- The others give a number, by NURand(1023, 1, 3000).
\if random(1, 100) <= 60
    \set name_number ((random(0, 255) | random(0, 999)) + 173) % 1000
    \set first :name_number / 100 + 1
    \set second :name_number / 10 % 10 + 1
    \set third :name_number % 10 + 1
    SELECT count(*) AS namesakes, min(c_last) AS c_last FROM customer
    WHERE c_w_id = :c_w_id AND c_d_id = :c_d_id AND c_last =
        (ARRAY['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING'])[:first] ||
        (ARRAY['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING'])[:second] ||
        (ARRAY['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING'])[:third] \gset
    \set skipped (:namesakes - 1) / 2
    SELECT c_id FROM customer WHERE c_w_id = :c_w_id AND c_d_id = :c_d_id AND c_last = :c_last
    ORDER BY c_first LIMIT 1 OFFSET :skipped \gset
\else
    \set c_id ((random(0, 1023) | random(1, 3000)) + 431) % 3000 + 1
\endif

UPDATE customer SET
    c_balance = c_balance - :cents::int * 0.01,
    c_ytd_payment = c_ytd_payment + :cents::int * 0.01,
    c_payment_cnt = c_payment_cnt + 1
WHERE c_w_id = :c_w_id AND c_d_id = :c_d_id AND c_id = :c_id
RETURNING c_first, c_middle, c_last, c_street_1, c_street_2, c_city, c_state, c_zip, c_phone, c_since,
    c_credit = 'BC' AS bad_credit, c_credit_lim, c_discount, c_balance \gset

\if :bad_credit
    UPDATE customer
    SET c_data = left(concat_ws(' ', c_id, c_d_id, c_w_id, :d_id::int, :w_id::int, :cents::int * 0.01, c_data), 500)
    WHERE c_w_id = :c_w_id AND c_d_id = :c_d_id AND c_id = :c_id
    RETURNING left(c_data, 200);
\endif

INSERT INTO history
VALUES (:c_w_id, :c_d_id, :c_id, :w_id, :d_id, now(), :cents::int * 0.01, :w_name::text || '    ' || :d_name::text);

COMMIT;
