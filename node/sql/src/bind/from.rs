//! The items of FROM: tables, views, queries of a WITH, subqueries and functions.

use std::sync::Arc;

use windrow_catalog::Pinned;
use windrow_cluster::{Named, Table, no_such_table};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_functions::Code;
use windrow_syntax::ast::{self, ExprKind, SourceKind};
use windrow_syntax::syntax_error;
use windrow_syntax::{quote_name, quote_text};
use windrow_values::{Field, Type, state, unsupported};

use super::expr::implied_name;
use super::rows::RowField;
use super::scope::{Clause, Column, Relation, WithTable};
use super::{Binder, Bound};
use crate::expr::{Expr, Op};
use crate::plan::{JoinKind, Node, Plan, Scan};
use crate::system;

impl Binder<'_> {
    /// Adds the sources to this level, and joins them to `first`.
    pub(super) fn from(&mut self, sources: &[ast::Source], first: Option<Plan>) -> Result<Plan> {
        let mut plan = first;
        for source in sources {
            let next = self.within(Clause::From, |binder| binder.source(source))?;
            plan = Some(match plan {
                Some(left) => left.join(JoinKind::Inner, next, Vec::new()),
                None => next,
            });
        }
        Ok(plan.unwrap_or_else(Plan::unit))
    }

    /// Binds something to which the first `count` relations of this level are out of sight.
    pub(super) fn hiding<T>(&mut self, count: usize, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let were_hidden: Vec<_> =
            self.level().relations[..count].iter_mut().map(|it| std::mem::replace(&mut it.is_hidden, true)).collect();
        let bound = bind(self);
        self.level()
            .relations
            .iter_mut()
            .zip(were_hidden)
            .for_each(|(relation, was_hidden)| relation.is_hidden = was_hidden);
        bound
    }

    pub(super) fn source(&mut self, source: &ast::Source) -> Result<Plan> {
        self.count_relation()?;
        let (plan, relation) = match &source.kind {
            SourceKind::Join(join) => return self.join(join, source),
            SourceKind::Table(name) => self.named(name).map_err(|error| self.located(error, source.start))?,
            SourceKind::Subquery { query, is_lateral } => {
                let hidden = if *is_lateral { 0 } else { self.level().relations.len() };
                let Bound { plan, columns } = self.hiding(hidden, |binder| binder.query(query))?;
                (plan, Relation { columns, is_anonymous: source.alias.is_none(), ..Relation::default() })
            }
            SourceKind::Functions { calls, has_ordinality } => self.functions(calls, *has_ordinality, source)?,
        };
        self.add_source(plan, relation, source)
    }

    /// Gives each column an id of its own. Two with the same values are still two, to a grouping set or to a view.
    fn separate(&mut self, plan: Plan, columns: &mut [Column]) -> Plan {
        let mut seen = crate::expr::Ids::new();
        let mut copies = Vec::new();
        for column in columns.iter_mut().filter(|column| !seen.insert(column.id)) {
            let original = self.types.column(column.id);
            column.id = copies.push_mut((self.types.add(original.ty.clone()), original)).0;
        }
        plan.map(copies)
    }

    /// Gives a relation its alias and its witness, and adds it to this level.
    fn add_source(&mut self, mut plan: Plan, mut relation: Relation, source: &ast::Source) -> Result<Plan> {
        self.alias(&mut relation, source)?;
        plan = self.separate(plan, &mut relation.columns);
        if self.level().locks_rows {
            relation.lockable = Some(super::locks::Lockable::of(&plan));
        }
        if relation.witness.is_none() {
            let witness = self.types.add(Type::Bool);
            plan = plan.map(vec![(witness, Expr::constant(true, Type::Bool))]);
            relation.witness = Some(witness);
        }
        self.add_relation(relation).map(|()| plan)
    }

    pub(super) fn alias(&mut self, relation: &mut Relation, source: &ast::Source) -> Result<()> {
        if source.alias.is_some() {
            relation.name.clone_from(&source.alias);
            relation.schema = None;
        }
        if source.columns.len() > relation.columns.len() {
            let counts = format!(
                "the table has {} columns available but {} columns specified",
                relation.columns.len(),
                source.columns.len()
            );
            return Err(SqlState::INVALID_REFERENCE.error(counts));
        }
        for (column, (name, _)) in relation.columns.iter_mut().zip(&source.columns) {
            column.name.clone_from(name);
            self.aliased.insert(column.id);
        }
        Ok(())
    }

    fn named(&mut self, name: &ast::Name) -> Result<(Plan, Relation)> {
        let with =
            self.visible_levels().flat_map(|level| level.with.iter().rev()).find(|with| *name == [with.name.as_str()]);
        if let Some(with) = with.cloned() {
            return self.stored_rows(with);
        }
        let bare = name.last().cloned();
        if let Some((schema, found)) = system::find(name, &self.request.names.path) {
            let Bound { plan, columns } = match found {
                system::Relation::View(sql) => self.view(sql, Vec::new())?,
                system::Relation::Table(table) => {
                    let columns: Vec<_> =
                        system::layout(table).iter().map(|it| self.new_column(it.name, it.ty.clone())).collect();
                    let places = columns.iter().map(|column| column.id).zip(0..).collect();
                    Bound { plan: Plan::new(Node::System { table, columns: places }, Vec::new()), columns }
                }
            };
            let as_field = |it: &Column| RowField { name: it.name.clone(), id: it.id };
            return Ok((
                plan,
                Relation {
                    name: bare,
                    schema: Some(schema.into()),
                    row_fields: Some(columns.iter().map(as_field).collect()),
                    columns,
                    is_system: true,
                    ..Relation::default()
                },
            ));
        }
        let pinned = self.pinned.as_ref().map(|all| {
            all.iter().find(|it| it.written == *name && self.request.names.tables.type_by_id(it.id).is_none())
        });
        let rows_follow = pinned.flatten().is_some_and(|it| it.rows_follow);
        let (named, shown) = match pinned {
            None => self.request.names.find(name).map(|named| (named.clone(), visible_columns(&named)))?,
            Some(pinned) => {
                let found =
                    pinned.and_then(|it| Some((self.request.names.tables.by_origin(it.id)?, it.columns.clone())));
                found.ok_or_else(|| no_such_table(&name.join(".")))?
            }
        };
        let id = named.origin();
        let present = if rows_follow { visible_columns(&named) } else { shown.clone() };
        let (plan, relation, ids): (_, _, Vec<_>) = match named {
            Named::View(_, view) => {
                let own_clock = self.request.clock;
                self.request.clock.zone =
                    view.zone.as_deref().map_or(Ok(own_clock.zone), windrow_values::Zone::parse)?;
                let bound = self.view(&view.sql, view.reads.clone());
                self.request.clock = own_clock;
                let Bound { plan, columns: all } = bound?;
                let columns =
                    shown.iter().map(|(place, name)| Column { name: name.clone(), ..all[*place].clone() }).collect();
                let relation = Relation { schema: Some(view.schema.clone()), columns, ..Relation::default() };
                (plan, relation, all.iter().map(|column| column.id).collect())
            }
            Named::Sequence(own) => {
                let name = quote_text(&format!("{}.{}", quote_name(&own.schema), quote_name(&own.name)));
                let sql = format!(
                    "SELECT windrow_sequence_value({name}) AS last_value, 0::int8 AS log_cnt,
                     pg_sequence_last_value({name}) IS NOT NULL AS is_called"
                );
                let Bound { plan, columns } = self.view(&sql, Vec::new())?;
                let ids = columns.iter().map(|column| column.id).collect();
                (plan, Relation { schema: Some(own.schema.clone()), columns, ..Relation::default() }, ids)
            }
            other => {
                let (plan, relation) = self.scan(other.into_table(&name.join("."))?, &shown);
                let ids = relation.table.iter().flat_map(|(_, ids)| ids.iter().copied()).collect();
                (plan, relation, ids)
            }
        };
        let as_field = |(slot, name): (usize, String)| RowField { name, id: ids[slot] };
        let row_fields = Some(present.into_iter().map(as_field).collect());
        if self.pinned.is_none() {
            self.reads.push((
                Pinned { written: name.clone(), id, columns: shown, rows_follow: false },
                relation.columns.iter().map(|column| column.id).collect(),
            ));
        }
        Ok((plan, Relation { name: bare, row_fields, ..relation }))
    }

    fn stored_rows(&mut self, WithTable { name, store, columns }: WithTable) -> Result<(Plan, Relation)> {
        let Some(columns) = columns else {
            return Err(match store.0 {
                usize::MAX => state::INVALID_RECURSION.error(format_args!(
                    "recursive query {} does not have the form non-recursive-term UNION [ALL] recursive-term",
                    quoted(&name)
                )),
                _ => unsupported(format_args!("reading WITH query {}, which has no RETURNING,", quoted(&name))),
            });
        };
        *self.uses.entry(store).or_default() += 1;
        let columns: Vec<_> = columns.into_iter().map(|(name, ty)| self.new_column(&name, ty)).collect();
        let node = Node::Stored { store, columns: columns.iter().map(|column| column.id).zip(0..).collect() };
        Ok((Plan::new(node, Vec::new()), Relation { name: Some(name), columns, ..Relation::default() }))
    }

    /// The relation of a table's `shown` slots, under those names. Every slot has an id.
    pub(super) fn table_relation(&mut self, table: &Arc<Table>, shown: &[(usize, String)]) -> Relation {
        let definition = &table.definition;
        let ids: Vec<_> = definition.columns.iter().map(|column| self.types.add(column.sql_type())).collect();
        let column = |(slot, name): &(usize, String)| Column {
            name: name.clone(),
            id: ids[*slot],
            domain: definition.columns[*slot].domain.as_ref().map(|it| it.oid),
        };
        Relation {
            name: Some(definition.name.clone()),
            schema: Some(definition.schema.clone()),
            columns: shown.iter().map(column).collect(),
            witness: Some(ids[definition.key[0]]),
            table: Some((table.clone(), ids)),
            ..Relation::default()
        }
    }

    pub(super) fn scan(&mut self, table: Arc<Table>, shown: &[(usize, String)]) -> (Plan, Relation) {
        let relation = self.table_relation(&table, shown);
        let ids = relation.table.iter().flat_map(|(_, ids)| ids.iter().copied());
        let mut columns = Vec::new();
        // A column of a `reg` type stores OIDs, and gets their names as it is read.
        let mut names = Vec::new();
        for (slot, id) in ids.enumerate() {
            let ty = self.types.0[id.0].clone();
            let stored = if matches!(ty, Type::Reg(_)) { self.types.add(Type::Oid) } else { id };
            names.extend((stored != id).then(|| {
                (id, Expr::new(Op::Cast(crate::expr::CastMode::Implicit), vec![self.types.column(stored)], ty))
            }));
            columns.push((stored, slot));
        }
        let scan = Scan {
            table,
            columns,
            filters: Vec::new(),
            order: Vec::new(),
            top: Vec::new(),
            access: Default::default(),
        };
        (Plan::new(Node::Scan(scan.into()), Vec::new()).map(names), relation)
    }

    fn view(&mut self, sql: &str, reads: Vec<Pinned>) -> Result<Bound> {
        let ast::Statement::Query(query) = windrow_syntax::parse(sql)?.statement else {
            return Err(windrow_common::error::internal());
        };
        let outer_sql = std::mem::replace(&mut self.sql, sql.into());
        let outer_reads = self.pinned.replace(reads);
        let outer_level = std::mem::replace(&mut self.first_level, self.levels.len());
        let bound = self.query(&query);
        self.sql = outer_sql;
        self.pinned = outer_reads;
        self.first_level = outer_level;
        let Bound { plan, mut columns } = bound?;
        Ok(Bound { plan: self.separate(plan, &mut columns), columns })
    }

    fn functions(
        &mut self,
        written: &[ast::Expr],
        has_ordinality: bool,
        source: &ast::Source,
    ) -> Result<(Plan, Relation)> {
        let mut calls = Vec::new();
        for expr in written {
            match &expr.kind {
                // Several arrays are unnested side by side.
                ExprKind::Call(call) if call.arguments.len() > 1 && Self::function_name(call) == "unnest" => {
                    for array in &call.arguments {
                        calls.push((
                            "unnest".into(),
                            self.expr(array).and_then(|array| self.function("unnest", vec![array]))?,
                        ));
                    }
                }
                ExprKind::Call(call)
                    if windrow_functions::named(&Self::function_name(call))
                        .iter()
                        .any(|it| matches!(it.code, Code::Set(_))) =>
                {
                    let bound = self
                        .plain_call(&Self::function_name(call), call)
                        .map_err(|error| self.located(error, expr.span.start))?;
                    calls.push((call.name.last().cloned().unwrap_or_default(), bound));
                }
                _ => calls.push((implied_name(expr).unwrap_or_default().0, self.value(expr)?)),
            }
        }
        self.define_columns(&mut calls, source)?;
        let is_scalar = !has_ordinality && matches!(&calls[..], [(_, only)] if !matches!(only.ty, Type::Record(_)));
        let name = calls.first().map(|(name, _)| name.clone());
        let alias = source.alias.as_ref().filter(|_| calls.len() == 1);
        let mut columns = Vec::new();
        let mut fields = Vec::new();
        let mut expanded = Vec::new();
        for (name, call) in calls {
            let own = if let Op::Call(function) = &call.op { function.column_name() } else { None };
            let column = self.new_column(own.or(alias.map(String::as_str)).unwrap_or(&name), call.ty.clone());
            if matches!(call.ty, Type::Record(_)) {
                self.depend_on_fields(&call.ty);
                for (name, value) in self.fields(&self.types.column(column.id))? {
                    fields.push((columns.push_mut(self.new_column(&name, value.ty.clone())).id, value));
                }
            } else {
                columns.push(column.clone());
            }
            expanded.push((column.id, call));
        }
        let ordinality = has_ordinality.then(|| columns.push_mut(self.new_column("ordinality", Type::Int8)).id);
        let plan = Plan::unit().then(Node::Expand { calls: expanded, ordinality }).map(fields);
        Ok((plan, Relation { name, columns, is_scalar, ..Relation::default() }))
    }

    /// Gives a function that returns any record the columns that its alias defines.
    fn define_columns(&mut self, calls: &mut [(String, Expr)], source: &ast::Source) -> Result<()> {
        let is_open = |call: &Expr| matches!(&call.ty, Type::Record(fields) if fields.is_empty());
        let mut fields = Vec::new();
        for (name, ty) in source.columns.iter().filter_map(|(name, ty)| Some((name, ty.as_ref()?))) {
            fields.push(Field { name: name.clone(), ty: self.declared_type(ty)?.ty });
        }
        match calls {
            [(_, call)] if is_open(call) && !fields.is_empty() => call.ty = Type::Record(fields.into()),
            _ if !fields.is_empty() => {
                return Err(syntax_error(
                    "a column definition list is only allowed for functions returning \"record\"",
                ));
            }
            _ if calls.iter().any(|(_, call)| is_open(call)) => {
                return Err(syntax_error("a column definition list is required for functions returning \"record\""));
            }
            _ => {}
        }
        Ok(())
    }
}

/// Each column's slot and name.
pub fn visible_columns(named: &Named) -> Vec<(usize, String)> {
    let columns = match named {
        Named::Table(table) => &table.definition.columns[..],
        Named::View(_, view) => &view.columns[..],
        Named::Index(..) => &[],
        Named::Sequence(_) => return (0..).zip(["last_value", "log_cnt", "is_called"].map(String::from)).collect(),
    };
    columns
        .iter()
        .enumerate()
        .filter(|(_, column)| !column.is_hidden())
        .map(|(slot, column)| (slot, column.name.clone()))
        .collect()
}
