//! FOR UPDATE and its kin.

use std::sync::Arc;

use windrow_cluster::Table;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_shard::locks::LockMode;
use windrow_syntax::ast::{self, LockStrength};
use windrow_values::Type;

use super::Binder;
use crate::expr::{Expr, Id};
use crate::plan::{JoinKind, Node, Plan, RowLocking};

/// The stored rows that a relation's rows come from.
#[derive(Clone, Default)]
pub struct Lockable {
    /// Each table, with the columns of its key.
    tables: Vec<(Arc<Table>, Vec<Id>)>,
    /// Some of its rows are made of several stored ones, as in a group, and so cannot be locked.
    has_merged_rows: bool,
}

impl Lockable {
    pub fn of(plan: &Plan) -> Self {
        let mut lockable = Self::default();
        lockable.add(plan);
        lockable
    }

    fn add(&mut self, plan: &Plan) {
        let inputs = match &plan.node {
            Node::Scan(scan) => {
                let key = scan.table.definition.key.iter().map(|slot| scan.columns[*slot].0);
                return self.tables.push((scan.table.clone(), key.collect()));
            }
            Node::Aggregate(_)
            | Node::Union { .. }
            | Node::Recursive { .. }
            | Node::Window { .. }
            | Node::First { .. } => {
                self.has_merged_rows = true;
                return;
            }
            Node::Join { kind: JoinKind::Semi | JoinKind::Anti, .. } => &plan.inputs[..1],
            Node::With { .. } => &plan.inputs[1..],
            _ => &plan.inputs[..],
        };
        inputs.iter().for_each(|input| self.add(input));
    }
}

fn mode_of(strength: LockStrength) -> LockMode {
    match strength {
        LockStrength::KeyShare => LockMode::ForKeyShare,
        LockStrength::Share => LockMode::ForShare,
        LockStrength::NoKeyUpdate => LockMode::ForNoKeyUpdate,
        LockStrength::Update => LockMode::ForUpdate,
    }
}

impl Binder<'_> {
    /// The locks that the query of this level asks for. Call it once its select list has been bound.
    pub(super) fn row_locks(&mut self, query: &ast::Query) -> Result<Vec<RowLocking>> {
        if query.locks.is_empty() {
            return Ok(Vec::new());
        }
        let relations = self.level().relations.clone();
        let mut named = query.locks.iter().flat_map(|clause| &clause.tables);
        if let Some(name) = named.find(|name| relations.iter().all(|it| it.name.as_ref() != Some(name))) {
            return Err(
                SqlState::UNDEFINED_TABLE.error(format_args!("FOR UPDATE names {}, no table in FROM", quoted(name)))
            );
        }
        if !self.level().locks_rows {
            self.has_idle_lock = true;
            return Ok(Vec::new());
        }
        let mut locks = Vec::new();
        for relation in &relations {
            let is_named =
                |clause: &ast::LockClause| relation.name.as_ref().is_some_and(|own| clause.tables.contains(own));
            let clauses = || query.locks.iter().filter(|clause| clause.tables.is_empty() || is_named(clause));
            let strongest = clauses().map(|it| it.strength).max().zip(clauses().map(|it| it.waiting).max());
            let Some(((strength, waiting), lockable)) = strongest.zip(relation.lockable.as_ref()) else { continue };
            self.has_idle_lock |= lockable.has_merged_rows || lockable.tables.is_empty() && clauses().any(is_named);
            locks.extend(lockable.tables.iter().map(|(table, key)| RowLocking {
                table: table.clone(),
                key: key.iter().map(|id| self.types.column(*id)).collect(),
                mode: mode_of(strength),
                waiting,
            }));
        }
        Ok(locks)
    }

    /// Puts the locks on top of `plan`. `top` has the limit and the offset that will follow, if there are any.
    pub(super) fn lock(&mut self, plan: Plan, tables: Vec<RowLocking>, top: Vec<Expr>) -> Plan {
        if tables.is_empty() {
            return plan;
        }
        let is_argument = |id: &Id| self.arguments.iter().any(|argument| argument.id == *id);
        let is_fixed =
            |count: &Expr| !count.is_volatile() && !count.has_subquery() && count.columns().iter().all(is_argument);
        if top.is_empty() || !top.iter().all(is_fixed) {
            return plan.then(Node::Lock { tables, top: Vec::new(), window: None });
        }
        let window = self.types.add(Type::Int8);
        let limit = Node::Limit { limit: self.types.column(window), offset: Expr::null(Type::Int8), ties: Vec::new() };
        plan.then(limit).then(Node::Lock { tables, top, window: Some(window) })
    }
}
