//! All that the planner can name: our tables and views, and the functions that give PostgreSQL's answers.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::catalog::TableFunctionArgs;
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, ScalarValue, TableReference};
use datafusion::datasource::{MemTable, ViewTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::execution::context::SQLOptions;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, LogicalPlanBuilder, ScalarUDF, TableSource, WindowUDF, cast,
    ident, lit,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::planner::SqlToRel;
use sqlparser::ast;
use windrow_catalog::{Pinned, View};
use windrow_cluster::{Named, Table, no_such_table};
use windrow_formats::arrow;
use windrow_shard::scan::Morsel;
use windrow_sql::depth::{RELATIONS_MAX, too_complex};
use windrow_sql::parse;
use windrow_sql::reserved::{HELD_TABLES, ORDINAL, TARGET_TABLE};

use crate::calls::{OURS, THEIRS};
use crate::errors::{external, refuse};
use crate::operators::Rules;
use crate::provider::Provider;
use crate::{Scope, grouping, intervals, overlay, rewrite, unnest};

/// Rounds of planning in which set operations that depend on each other may agree on their types.
const ROUNDS_MAX: usize = 6;
/// Held rows in one batch.
const BATCH_ROWS: usize = 4096;

pub struct Context<'a> {
    state: &'a SessionState,
    scope: &'a Scope,
    pub rules: Arc<Rules>,
    planners: Vec<Arc<dyn ExprPlanner>>,
    joiner: Arc<dyn RelationPlanner>,
    /// While a view's query is planned, what its names mean.
    pinned: Option<&'a [Pinned]>,
    /// What the query has named.
    pub reads: RefCell<Vec<(Vec<String>, Named)>>,
    /// The tables that it reads through views.
    through_views: Rc<Cell<usize>>,
}

fn source(plan: LogicalPlanBuilder) -> Result<Arc<dyn TableSource>> {
    Ok(provider_as_source(Arc::new(ViewTable::new(plan.build()?, None))))
}

impl<'a> Context<'a> {
    pub fn new(state: &'a SessionState, scope: &'a Scope) -> Self {
        let rules = Arc::new(Rules { zone: scope.clock.zone, ..Rules::default() });
        let planners = std::iter::once(rules.clone() as _).chain(state.expr_planners().iter().cloned()).collect();
        Self {
            state,
            scope,
            joiner: rules.clone(),
            rules,
            planners,
            pinned: None,
            reads: RefCell::default(),
            through_views: Rc::default(),
        }
    }

    pub fn plan(&self, mut query: ast::Statement) -> Result<LogicalPlan> {
        rewrite::rewrite(&mut query, self.scope).map_err(external)?;
        let before = self.through_views.get();
        for _ in 0..ROUNDS_MAX {
            self.through_views.set(before);
            let plan = SqlToRel::new(self).sql_statement_to_plan(query.clone());
            let is_ungrouped =
                plan.as_ref().is_err_and(|error| error.message().contains("must appear in the GROUP BY"));
            let is_widened = is_ungrouped && grouping::widen(&mut query, &|parts| self.look_up(parts).ok());
            if !self.rules.settle_meetings()? && !is_widened {
                // SELECT … INTO, and a write inside WITH, are queries to the parser.
                let read_only =
                    SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
                let plan = plan?;
                read_only.verify_plan(&plan).map_err(|_| refuse("a query that writes"))?;
                return unnest::unnest(self.rules.finish(plan)?);
            }
        }
        Err(refuse("a set operation whose types keep growing (cast its columns)"))
    }

    /// What a name means here, with the slots and names of its columns.
    fn look_up(&self, parts: &[String]) -> windrow_codec::Result<(Named, Vec<(usize, String)>)> {
        let Some(pinned) = self.pinned else {
            return self
                .scope
                .names
                .find(parts)
                .map(|named| (named.clone(), columns_of(&named, self.scope.shows_hidden)));
        };
        let pinned = pinned.iter().find(|pinned| pinned.written == parts);
        let found = pinned.and_then(|it| Some((self.scope.names.tables.by_origin(it.id)?, it.columns.clone())));
        found.ok_or_else(|| no_such_table(&parts.join(".")))
    }

