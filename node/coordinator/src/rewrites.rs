//! A statement with several writes to one table. Each of them starts from the rows as they were before the statement,
//! so a second change to one row would undo the first.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrow_catalog::ObjectId;
use windrow_cluster::Table;
use windrow_codec::{Error, Result, SqlState};
use windrow_shard::{Env, Op, ShardError, Stager};
use windrow_sql::prepared::Prepared;

use crate::load::Staged;

/// For each table that the statement writes more than once, the rows that it has updated or deleted. They may
/// spill to disk, and finishing a stager finds any key that has come twice.
#[derive(Default)]
pub struct Rewrites(BTreeMap<ObjectId, (Arc<Table>, Stager)>);

fn explain(table: &Table, error: ShardError) -> Error {
    match error {
        ShardError::Duplicate { .. } => {
            SqlState::CARDINALITY.error("one statement cannot update or delete a row twice")
        }
        other => table.explain(other),
    }
}

impl Rewrites {
    pub fn of(prepared: &Prepared, env: &Arc<Env>) -> Self {
        let mut watched = BTreeMap::new();
        for table in prepared.writes().map(|write| &write.table).filter(|_| !prepared.stages.is_empty()) {
            if prepared.writes().filter(|other| other.table.id == table.id).count() > 1 {
                let stager = Stager::new(env.clone(), Op::Insert, table.definition.key.as_slice().into(), 1);
                watched.insert(table.id, (table.clone(), stager));
            }
        }
        Self(watched)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub async fn note(&mut self, staged: &Staged) -> Result<()> {
        let Some((table, stager)) = self.0.get_mut(&staged.table.id).filter(|_| staged.op != Op::Insert) else {
            return Ok(());
        };
        for (_, changes) in &staged.parts {
            for rows in changes.pieces(&table.definition.key) {
                for row in rows.map_err(|error| table.explain(error))? {
                    stager.push(0, &row.key, &row.record, row.ordinal);
                }
                stager.spill_if_needed().await.map_err(|error| explain(table, error))?;
            }
        }
        Ok(())
    }

    /// Fails if a row has been changed twice.
    pub async fn check(self) -> Result<()> {
        for (table, stager) in self.0.into_values() {
            stager.finish().await.map_err(|error| explain(&table, error))?;
        }
        Ok(())
    }
}
