import java.math.BigDecimal;
import java.sql.*;
import java.time.*;
import java.util.*;

/** The JDBC driver. Usage: java -cp /usr/share/java/postgresql.jar Jdbc.java HOST PORT */
public class Jdbc {
    public static void main(String[] args) throws SQLException {
        String url = "jdbc:postgresql://" + args[0] + ":" + args[1] + "/windrow";
        try (Connection conn = DriverManager.getConnection(url, "windrow", null)) {
            Statement sql = conn.createStatement();
            sql.execute("DROP TABLE IF EXISTS jdbc_types, jdbc_items, jdbc_orders");
            sql.execute("CREATE TABLE jdbc_items (id INT PRIMARY KEY, name VARCHAR(20) NOT NULL, price NUMERIC(8,2))");
            sql.execute("CREATE INDEX jdbc_by_name ON jdbc_items (name)");
            sql.execute("CREATE TABLE jdbc_orders (id BIGSERIAL PRIMARY KEY, item INT DEFAULT 7)");
            types(conn);
            richTypes(conn);
            transactions(conn);
            generatedKeys(conn);
            catalog(conn.getMetaData());
        }
    }

    /** From a statement's fifth run on, the driver prepares it by name and reads its results in binary. */
    static void types(Connection conn) throws SQLException {
        conn.createStatement().execute("""
            CREATE TABLE jdbc_types (id INT PRIMARY KEY, a BOOLEAN, b SMALLINT, c BIGINT, d REAL, e DOUBLE PRECISION,
                f NUMERIC(12,4), g TEXT, h CHAR(3), i DATE, j TIMESTAMP, k TIMESTAMPTZ, l UUID, m BYTEA, n JSONB)""");
        Object[] values = {
            true, (short) -7, Long.MIN_VALUE, 1.5f, 0.1, new BigDecimal("-10000.0500"), "\u00e9'\\", "a  ",
            LocalDate.of(2024, 2, 29), LocalDateTime.parse("1999-12-31T23:59:59.999999"),
            OffsetDateTime.parse("2024-02-29T13:05:00.25Z"), new UUID(1, -2),
        };
        PreparedStatement insert = conn.prepareStatement("INSERT INTO jdbc_types VALUES (?" + ", ?".repeat(14) + ")");
        PreparedStatement select = conn.prepareStatement("SELECT * FROM jdbc_types WHERE id = ?");
        for (int id = 0; id < 10; id++) {
            insert.setInt(1, id);
            for (int i = 0; i < values.length; i++) insert.setObject(i + 2, values[i]);
            insert.setBytes(14, new byte[] {0, -1});
            insert.setObject(15, "{\"a\":1}", Types.OTHER);
            same(insert.executeUpdate(), 1);
            select.setInt(1, id);
            ResultSet row = select.executeQuery();
            same(row.next(), true);
            for (int i = 0; i < values.length; i++) same(row.getObject(i + 2, values[i].getClass()), values[i]);
            same(row.getBytes("m"), new byte[] {0, -1});
            same(row.getString("n"), "{\"a\": 1}");
        }
    }

    static void richTypes(Connection conn) throws SQLException {
        Statement sql = conn.createStatement();
        sql.execute("DROP TABLE IF EXISTS rich; DROP TYPE IF EXISTS jdbc_mood; DROP DOMAIN IF EXISTS jdbc_count");
        sql.execute("CREATE TYPE jdbc_mood AS ENUM ('sad', 'glad'); CREATE DOMAIN jdbc_count AS INT CHECK (VALUE > 0)");
        sql.execute("""
            CREATE TABLE rich (id INT PRIMARY KEY, a NUMERIC, b TIME, c DATE, d DATE, e TIMESTAMP(3), f jdbc_count,
                g INTERVAL, h JSON, i INET, j jdbc_mood, k jdbc_mood[], l INT[], m TEXT[])""");
        Object[] values = {
            new BigDecimal("1234567890123456789012345678901234567890.500"), LocalTime.parse("23:59:59.999999"),
            LocalDate.MAX, LocalDate.of(-43, 3, 15), LocalDateTime.MIN, 7,
        };
        String[] texts = {"1 year 2 mons -3 days +04:05:06", "{\"b\":1,  \"a\":2}", "10.1.2.3/8", "glad"};
        Object[][] arrays = {new String[] {"sad", null}, new Integer[][] {{1, null}, {3, 4}}, new String[] {"a,b", ""}};
        String[] elements = {"jdbc_mood", "int4", "text"};
        PreparedStatement insert = conn.prepareStatement("INSERT INTO rich VALUES (?" + ", ?".repeat(13) + ")");
        PreparedStatement select = conn.prepareStatement("SELECT * FROM rich WHERE id = ?");
        for (int id = 0; id < 10; id++) {
            insert.setInt(1, id);
            for (int i = 0; i < values.length; i++) insert.setObject(i + 2, values[i]);
            for (int i = 0; i < texts.length; i++) insert.setObject(i + 8, texts[i], Types.OTHER);
            for (int i = 0; i < arrays.length; i++) insert.setArray(i + 12, conn.createArrayOf(elements[i], arrays[i]));
            same(insert.executeUpdate(), 1);
            select.setInt(1, id);
            ResultSet row = select.executeQuery();
            same(row.next(), true);
            for (int i = 0; i < values.length; i++) same(row.getObject(i + 2, values[i].getClass()), values[i]);
            for (int i = 0; i < texts.length; i++) same(row.getString(i + 8), texts[i]);
            for (int i = 0; i < arrays.length; i++) same(row.getArray(i + 12).getArray(), arrays[i]);
        }
        same(String.join(" ", rows(conn.getMetaData().getColumns(null, "public", "rich", "_"), "TYPE_NAME")),
            "numeric time date date timestamp jdbc_count interval json inet jdbc_mood _jdbc_mood _int4 _text");
        same(rows(conn.getMetaData().getUDTs(null, "public", "jdbc_count", null), "TYPE_NAME", "BASE_TYPE"),
            List.of("jdbc_count " + Types.INTEGER));

        // After 0A000 the driver prepares the statement anew.
        sql.execute("ALTER TABLE rich ADD COLUMN added INT");
        same(select.executeQuery().getMetaData().getColumnCount(), 15);
    }

