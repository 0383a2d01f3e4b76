-- TPC-C's nine tables and two secondary indexes, for Windrow and PostgreSQL alike.
--
-- There are no foreign keys, and history has no primary key in the specification. Running totals are wider than it
-- asks, because clients without think time would soon overflow them.

CREATE TABLE warehouse (
    w_id       INT NOT NULL,
    w_name     VARCHAR(10) NOT NULL,
    w_street_1 VARCHAR(20) NOT NULL,
    w_street_2 VARCHAR(20) NOT NULL,
    w_city     VARCHAR(20) NOT NULL,
    w_state    CHAR(2) NOT NULL,
    w_zip      CHAR(9) NOT NULL,
    w_tax      NUMERIC(4,4) NOT NULL,
    w_ytd      NUMERIC(16,2) NOT NULL,
    PRIMARY KEY (w_id)
);

CREATE TABLE district (
    d_w_id      INT NOT NULL,
    d_id        INT NOT NULL,
    d_name      VARCHAR(10) NOT NULL,
    d_street_1  VARCHAR(20) NOT NULL,
    d_street_2  VARCHAR(20) NOT NULL,
    d_city      VARCHAR(20) NOT NULL,
    d_state     CHAR(2) NOT NULL,
    d_zip       CHAR(9) NOT NULL,
    d_tax       NUMERIC(4,4) NOT NULL,
    d_ytd       NUMERIC(16,2) NOT NULL,
    d_next_o_id INT NOT NULL,
    PRIMARY KEY (d_w_id, d_id)
);

CREATE TABLE customer (
    c_w_id         INT NOT NULL,
    c_d_id         INT NOT NULL,
    c_id           INT NOT NULL,
    c_first        VARCHAR(16) NOT NULL,
    c_middle       CHAR(2) NOT NULL,
    c_last         VARCHAR(16) NOT NULL,
    c_street_1     VARCHAR(20) NOT NULL,
    c_street_2     VARCHAR(20) NOT NULL,
    c_city         VARCHAR(20) NOT NULL,
    c_state        CHAR(2) NOT NULL,
    c_zip          CHAR(9) NOT NULL,
    c_phone        CHAR(16) NOT NULL,
    c_since        TIMESTAMPTZ NOT NULL,
    c_credit       CHAR(2) NOT NULL,
    c_credit_lim   NUMERIC(12,2) NOT NULL,
    c_discount     NUMERIC(4,4) NOT NULL,
    c_balance      NUMERIC(16,2) NOT NULL,
    c_ytd_payment  NUMERIC(16,2) NOT NULL,
    c_payment_cnt  INT NOT NULL,
    c_delivery_cnt INT NOT NULL,
    c_data         VARCHAR(500) NOT NULL,
    PRIMARY KEY (c_w_id, c_d_id, c_id)
);

CREATE INDEX customer_by_name ON customer (c_w_id, c_d_id, c_last, c_first);

CREATE TABLE history (
    h_c_w_id INT NOT NULL,
    h_c_d_id INT NOT NULL,
    h_c_id   INT NOT NULL,
    h_w_id   INT NOT NULL,
    h_d_id   INT NOT NULL,
    h_date   TIMESTAMPTZ NOT NULL,
    h_amount NUMERIC(6,2) NOT NULL,
    h_data   VARCHAR(24) NOT NULL
);

CREATE TABLE orders (
    o_w_id       INT NOT NULL,
    o_d_id       INT NOT NULL,
    o_id         INT NOT NULL,
    o_c_id       INT NOT NULL,
    o_entry_d    TIMESTAMPTZ NOT NULL,
    o_carrier_id INT,
    o_ol_cnt     INT NOT NULL,
    o_all_local  INT NOT NULL,
    PRIMARY KEY (o_w_id, o_d_id, o_id)
);

CREATE INDEX orders_by_customer ON orders (o_w_id, o_d_id, o_c_id, o_id);

CREATE TABLE new_order (
    no_w_id INT NOT NULL,
    no_d_id INT NOT NULL,
    no_o_id INT NOT NULL,
    PRIMARY KEY (no_w_id, no_d_id, no_o_id)
);

CREATE TABLE order_line (
    ol_w_id        INT NOT NULL,
    ol_d_id        INT NOT NULL,
    ol_o_id        INT NOT NULL,
    ol_number      INT NOT NULL,
    ol_i_id        INT NOT NULL,
    ol_supply_w_id INT NOT NULL,
    ol_delivery_d  TIMESTAMPTZ,
    ol_quantity    INT NOT NULL,
    ol_amount      NUMERIC(6,2) NOT NULL,
    ol_dist_info   CHAR(24) NOT NULL,
    PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number)
);

CREATE TABLE item (
    i_id    INT NOT NULL,
    i_im_id INT NOT NULL,
    i_name  VARCHAR(24) NOT NULL,
    i_price NUMERIC(5,2) NOT NULL,
    i_data  VARCHAR(50) NOT NULL,
    PRIMARY KEY (i_id)
);

CREATE TABLE stock (
    s_w_id       INT NOT NULL,
    s_i_id       INT NOT NULL,
    s_quantity   INT NOT NULL,
    s_dist_01    CHAR(24) NOT NULL,
    s_dist_02    CHAR(24) NOT NULL,
    s_dist_03    CHAR(24) NOT NULL,
    s_dist_04    CHAR(24) NOT NULL,
    s_dist_05    CHAR(24) NOT NULL,
    s_dist_06    CHAR(24) NOT NULL,
    s_dist_07    CHAR(24) NOT NULL,
    s_dist_08    CHAR(24) NOT NULL,
    s_dist_09    CHAR(24) NOT NULL,
    s_dist_10    CHAR(24) NOT NULL,
    s_ytd        INT NOT NULL,
    s_order_cnt  INT NOT NULL,
    s_remote_cnt INT NOT NULL,
    s_data       VARCHAR(50) NOT NULL,
    PRIMARY KEY (s_w_id, s_i_id)
);
