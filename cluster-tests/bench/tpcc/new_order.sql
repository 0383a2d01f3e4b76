-- TPC-C's New-Order, for pgbench with -M prepared and -D warehouses=N: enters an order of 5 to 15 lines.
--
-- pgbench has no loops, so the lines are written out, and differ only in their numbers. They are taken in the order of
-- their stock rows, so that two orders cannot deadlock.

\set w_id :client_id % :warehouses + 1
\set other_w_id (:w_id - 1 + random(1, greatest(:warehouses - 1, 1))) % :warehouses + 1
\set d_id random(1, 10)
-- NURand(1023, 1, 3000)
\set c_id ((random(0, 1023) | random(1, 3000)) + 431) % 3000 + 1
\set ol_cnt random(5, 15)
\set all_local 1

-- In 1% of orders the last line names an item that does not exist, and the order is rolled back.
\set rolls_back random(1, 100) = 1
\set valid_lines CASE WHEN :rolls_back THEN :ol_cnt - 1 ELSE :ol_cnt END

-- A line's sort key is warehouse * 10^8 + item * 100 + a number that breaks ties, or 0 if the order has no such line.
-- Another warehouse supplies 1% of lines, and the item is NURand(8191, 1, 100000).
\set k1 CASE WHEN :valid_lines < 1 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 1 END
\set k2 CASE WHEN :valid_lines < 2 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 2 END
\set k3 CASE WHEN :valid_lines < 3 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 3 END
\set k4 CASE WHEN :valid_lines < 4 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 4 END
\set k5 CASE WHEN :valid_lines < 5 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 5 END
\set k6 CASE WHEN :valid_lines < 6 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 6 END
\set k7 CASE WHEN :valid_lines < 7 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 7 END
\set k8 CASE WHEN :valid_lines < 8 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 8 END
\set k9 CASE WHEN :valid_lines < 9 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 9 END
\set k10 CASE WHEN :valid_lines < 10 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 10 END
\set k11 CASE WHEN :valid_lines < 11 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 11 END
\set k12 CASE WHEN :valid_lines < 12 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 12 END
\set k13 CASE WHEN :valid_lines < 13 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 13 END
\set k14 CASE WHEN :valid_lines < 14 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 14 END
\set k15 CASE WHEN :valid_lines < 15 THEN 0 ELSE \
    (CASE WHEN random(1, 100) = 1 THEN :other_w_id ELSE :w_id END) * 100000000 + \
    (((random(0, 8191) | random(1, 100000)) + 5003) % 100000 + 1) * 100 + 15 END

-- Each line takes the least key from :low upwards. The mask makes the negative distance to a lesser key huge.
\set low 1
\set mask (1 << 62) - 1

BEGIN ISOLATION LEVEL READ COMMITTED;

SELECT w_tax, c_discount, c_last, c_credit FROM warehouse, customer
WHERE w_id = :w_id AND c_w_id = :w_id AND c_d_id = :d_id AND c_id = :c_id \gset

UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = :w_id AND d_id = :d_id
RETURNING d_next_o_id - 1 AS o_id, d_tax \gset

\if :valid_lines >= 1
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 1, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 2
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 2, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 3
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 3, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 4
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 4, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 5
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 5, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 6
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 6, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 7
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 7, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 8
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 8, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 9
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 9, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 10
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 10, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 11
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 11, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 12
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 12, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 13
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 13, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 14
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 14, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

\if :valid_lines >= 15
    \set key :low + least( \
        (:k1 - :low) & :mask, (:k2 - :low) & :mask, (:k3 - :low) & :mask, (:k4 - :low) & :mask, \
        (:k5 - :low) & :mask, (:k6 - :low) & :mask, (:k7 - :low) & :mask, (:k8 - :low) & :mask, \
        (:k9 - :low) & :mask, (:k10 - :low) & :mask, (:k11 - :low) & :mask, (:k12 - :low) & :mask, \
        (:k13 - :low) & :mask, (:k14 - :low) & :mask, (:k15 - :low) & :mask)
    \set low :key + 1
    \set supply_w_id :key / 100000000
    \set i_id :key % 100000000 / 100
    \set quantity random(1, 10)
    \set remote CASE WHEN :supply_w_id = :w_id THEN 0 ELSE 1 END
    \set all_local least(:all_local, 1 - :remote)
    SELECT i_price, i_name, i_data FROM item WHERE i_id = :i_id \gset
    UPDATE stock SET
        s_quantity = s_quantity - :quantity + CASE WHEN s_quantity - :quantity >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + :remote
    WHERE s_w_id = :supply_w_id AND s_i_id = :i_id
    RETURNING s_quantity, s_data, CASE :d_id::int
        WHEN 1 THEN s_dist_01 WHEN 2 THEN s_dist_02 WHEN 3 THEN s_dist_03 WHEN 4 THEN s_dist_04
        WHEN 5 THEN s_dist_05 WHEN 6 THEN s_dist_06 WHEN 7 THEN s_dist_07 WHEN 8 THEN s_dist_08
        WHEN 9 THEN s_dist_09 ELSE s_dist_10 END AS dist_info \gset
    INSERT INTO order_line VALUES (:w_id, :d_id, :o_id, 15, :i_id, :supply_w_id, NULL, :quantity,
        :quantity::int * :i_price::numeric(5,2), :dist_info);
\endif

INSERT INTO orders VALUES (:w_id, :d_id, :o_id, :c_id, now(), NULL, :ol_cnt, :all_local);
INSERT INTO new_order VALUES (:w_id, :d_id, :o_id);

\if :rolls_back
    SELECT i_price, i_name, i_data FROM item WHERE i_id = 100001;
    ROLLBACK;
\else
    COMMIT;
\endif
