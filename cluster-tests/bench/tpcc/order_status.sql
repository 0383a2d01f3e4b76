-- TPC-C's Order-Status, for pgbench with -M prepared and -D warehouses=N: reads a customer's latest order.

\set w_id :client_id % :warehouses + 1
\set d_id random(1, 10)

BEGIN ISOLATION LEVEL READ COMMITTED;

-- 60% of customers give a last name, by NURand(255, 0, 999), and the middle one of that name is taken.
-- The others give a number, by NURand(1023, 1, 3000).
\if random(1, 100) <= 60
    \set name_number ((random(0, 255) | random(0, 999)) + 173) % 1000
    \set first :name_number / 100 + 1
    \set second :name_number / 10 % 10 + 1
    \set third :name_number % 10 + 1
    SELECT count(*) AS namesakes, min(c_last) AS c_last FROM customer
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_last =
        (ARRAY['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING'])[:first] ||
        (ARRAY['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING'])[:second] ||
        (ARRAY['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING'])[:third] \gset
    \set skipped (:namesakes - 1) / 2
    SELECT c_id FROM customer WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_last = :c_last
    ORDER BY c_first LIMIT 1 OFFSET :skipped \gset
\else
    \set c_id ((random(0, 1023) | random(1, 3000)) + 431) % 3000 + 1
\endif

SELECT c_first, c_middle, c_last, c_balance FROM customer WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;

SELECT o_id, o_entry_d, o_carrier_id FROM orders WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_c_id = :c_id
ORDER BY o_id DESC LIMIT 1 \gset

SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line
WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;

COMMIT;
