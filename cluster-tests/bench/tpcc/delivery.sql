-- TPC-C's Delivery, for pgbench with -M prepared and -D warehouses=N: delivers each district's oldest new order.
--
-- pgbench has no loops, so the ten districts are written out, and differ only in their numbers. A second delivery waits
-- at FOR UPDATE and then takes the next order. A district that has none is skipped: \aset leaves :o_id at 0.

\set w_id :client_id % :warehouses + 1
\set carrier_id random(1, 10)

BEGIN ISOLATION LEVEL READ COMMITTED;

\set d_id 1
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

\set d_id 2
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

\set d_id 3
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

\set d_id 4
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

\set d_id 5
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

\set d_id 6
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

\set d_id 7
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

\set d_id 8
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

\set d_id 9
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

\set d_id 10
\set o_id 0
SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id
ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
\if :o_id > 0
    DELETE FROM new_order WHERE no_w_id = :w_id AND no_d_id = :d_id AND no_o_id = :o_id;
    UPDATE orders SET o_carrier_id = :carrier_id WHERE o_w_id = :w_id AND o_d_id = :d_id AND o_id = :o_id
    RETURNING o_c_id AS c_id \gset
    UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id;
    SELECT sum(ol_amount) AS total FROM order_line WHERE ol_w_id = :w_id AND ol_d_id = :d_id AND ol_o_id = :o_id \gset
    UPDATE customer SET c_balance = c_balance + :total::numeric(12,2), c_delivery_cnt = c_delivery_cnt + 1
    WHERE c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id;
\endif

COMMIT;
