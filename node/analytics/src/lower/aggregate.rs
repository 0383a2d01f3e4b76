//! Grouping as DataFusion's. Its own counts, sums and extremes are used for the types that they get right.

use datafusion::common::Result;
use datafusion::functions_aggregate::{count::count_udaf, min_max::max_udaf, min_max::min_udaf, sum::sum_udaf};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{self as df, LogicalPlanBuilder, lit};
use windrow_functions::FunctionRef;
use windrow_sql::expr::{Expr, Id, Op};
use windrow_sql::plan::{Aggregate, AggregateCall};
use windrow_values::{Digits, Type};

use super::Lowering;
use super::expr::{compares_natively, name};
use crate::udf::{self, Kernel};

/// Digits of a NUMERIC that can be added up ten billion times in 128 bits.
const SUMMAND_DIGITS_MAX: u8 = 28;

/// The calls that DataFusion makes, each with the id of its result.
#[derive(Default)]
struct Calls {
    made: Vec<df::Expr>,
    known: Vec<(&'static str, AggregateCall, Expr)>,
}

fn entry(name: &str, first: &Type) -> Option<FunctionRef> {
    windrow_functions::resolve::resolve(
        windrow_functions::named(name).iter(),
        &[first.clone(), first.clone()][..1 + usize::from(name == "/")],
        &[],
    )
    .ok()
    .map(|it| it.function)
}

impl Lowering<'_> {
    /// Has DataFusion make a call for the rows of `call`, and gives the column of its result.
    fn make(
        &mut self,
        calls: &mut Calls,
        kind: &'static str,
        call: &AggregateCall,
        ty: Type,
        make: impl FnOnce(&mut Self) -> Result<(std::sync::Arc<df::AggregateUDF>, Vec<df::Expr>)>,
    ) -> Result<Expr> {
        let is_same = |earlier: &AggregateCall| {
            earlier.args == call.args && earlier.filter == call.filter && earlier.is_distinct == call.is_distinct
        };
        if let Some((.., result)) = calls
            .known
            .iter()
            .find(|(own, earlier, _)| *own == kind && is_same(earlier) && !call.exprs().any(Expr::is_volatile))
        {
            return Ok(result.clone());
        }
        let (function, mut arguments) = make(self)?;
        // DataFusion evaluates the arguments of rows that the filter leaves out, too.
        let filter = call.filter.as_ref().map(|filter| self.expr(filter)).transpose()?;
        if let Some(filter) = &filter {
            arguments = arguments
                .into_iter()
                .map(|it| if matches!(it, df::Expr::Column(_)) { Ok(it) } else { df::when(filter.clone(), it).end() })
                .collect::<Result<_>>()?;
        }
        let id = self.types.add(ty);
        calls.made.push(
            df::Expr::AggregateFunction(AggregateFunction::new_udf(
                function,
                arguments,
                call.is_distinct,
                filter.map(Box::new),
                Vec::new(),
                None,
            ))
            .alias(name(id)),
        );
        Ok(calls.known.push_mut((kind, call.clone(), self.types.column(id))).2.clone())
    }

    fn count(&mut self, calls: &mut Calls, call: &AggregateCall) -> Result<Expr> {
        self.make(calls, "count", call, Type::Int8, |lowering| {
            let value = |arg: &Expr| if call.is_distinct { lowering.key(arg, 0) } else { lowering.expr(arg) };
            let arguments = call.args.iter().map(value).collect::<Result<Vec<_>>>()?;
            Ok((count_udaf(), if arguments.is_empty() { vec![lit(1i64)] } else { arguments }))
        })
    }

