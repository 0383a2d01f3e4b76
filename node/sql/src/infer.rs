//! The types of parameters that a client has left open, as far as a statement's syntax tells them.
//! The planner gives hints for the rest, and what is still open then is text.

use sqlparser::ast::{self, Expr};
use windrow_codec::{Result, Value};
use windrow_formats::postgres::types::{self, Oid};

use crate::dml::{Change, ChangeKind, Edit, Returning, Source};
use crate::operand::Operand;
use crate::walk::{Visitor, walk};
use crate::{Assignment, parameters, parse};

pub struct Inference {
    /// 0 where it is still open.
    pub types: Vec<Oid>,
    /// Those that stand for the array in `= ANY(…)`.
    arrays: Vec<usize>,
}

fn parameter(expr: &Expr) -> Option<usize> {
    if let Some(Operand::Parameter(index)) = Operand::of(expr) { Some(index) } else { None }
}

impl Inference {
    pub fn new(statement: &ast::Statement, types: Vec<Oid>) -> Result<Self> {
        let mut inference = Self { types, arrays: Vec::new() };
        walk(&mut statement.clone(), &mut inference).map(|()| inference)
    }

    /// Says whether that was news.
    pub fn hint(&mut self, index: usize, oid: Oid) -> bool {
        let oid =
            if self.arrays.contains(&index) && types::element_of(oid).is_none() { types::array_of(oid) } else { oid };
        self.types.get_mut(index).filter(|known| **known == 0).map(|known| *known = oid).is_some()
    }

    fn expect(&mut self, expr: &Expr, oid: Option<Oid>) {
        parameter(expr).zip(oid).map(|(index, oid)| self.hint(index, oid));
    }

    pub fn close(&mut self) {
        (0..self.types.len()).for_each(|index| _ = self.hint(index, types::TEXT));
    }

    /// The query with a NULL for each parameter whose type is known.
    pub fn typed(&self, query: &ast::Statement) -> ast::Statement {
        let null = |index: usize| {
            self.types.get(index).filter(|oid| **oid != 0).map(|oid| parameters::expression(&Value::Null, *oid))
        };
        parameters::replace(query.clone(), &null)
    }

    /// Takes types from the columns that are written, and returns the queries that the change would run.
    /// That of RETURNING comes last.
    pub fn of_change(&mut self, change: &Change) -> Vec<ast::Statement> {
        let oid = |slot: usize| types::oid_of(change.relation.table.definition.columns[slot].ty);
        let mut assign = |slot: usize, given: &Assignment| {
            if let Assignment::Operand(Operand::Parameter(index)) = given {
                self.hint(*index, oid(slot));
            }
            given.expression().cloned()
        };
        let mut edited = |edit: &Edit| {
            let computed = edit.sets.iter().filter_map(|(slot, given)| assign(*slot, given));
            change.select(computed.chain([Expr::value(ast::Value::Null)]).collect())
        };
        let mut queries = Vec::new();
        match &change.kind {
            ChangeKind::Modify { edit, .. } => queries.push(edited(edit)),
            ChangeKind::Insert { slots, source, conflict } => {
                queries.extend(conflict.as_ref().and_then(|conflict| conflict.edit.as_ref()).map(edited));
                match source {
                    Source::Values(rows) => {
                        let cells = rows.iter().flat_map(|row| slots.iter().zip(row));
                        let computed: Vec<_> = cells.filter_map(|(slot, given)| assign(*slot, given)).collect();
                        queries
                            .extend(computed.chunks(256).map(|some| change.query(parse::select(some.into(), |_| ()))));
                    }
                    Source::Query { query, .. } => {
                        for (slot, item) in
                            slots.iter().zip(query.body.as_select().iter().flat_map(|select| &select.projection))
                        {
                            if let ast::SelectItem::UnnamedExpr(expr) | ast::SelectItem::ExprWithAlias { expr, .. } =
                                item
                            {
                                self.expect(expr, Some(oid(*slot)));
                            }
                        }
                        queries.push(change.query(ast::Statement::Query(query.clone())));
                    }
                }
            }
        }
        if let Some(Returning::Query(query)) = &change.returning {
            queries.push(ast::Statement::clone(query));
        }
        queries
    }
}

impl Visitor for Inference {
    fn query(&mut self, query: &mut ast::Query) -> Result<()> {
        if let Some(ast::LimitClause::LimitOffset { limit, offset, .. }) = &query.limit_clause {
            limit
                .iter()
                .chain(offset.iter().map(|offset| &offset.value))
                .for_each(|count| self.expect(count, Some(types::INT8)));
        }
        query.fetch.iter().flat_map(|fetch| &fetch.quantity).for_each(|count| self.expect(count, Some(types::INT8)));
        Ok(())
    }

    fn select(&mut self, select: &mut ast::Select) -> Result<()> {
        select.selection.iter().chain(&select.having).for_each(|condition| self.expect(condition, Some(types::BOOL)));
        Ok(())
    }

    fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        match expr {
            Expr::Cast { expr, data_type, .. } => {
                let own = crate::types::column_type(data_type).ok().map(types::oid_of);
                self.expect(expr, types::named(&data_type.to_string().to_ascii_lowercase()).or(own));
            }
            Expr::AnyOp { right, .. } | Expr::AllOp { right, .. } => self.arrays.extend(parameter(right)),
            _ => {}
        }
        Ok(())
    }
}
