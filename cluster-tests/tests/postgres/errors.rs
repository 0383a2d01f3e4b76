//! The fields of an error, beside its code and its message.

use tokio_postgres::error::{DbError, ErrorPosition};

use crate::{Client, client, cluster_with, rows};

async fn error_of(client: &Client, sql: &str) -> DbError {
    client.batch_execute(sql).await.expect_err(sql).as_db_error().expect(sql).clone()
}

#[tokio::test]
async fn a_violation_names_its_table_and_its_constraint_or_column_through_any_node() {
    let script = "CREATE SCHEMA shop;
        CREATE TABLE shop.t (id INT PRIMARY KEY, tag TEXT UNIQUE, n INT NOT NULL CONSTRAINT positive CHECK (n > 0));
        INSERT INTO shop.t VALUES (1, 'a', 1)";
    let (cluster, _) = cluster_with(3, script).await;
    for node in 0..3 {
        let client = client(&cluster, node).await;
        for (values, constraint, column, detail) in [
            ("1, 'b', 1", Some("t_pkey"), None, Some("Key (id)=(1) already exists.")),
            ("2, 'a', 1", Some("t_tag_key"), None, Some("Key (tag)=(a) already exists.")),
            ("2, 'b', 0", Some("positive"), None, None),
            ("2, 'b', NULL", None, Some("n"), None),
        ] {
            let error = error_of(&client, &format!("INSERT INTO shop.t VALUES ({values})")).await;
            assert_eq!((error.schema(), error.table()), (Some("shop"), Some("t")), "{values}");
            assert_eq!((error.constraint(), error.column(), error.detail()), (constraint, column, detail), "{values}");
        }
    }
}

#[tokio::test]
async fn a_syntax_error_has_its_position_and_a_conflict_its_hint() {
    let (cluster, first) =
        cluster_with(1, "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0)").await;
    for (sql, position) in [("SELEC 1", 1), ("SELECT 'é';\nSELECT 1 + )", 24), ("SELECT 1 +", 11), ("SELECT 'a", 8)] {
        assert_eq!(error_of(&first, sql).await.position(), Some(&ErrorPosition::Original(position)), "{sql}");
    }

    rows(&first, "BEGIN; UPDATE t SET n = 1 WHERE id = 1").await;
    rows(&client(&cluster, 0).await, "UPDATE t SET n = 2 WHERE id = 1").await;
    let conflict = error_of(&first, "COMMIT").await;
    assert_eq!(conflict.hint(), Some("Nothing was stored. Run the whole transaction again."));
}
