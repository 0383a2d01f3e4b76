//! Whole statements that read or write rows.

use std::sync::Arc;

use windrow_cluster::Table;
use windrow_codec::Result;
use windrow_syntax::ast;

use super::scope::Column;
use super::select::Untyped;
use super::{Binder, Bound};
use crate::ResultColumn;
use crate::prepared::{Action, Prepared, Query, Stage};

impl Bound {
    pub(super) fn into_query(self) -> Query {
        Query::new(self.plan, self.columns.iter().map(|column| column.id).collect())
    }
}

impl Binder<'_> {
    fn result_columns(&self, columns: &[Column]) -> Arc<[ResultColumn]> {
        columns
            .iter()
            .map(|it| ResultColumn { domain: it.domain, ..ResultColumn::new(&it.name, self.types.0[it.id.0].clone()) })
            .collect()
    }

    pub(super) fn prepared(&mut self, stages: Vec<Stage>, action: Action, columns: Option<&[Column]>) -> Prepared {
        let columns = columns.map(|columns| self.result_columns(columns));
        Prepared::new(
            stages,
            action,
            columns,
            std::mem::take(&mut self.types),
            std::mem::take(&mut self.arguments),
            self.has_idle_lock,
        )
    }

    pub fn statement(&mut self, query: &ast::Query) -> Result<Prepared> {
        let mut stages = Vec::new();
        self.is_staged = query.with.iter().any(|with| with.query.writes());
        let (action, columns) = self.nested(|binder| {
            let has_own_with = binder.is_staged || !matches!(query.body, ast::Body::Write(_));
            let definitions =
                if has_own_with { binder.with(query, binder.is_staged.then_some(&mut stages))? } else { Vec::new() };
            if let ast::Body::Write(write) = &query.body {
                let (write, columns) = binder.write(query, write, &mut stages)?;
                return Ok((Action::Write(write.into()), columns));
            }
            let mut bound = binder.body(query, Untyped::Text)?;
            bound.plan = binder.attach(definitions, bound.plan.take());
            let columns = bound.columns.clone();
            Ok((Action::Query(bound.into_query().into()), Some(columns)))
        })?;
        // A query of the WITH that nothing reads is not run.
        stages.retain(|stage| matches!(stage.action, Action::Write(_)) || self.uses.contains_key(&stage.store));
        Ok(self.prepared(stages, action, columns.as_deref()))
    }

    /// The query of these slots of every row of a table.
    pub fn all_rows(&mut self, table: Arc<Table>, slots: &[usize]) -> Prepared {
        let shown: Vec<_> = slots.iter().map(|slot| (*slot, String::new())).collect();
        let (plan, relation) = self.scan(table, &shown);
        self.prepared(
            Vec::new(),
            Action::Query(Bound { plan, columns: relation.columns.clone() }.into_query().into()),
            Some(&relation.columns),
        )
    }
}