    /// The exact sum of integers or of NUMERICs of a fixed scale; `None` for another type.
    fn exact_sum(&mut self, calls: &mut Calls, call: &AggregateCall) -> Result<Option<Expr>> {
        let value = &call.args[0];
        let (precision, scale) = match &value.ty {
            Type::Int2 | Type::Int4 => {
                return self
                    .make(calls, "sum", call, Type::Int8, |it| {
                        Ok((sum_udaf(), vec![it.as_type(value, &Type::Int8, 0)?]))
                    })
                    .map(Some);
            }
            Type::Int8 => (19, 0),
            Type::Numeric(digits) if let Some(fixed) = digits.fixed() => fixed,
            _ => return Ok(None),
        };
        let summand = Type::Numeric(Digits::Fixed { precision, scale });
        let total = Type::Numeric(Digits::Fixed { precision: (precision + 10).min(38), scale });
        let sum = |lowering: &mut Self| {
            let value = lowering.as_type(value, &summand, 0)?;
            Ok((
                sum_udaf(),
                vec![if precision > SUMMAND_DIGITS_MAX {
                    lowering.kernel("summand", Kernel::Summand, &summand, vec![value])
                } else {
                    value
                }],
            ))
        };
        self.make(calls, "sum", call, total, sum).map(Some)
    }

    /// The result of `call`, as an expression of DataFusion's results.
    fn call(&mut self, calls: &mut Calls, call: &AggregateCall) -> Result<Expr> {
        let name = call.function.name;
        match (name, &call.args[..]) {
            ("count", _) => return self.count(calls, call),
            ("sum", _) if let Some(sum) = self.exact_sum(calls, call)? => return Ok(sum),
            ("avg", _) if let Some((sum, divide)) = self.exact_sum(calls, call)?.zip(entry("/", &Type::NUMERIC)) => {
                // The sum is NULL if the count is 0.
                return Ok(Expr::new(Op::Call(divide), vec![sum, self.count(calls, call)?], call.ty.clone()));
            }
            ("min" | "max", [value]) if compares_natively(&value.ty) && value.ty != Type::Uuid => {
                let function = if name == "min" { min_udaf() } else { max_udaf() };
                return self
                    .make(calls, name, call, value.ty.clone(), |lowering| Ok((function, vec![lowering.expr(value)?])));
            }
            _ => {}
        }
        self.make(calls, name, call, call.ty.clone(), |lowering| {
            let types = call.args.iter().map(|arg| arg.ty.clone()).collect();
            let function = udf::Aggregate {
                function: call.function,
                arguments: types,
                result: call.ty.clone(),
                clock: lowering.scope.clock,
                name: format!("{name}_{}", lowering.functions.aggregates.len() + 1),
            };
            lowering.functions.aggregates.push(function.clone());
            Ok((function.into_udaf(), call.args.iter().map(|arg| lowering.expr(arg)).collect::<Result<_>>()?))
        })
    }

    pub(super) fn aggregate(
        &mut self,
        input: LogicalPlanBuilder,
        aggregate: &Aggregate,
        wanted: &[Id],
    ) -> Result<LogicalPlanBuilder> {
        let mut calls = Calls::default();
        let mut keys = Vec::new();
        let mut results = Vec::new();
        for (id, key) in &aggregate.keys {
            let own = self.types.add(key.ty.clone());
            // Packed values are equal as bytes, unless equal ones can differ.
            let is_own_key = !key.ty.has_variants()
                && !matches!(key.ty.element().unwrap_or(&key.ty), Type::Record(_) | Type::Inet)
                || key.function_name() == "extract" && key.args[1].ty == Type::Date;
            let value = if is_own_key { self.expr(key)? } else { self.key(key, 0)? };
            // A constant key has no group if there are no rows, which DataFusion must not reason away.
            keys.push(
                if key.columns().is_empty() && is_own_key {
                    self.kernel("value", Kernel::Opaque, &key.ty, vec![value])
                } else {
                    value
                }
                .alias(name(own)),
            );
            let any = entry("_any", &key.ty).map(|function| AggregateCall {
                function,
                args: vec![key.clone()],
                is_distinct: false,
                order: Vec::new(),
                filter: None,
                ty: key.ty.clone(),
            });
            match any.filter(|_| !is_own_key && wanted.contains(id)) {
                Some(any) => results.push((*id, self.call(&mut calls, &any)?)),
                None => results.push((*id, self.types.column(own))),
            }
        }
        for (id, call) in &aggregate.calls {
            results.push((*id, self.call(&mut calls, call)?));
        }
        let mut items = Vec::new();
        for (id, result) in results.iter().filter(|(id, _)| wanted.contains(id)) {
            items.push(self.as_type(result, &self.types.0[id.0].clone(), 0)?.alias(name(*id)));
        }
        super::project(input.aggregate(keys, calls.made)?, items)
    }
}