    static void transactions(Connection conn) throws SQLException {
        conn.setAutoCommit(false);
        conn.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
        same(conn.getTransactionIsolation(), Connection.TRANSACTION_REPEATABLE_READ);
        PreparedStatement insert = conn.prepareStatement("INSERT INTO jdbc_items VALUES (?, ?, ?)");
        for (int id = 0; id < 500; id++) {
            insert.setInt(1, id);
            insert.setString(2, "n" + id);
            insert.setBigDecimal(3, id % 2 == 0 ? BigDecimal.valueOf(id, 2) : null);
            insert.addBatch();
        }
        same(Arrays.stream(insert.executeBatch()).sum(), 500);
        conn.commit();

        Statement sql = conn.createStatement();
        same(sql.executeUpdate("DELETE FROM jdbc_items"), 500);
        conn.rollback();
        same(sql.executeUpdate("DELETE FROM jdbc_items WHERE id >= 400"), 100);
        Savepoint savepoint = conn.setSavepoint();
        try {
            sql.execute("INSERT INTO jdbc_items VALUES (1, 'taken', 0)");
            throw new AssertionError("a key was stored twice");
        } catch (SQLException error) {
            same(error.getSQLState(), "23505");
        }
        conn.rollback(savepoint);
        conn.commit();

        // In a transaction, a fetch size reads the portal in pieces.
        sql.setFetchSize(32);
        List<String> rows = rows(sql.executeQuery("SELECT * FROM jdbc_items ORDER BY id"), "id", "name", "price");
        same(rows.size(), 400);
        same(rows.subList(398, 400), List.of("398 n398 3.98", "399 n399 null"));
        conn.setAutoCommit(true);
        same(conn.isValid(30), true);
    }

    static void generatedKeys(Connection conn) throws SQLException {
        PreparedStatement insert =
            conn.prepareStatement("INSERT INTO jdbc_orders (item) VALUES (?), (?)", Statement.RETURN_GENERATED_KEYS);
        insert.setInt(1, 10);
        insert.setInt(2, 20);
        same(insert.executeUpdate(), 2);
        Set<String> keys = new HashSet<>(rows(insert.getGeneratedKeys(), "id", "item"));
        ResultSet stored = conn.createStatement().executeQuery("SELECT * FROM jdbc_orders");
        same(keys.size(), 2);
        same(keys, new HashSet<>(rows(stored, "id", "item")));
    }

    static void catalog(DatabaseMetaData meta) throws SQLException {
        same(rows(meta.getTables(null, "public", "jdbc%", new String[] {"TABLE"}), "TABLE_NAME", "TABLE_TYPE"),
            List.of("jdbc_items TABLE", "jdbc_orders TABLE", "jdbc_types TABLE"));
        same(rows(meta.getColumns(null, "public", "jdbc_items", "%"),
                "COLUMN_NAME", "TYPE_NAME", "COLUMN_SIZE", "DECIMAL_DIGITS", "IS_NULLABLE"),
            List.of("id int4 10 0 NO", "name varchar 20 0 NO", "price numeric 8 2 YES"));
        same(rows(meta.getColumns(null, "public", "jdbc_orders", "%"), "TYPE_NAME", "COLUMN_DEF", "IS_AUTOINCREMENT"),
            List.of("bigserial nextval('jdbc_orders_id_seq'::regclass) YES", "int4 7 NO"));
        same(rows(meta.getPrimaryKeys(null, "public", "jdbc_items"), "PK_NAME", "COLUMN_NAME", "KEY_SEQ"),
            List.of("jdbc_items_pkey id 1"));
        same(rows(meta.getIndexInfo(null, "public", "jdbc_items", false, true),
                "INDEX_NAME", "COLUMN_NAME", "NON_UNIQUE"),
            List.of("jdbc_items_pkey id f", "jdbc_by_name name t"));
    }

    /** Each row as the text of the named columns, with spaces between them. */
    static List<String> rows(ResultSet result, String... columns) throws SQLException {
        List<String> rows = new ArrayList<>();
        while (result.next()) {
            StringJoiner row = new StringJoiner(" ");
            for (String column : columns) row.add(result.getString(column));
            rows.add(row.toString());
        }
        return rows;
    }

    static void same(Object actual, Object expected) {
        if (!Objects.deepEquals(actual, expected)) throw new AssertionError(actual + " is not " + expected);
    }
}