    /// The table's `shown` slots, under those names.
    fn table(&self, table: Arc<Table>, shown: Vec<(usize, String)>) -> Result<Arc<dyn TableSource>> {
        table.check_readable(self.scope.snapshot).map_err(external)?;
        let (definition, draft) = (table.definition.clone(), self.scope.drafts.get(&table.id));
        let mut slots: Vec<_> = shown.iter().map(|(slot, _)| *slot).collect();
        if draft.is_none() && shown.iter().all(|(slot, name)| definition.columns[*slot].name == *name) {
            return Ok(provider_as_source(Arc::new(Provider::new(table, self.scope.snapshot, &slots)?)));
        }
        slots.extend(definition.key.iter().filter(|key| shown.iter().all(|(slot, _)| slot != *key)));
        let stored = Provider::new(table, self.scope.snapshot, &slots)?;
        let rows = match draft {
            Some(draft) => overlay::overlay(stored, draft)?,
            None => LogicalPlanBuilder::scan(definition.name.as_str(), provider_as_source(Arc::new(stored)), None)?,
        };
        source(rows.project(shown.into_iter().map(|(slot, name)| ident(&definition.columns[slot].name).alias(name)))?)
    }

    fn view(&self, view: &View, shown: Vec<(usize, String)>) -> Result<Arc<dyn TableSource>> {
        self.through_views.set(self.through_views.get() + view.size.max(1));
        if self.through_views.get() > RELATIONS_MAX {
            return Err(external(too_complex(format_args!("its views read more than {RELATIONS_MAX} tables"))));
        }
        let scope = Scope { shows_hidden: false, ..self.scope.clone() };
        let inner = Context {
            pinned: Some(&view.reads),
            through_views: self.through_views.clone(),
            ..Context::new(self.state, &scope)
        };
        let plan = inner.plan(parse::parse(&view.sql).map_err(external)?)?;
        let columns = plan.schema().columns();
        source(
            LogicalPlanBuilder::new(plan)
                .project(shown.into_iter().map(|(place, name)| Expr::Column(columns[place].clone()).alias(name)))?,
        )
    }

    fn held(&self, table: &Table, records: &[bytes::Bytes]) -> Result<Arc<dyn TableSource>> {
        let (table, mut batches) = (&table.definition, Vec::new());
        let fields = table.columns.iter().map(|column| arrow::field(&column.name, column.ty, true));
        let schema =
            Arc::new(Schema::new(fields.chain([Field::new(ORDINAL, DataType::Int64, false)]).collect::<Vec<_>>()));
        let columns = (0..table.columns.len())
            .map(|slot| table.scanned(slot))
            .collect::<Result<Vec<_>, _>>()
            .map_err(external)?;
        for (first, records) in (0i64..).step_by(BATCH_ROWS).zip(records.chunks(BATCH_ROWS)) {
            let mut arrays = Morsel::of_records(records.into())
                .read(&columns, &[])
                .map_err(|error| external(table.explain(error)))?;
            arrays.push(Arc::new(Int64Array::from_iter_values((first..).take(records.len()))));
            batches.push(RecordBatch::try_new(schema.clone(), arrays)?);
        }
        Ok(provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?)))
    }
}

/// Each column's slot and name.
pub fn columns_of(named: &Named, with_hidden: bool) -> Vec<(usize, String)> {
    let columns = match named {
        Named::Table(table) => &table.definition.columns[..],
        Named::View(_, view) => &view.columns[..],
        Named::Index(..) => &[],
    };
    let shown = columns.iter().enumerate().filter(|(_, column)| with_hidden || !column.is_hidden());
    shown.map(|(slot, column)| (slot, column.name.clone())).collect()
}

fn is_theirs(name: &str) -> bool {
    THEIRS.split(' ').any(|known| known == name) || name == intervals::INTERVAL
}

