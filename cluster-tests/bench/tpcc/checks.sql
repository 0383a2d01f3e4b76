-- TPC-C's twelve consistency conditions, by their numbers in the specification. The query gives a row that names each
-- broken one, and so no row when all hold.
--
-- Condition 11 as specified holds only until the first delivery, so here it allows for the deliveries.

WITH
district_orders AS (
    SELECT o_w_id AS d_w_id, o_d_id AS d_id, count(*) AS order_count, max(o_id) AS last_order,
        sum(o_ol_cnt) AS declared_lines
    FROM orders GROUP BY 1, 2
),
district_new_orders AS (
    SELECT no_w_id AS d_w_id, no_d_id AS d_id, count(*) AS new_count, min(no_o_id) AS first_new,
        max(no_o_id) AS last_new
    FROM new_order GROUP BY 1, 2
),
district_lines AS (
    SELECT ol_w_id AS d_w_id, ol_d_id AS d_id, count(*) AS line_count FROM order_line GROUP BY 1, 2
),
district_payments AS (
    SELECT h_w_id AS d_w_id, h_d_id AS d_id, sum(h_amount) AS paid FROM history GROUP BY 1, 2
),
district_deliveries AS (
    SELECT c_w_id AS d_w_id, c_d_id AS d_id, sum(c_delivery_cnt) AS deliveries FROM customer GROUP BY 1, 2
),
district_totals AS (
    SELECT * FROM district
    LEFT JOIN district_orders USING (d_w_id, d_id)
    LEFT JOIN district_new_orders USING (d_w_id, d_id)
    LEFT JOIN district_lines USING (d_w_id, d_id)
    LEFT JOIN district_payments USING (d_w_id, d_id)
    LEFT JOIN district_deliveries USING (d_w_id, d_id)
),
warehouse_totals AS (
    SELECT w_ytd, sum(d_ytd) AS districts_ytd, sum(paid) AS paid
    FROM warehouse LEFT JOIN district_totals ON d_w_id = w_id GROUP BY w_id, w_ytd
),
order_lines AS (
    SELECT ol_w_id AS o_w_id, ol_d_id AS o_d_id, ol_o_id AS o_id, count(*) AS line_count,
        count(ol_delivery_d) AS delivered_lines,
        sum(CASE WHEN ol_delivery_d IS NULL THEN 0 ELSE ol_amount END) AS delivered_amount
    FROM order_line GROUP BY 1, 2, 3
),
order_totals AS (
    SELECT * FROM orders
    LEFT JOIN order_lines USING (o_w_id, o_d_id, o_id)
    LEFT JOIN new_order ON no_w_id = o_w_id AND no_d_id = o_d_id AND no_o_id = o_id
),
customer_charges AS (
    SELECT o_w_id AS c_w_id, o_d_id AS c_d_id, o_c_id AS c_id, sum(delivered_amount) AS charged
    FROM order_totals GROUP BY 1, 2, 3
),
customer_payments AS (
    SELECT h_c_w_id AS c_w_id, h_c_d_id AS c_d_id, h_c_id AS c_id, sum(h_amount) AS paid FROM history GROUP BY 1, 2, 3
),
customer_totals AS (
    SELECT c_balance, c_ytd_payment, charged, paid FROM customer
    LEFT JOIN customer_charges USING (c_w_id, c_d_id, c_id)
    LEFT JOIN customer_payments USING (c_w_id, c_d_id, c_id)
)
SELECT '1: w_ytd is the sum of d_ytd' AS broken FROM warehouse_totals
WHERE w_ytd IS DISTINCT FROM districts_ytd
UNION
SELECT '2: d_next_o_id follows the last order and the last new order' FROM district_totals
WHERE d_next_o_id - 1 IS DISTINCT FROM last_order OR d_next_o_id - 1 <> last_new
UNION
SELECT '3: the new orders of a district have no gap' FROM district_totals
WHERE last_new - first_new + 1 <> new_count
UNION
SELECT '4: a district has as many order lines as the sum of o_ol_cnt' FROM district_totals
WHERE declared_lines IS DISTINCT FROM line_count
UNION
SELECT '5: an order is new exactly when it has no carrier' FROM order_totals
WHERE (o_carrier_id IS NULL) <> (no_o_id IS NOT NULL)
UNION
SELECT '6: an order has o_ol_cnt lines' FROM order_totals
WHERE o_ol_cnt IS DISTINCT FROM line_count
UNION
SELECT '7: a line has a delivery date exactly when its order has a carrier' FROM order_totals
WHERE delivered_lines <> CASE WHEN o_carrier_id IS NULL THEN 0 ELSE line_count END
UNION
SELECT '8: w_ytd is the sum of h_amount' FROM warehouse_totals
WHERE w_ytd IS DISTINCT FROM paid
UNION
SELECT '9: d_ytd is the sum of h_amount' FROM district_totals
WHERE d_ytd IS DISTINCT FROM paid
UNION
SELECT '10: c_balance is what was delivered less the sum of h_amount' FROM customer_totals
WHERE c_balance IS DISTINCT FROM charged - paid
UNION
SELECT '11: the orders of a district are its new ones, its deliveries and 2100 more' FROM district_totals
WHERE order_count IS DISTINCT FROM coalesce(new_count, 0) + deliveries + 2100
UNION
SELECT '12: c_balance plus c_ytd_payment is what was delivered' FROM customer_totals
WHERE c_balance + c_ytd_payment IS DISTINCT FROM charged
ORDER BY 1;
