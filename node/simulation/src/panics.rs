//! A panic in a query takes nothing else down.

use std::sync::Arc;

use crate::sweep::sql;
use crate::{health, world};

/// Panics on every simulated node.
pub const FUNCTION: &str = "cbrt";

#[test]
fn a_query_that_panics_fails_alone() {
    for nodes in [1, 3] {
        let story = async move |world: Arc<world::World>| {
            (0..nodes).for_each(|_| drop(world.add_machine()));
            health::recovery(&world).await?;
            sql(&world, "CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT)".into()).await?;
            sql(&world, "INSERT INTO t SELECT i, 1 FROM generate_series(1, 50) AS i".into()).await?;
            for statement in
                ["SELECT sum(cbrt(id::float8)) FROM t", "UPDATE t SET n = cbrt(id::float8)", "SELECT cbrt(1::float8)"]
            {
                let refusal = sql(&world, statement.into()).await.unwrap_err();
                assert!(refusal.is("XX000"), "{statement}: {refusal}");
            }
            sql(&world, "UPDATE t SET n = n + 1".into()).await?;
            assert_eq!(sql(&world, "SELECT sum(n) FROM t".into()).await?, [["100"]]);
            health::recovery(&world).await
        };
        world::run(1, story).unwrap();
    }
}