impl ContextProvider for Context<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let (parts, held) =
            (name.to_vec(), HELD_TABLES.iter().zip(&self.scope.held).find(|(held, _)| **held == name.table()));
        let (named, shown) = match (&self.scope.target, held, self.pinned) {
            (Some(target), Some((_, records)), None) => return self.held(target, records),
            (Some(target), _, None) if name.table() == TARGET_TABLE => {
                return self.table(target.clone(), columns_of(&Named::Table(target.clone()), true));
            }
            (.., None) if windrow_sql::system::is_table(&parts) => {
                return Err(refuse("the catalog's tables together with others, or in a write,"));
            }
            _ => {
                let found = self.look_up(&parts).map_err(external)?;
                self.reads.borrow_mut().push((parts, found.0.clone()));
                found
            }
        };
        match named {
            Named::View(_, view) => self.view(&view, shown),
            other => self.table(other.into_table(name.table()).map_err(external)?, shown),
        }
    }

    fn get_table_function_source(&self, name: &str, arguments: Vec<Expr>) -> Result<Arc<dyn TableSource>> {
        let function = self.state.table_functions().get(name).filter(|_| name == "generate_series");
        let function = function.ok_or_else(|| refuse(format_args!("function {name} in FROM")))?;
        let (simplifier, mut values) = (ExprSimplifier::new(SimplifyContext::default()), Vec::new());
        for argument in arguments {
            self.rules.hint(&argument, Some(windrow_formats::postgres::types::INT4));
            values.push(match simplifier.simplify(argument)? {
                Expr::Literal(ScalarValue::Utf8(Some(text)), _) => {
                    text.trim().parse::<i32>().map_or(text.as_str().into(), ScalarValue::from)
                }
                Expr::Literal(value, _) => value,
                Expr::Placeholder(_) => ScalarValue::Int32(None),
                _ => return Err(refuse("generate_series of anything but constants")),
            });
        }
        let has = |test: fn(&DataType) -> bool| values.iter().any(|value| test(&value.data_type()));
        let to = match values.first().map(ScalarValue::data_type) {
            Some(ty @ DataType::Timestamp(_, None)) => ty,
            Some(DataType::Date32 | DataType::Timestamp(..)) if self.rules.zone == Default::default() => {
                arrow::arrow_type(windrow_codec::Type::TimestampTz)
            }
            _ if has(|ty| !ty.is_integer() && !ty.is_null()) => {
                return Err(refuse("generate_series of these types, or of zoned times outside UTC,"));
            }
            _ => {
                if has(|ty| *ty == DataType::Int64) {
                    DataType::Int64
                } else {
                    DataType::Int32
                }
            }
        };
        let taken = |(place, value): (usize, &ScalarValue)| match place {
            _ if to.is_integer() => value.cast_to(&DataType::Int64).map(lit),
            0 | 1 => value.cast_to(&DataType::Timestamp(TimeUnit::Nanosecond, None)).map(lit),
            _ => value.cast_to(&DataType::Interval(datafusion::arrow::datatypes::IntervalUnit::MonthDayNano)).map(lit),
        };
        let arguments = match values.iter().any(ScalarValue::is_null) {
            true => vec![lit(1i64), lit(0i64)],
            false => values.iter().enumerate().map(taken).collect::<Result<Vec<_>>>()?,
        };
        let series = function.create_table_provider_with_args(TableFunctionArgs::new(&arguments, self.state))?;
        source(
            LogicalPlanBuilder::scan(name, provider_as_source(series), None)?
                .project([cast(ident("value"), to).alias("value")])?,
        )
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &self.planners
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        std::slice::from_ref(&self.joiner)
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        match OURS
            .iter()
            .chain(&super::documents::FUNCTIONS)
            .chain(&[windrow_sql::reserved::UNSIGNED])
            .find(|ours| **ours == name)
        {
            Some(ours) => Some(super::cast::own(ours).into()),
            None => self.state.scalar_functions().get(name).filter(|_| is_theirs(name)).cloned(),
        }
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.state.aggregate_functions().get(name).filter(|_| is_theirs(name)).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        THEIRS.split(' ').map(String::from).collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn udaf_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().collect()
    }
}
