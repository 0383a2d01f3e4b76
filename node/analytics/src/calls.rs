//! Calls of functions and aggregates, given PostgreSQL's types and results once their arguments' types are known.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::metadata::FieldMetadata;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::functions::datetime::expr_fn::date_part;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, WindowFunctionDefinition, cast, lit};
use windrow_codec::text::parse_number;
use windrow_codec::{SqlState, Type, Value};
use windrow_formats::arrow;
use windrow_formats::postgres::Zone;
use windrow_formats::postgres::types::{self, INT4, INT8, Oid};
use windrow_sql::operand::cast_explicitly;
use windrow_sql::reserved::CAST;

use crate::cast::{SUMMAND_DIGITS, apply, summand, tagged};
use crate::errors::{external, refuse};
use crate::operators::{Rules, constant, exact_type, family, is_number, is_open, type_of};
use crate::{constants, documents, floats, intervals, windows};

/// DataFusion's functions that are PostgreSQL's too, or that are replaced here.
pub const THEIRS: &str = "abs acos ascii asin atan atan2 bit_length btrim cbrt ceil char_length character_length chr \
    coalesce concat concat_ws cos date_part date_trunc degrees exp floor greatest initcap least left length ln log log10 \
    lower lpad ltrim make_date nullif octet_length pi pow power radians random regexp_count regexp_like regexp_match \
    regexp_replace repeat replace reverse right round rpad rtrim sin split_part sqrt starts_with strpos substr substring \
    tan to_hex translate trim trunc upper uuid \
    array_agg avg bit_and bit_or bit_xor bool_and bool_or corr count covar_pop covar_samp grouping max median min \
    percentile_cont regr_intercept regr_slope stddev stddev_pop stddev_samp string_agg sum var_pop var_samp";
/// Its argument, on the session's clock if that is an instant.
pub const LOCAL: &str = "windrow_local";
/// Names that exist only to be replaced here.
pub const OURS: [&str; 11] =
    [CAST, LOCAL, "ceiling", "decode", "encode", "extract", "md5", "sign", "timezone", "to_char", "to_timestamp"];
/// Places after the point in a quotient, and in a float or text that is cast to a bare NUMERIC.
pub const QUOTIENT_SCALE: u8 = 16;

pub fn no_such(what: &str, types: &[Option<Type>]) -> datafusion::common::DataFusionError {
    let types = windrow_sql::parse::listed(types.iter().map(|ty| ty.map_or("unknown".into(), |ty| ty.to_string())));
    external(SqlState::UNDEFINED_FUNCTION.error(format_args!("{what}({types}) does not exist; cast its arguments")))
}

/// The type of a parameter that is a function's argument, if it is not text.
fn parameter_type(function: &str, place: usize) -> Option<Oid> {
    match (function, place) {
        (
            "substr" | "left" | "right" | "repeat" | "lpad" | "rpad" | "round" | "trunc" | "lag" | "lead" | "nth_value",
            1,
        ) => Some(INT4),
        ("substr" | "split_part", 2) | ("chr" | "ntile" | "make_date", _) => Some(INT4),
        ("to_hex", _) => Some(INT8),
        ("date_trunc" | "date_part" | "extract" | "timezone", 1) => Some(types::TIMESTAMPTZ),
        ("abs" | "ceil" | "floor" | "round" | "trunc" | "sqrt" | "power" | "ln" | "exp" | "to_timestamp", _) => {
            Some(types::FLOAT8)
        }
        _ => None,
    }
}

fn is_outer(arguments: &[Expr]) -> bool {
    arguments.iter().any(Expr::contains_outer) && !arguments.iter().any(Expr::any_column_refs)
}

impl Rules {
    /// `CAST(expr AS to)`. That of a constant is done at once.
    pub fn cast(&self, expr: Expr, to: Type, schema: &DFSchema) -> Result<Expr> {
        let value = if matches!(&expr, Expr::Literal(value, _) if value.is_null()) {
            Some(Value::Null)
        } else {
            constant(&expr)
        };
        let Some(value) = value.filter(|value| !matches!(value, Value::Unsigned(_))) else {
            let is_same = type_of(&expr, schema) == Some(to) && expr.get_type(schema)? == arrow::arrow_type(to);
            // Where the zone plays no part it is left out, so that the cast equals that of an index.
            let is_zoned = to == Type::TimestampTz || type_of(&expr, schema).is_none_or(|ty| ty == Type::TimestampTz);
            return Ok(if is_same {
                expr
            } else {
                apply("cast", to, if is_zoned { self.zone } else { Zone::Utc }, [expr])
            });
        };
        // The metadata also says that it is no longer an untyped literal.
        let metadata = FieldMetadata::from(arrow::type_metadata(to));
        let value = constants::scalar(cast_explicitly(value, to, self.zone).map_err(external)?, to)?;
        Ok(Expr::Literal(value, (to.is_text() || to == Type::Jsonb).then_some(metadata)))
    }

    /// A cast to NUMERIC without a precision.
    pub fn as_numeric(&self, expr: Expr, schema: &DFSchema) -> Result<Expr> {
        let to = match (constant(&expr), type_of(&expr, schema)) {
            (Some(Value::Text(text)), _) => exact_type(&parse_number(text.trim_ascii()).map_err(external)?),
            (Some(whole @ Value::Int(_)), _) => exact_type(&whole),
            (_, Some(ty @ Type::Numeric { .. })) => Some(ty),
            (_, Some(Type::SmallInt | Type::Int | Type::BigInt) | None) => {
                Some(Type::Numeric { precision: 19, scale: 0 })
            }
            _ => None,
        };
        let inexact = Type::Numeric { precision: 38, scale: QUOTIENT_SCALE };
        to.map_or_else(
            || Ok(apply("numeric", inexact, Zone::Utc, [expr.clone()])),
            |to| self.cast(expr.clone(), to, schema),
        )
    }

    /// A quotient of two exact numbers.
    pub fn divide(&self, dividend: Expr, divisor: Expr, schema: &DFSchema) -> Result<Expr> {
        let operands = [self.as_numeric(dividend, schema)?, self.as_numeric(divisor, schema)?];
        let scales = operands
            .iter()
            .map(|it| if let Some(Type::Numeric { scale, .. }) = type_of(it, schema) { scale } else { 0 });
        Ok(apply(
            "divide",
            Type::Numeric { precision: 38, scale: scales.fold(QUOTIENT_SCALE, u8::max) },
            Zone::Utc,
            operands,
        ))
    }

    /// CHAR(n) with the spaces that it is stored without.
    pub fn padded(&self, expr: Expr, schema: &DFSchema) -> Expr {
        let Some(Type::Char(length @ 1..)) = type_of(&expr, schema) else { return expr };
        apply("pad", Type::Text, self.zone, [expr, lit(i64::from(length))])
    }

    pub fn refine(&self, mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
        let Expr::WindowFunction(call) = &mut expr else { return self.refine_call(expr, schema) };
        windows::mend_keys(call, schema);
        let mend = |mut expr: Expr| {
            if let Expr::WindowFunction(call) = &mut expr {
                let is_float = |it: &Expr| it.get_type(schema).is_ok_and(|ty| ty.is_floating());
                windows::mend_moving(call, !call.params.args.iter().any(is_float));
            }
            Ok(Transformed::yes(expr))
        };
        self.refine_call(expr, schema)?.transform_up(mend).data()
    }

    fn refine_call(&self, mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
        let (name, arguments) = match &mut expr {
            Expr::ScalarFunction(call) => (call.func.name().to_owned(), &mut call.args),
            Expr::AggregateFunction(call) if is_outer(&call.params.args) => {
                return Err(refuse("an aggregate of the outer query's columns inside a subquery"));
            }
            Expr::AggregateFunction(call) if call.params.distinct && call.func.name() == "count" => {
                call.params.args.iter_mut().for_each(|argument| floats::sort_key(argument, schema));
                return Ok(expr);
            }
            Expr::AggregateFunction(call) => (call.func.name().to_owned(), &mut call.params.args),
            Expr::WindowFunction(call) => (call.fun.name().to_owned(), &mut call.params.args),
            Expr::Like(like) => {
                let ty = type_of(&like.expr, schema);
                if ty.is_some_and(|ty| !ty.is_text()) {
                    return Err(no_such("operator LIKE", &[ty]));
                }
                if let Some(escape) = like.escape_char.take().filter(|escape| *escape != '\\') {
                    self.hint(&like.pattern, Some(types::TEXT));
                    let operands = [std::mem::take(&mut *like.pattern), lit(escape.to_string())];
                    *like.pattern = apply("escape", Type::Text, self.zone, operands);
                }
                *like.expr = self.padded(std::mem::take(&mut like.expr), schema);
                return Ok(expr);
            }
            _ => return Ok(expr),
        };
        for (place, argument) in arguments.iter_mut().enumerate() {
            self.hint(argument, parameter_type(&name, place));
        }
        let types: Vec<_> = arguments.iter().map(|argument| type_of(argument, schema)).collect();
        if let ("min" | "max", [argument]) = (name.as_str(), &arguments[..])
            && matches!(argument.get_type(schema), Ok(DataType::Interval(_)))
        {
            return Err(refuse("min or max of intervals other than differences of times"));
        }
        let replacement = self.scalar(&name, arguments, &types, schema)?;
        match (replacement, name.as_str(), types.first().copied().flatten()) {
            (Some(replacement), ..) => Ok(replacement),
            (_, "sum" | "avg", Some(ty)) if is_number(ty) => self.sum(expr, name == "avg", ty, schema),
            (_, "sum" | "avg", Some(_)) => Err(no_such(&name, &types)),
            (_, "min" | "max", Some(Type::Boolean | Type::Uuid | Type::Jsonb | Type::Bytea)) => {
                Err(no_such(&name, &types))
            }
            (_, "min" | "max", Some(ty @ (Type::Real | Type::Double))) => Ok(floats::extreme(expr, ty)),
            (_, "min" | "max", Some(Type::Varchar(_))) => Ok(tagged(expr, Type::Text)),
            (_, "min" | "max" | "lag" | "lead" | "first_value" | "last_value" | "nth_value", Some(ty)) => {
                Ok(if arrow::is_tagged(ty) { tagged(expr, ty) } else { expr })
            }
            // DataFusion's are unsigned.
            (_, "row_number" | "rank" | "dense_rank", _) => Ok(cast(expr, DataType::Int64)),
            (_, "ntile" | "regexp_count", _) => Ok(cast(expr, DataType::Int32)),
            _ => Ok(expr),
        }
    }

    /// `None` if the call stands, perhaps with other arguments.
    fn scalar(
        &self,
        name: &str,
        arguments: &mut [Expr],
        types: &[Option<Type>],
        schema: &DFSchema,
    ) -> Result<Option<Expr>> {
        use Type::{Bytea, Date, Double, Int, Numeric, Real, Text, Timestamp, TimestampTz};
        let all_as =
            |to: Type| arguments.iter().map(|it| self.cast(it.clone(), to, schema)).collect::<Result<Vec<_>>>();
        let are_numbers = arguments.iter().zip(types).all(|(it, ty)| is_open(it) || ty.is_some_and(is_number));
        let name = match name {
            "ceiling" => "ceil",
            "log" if types.len() == 1 => "log10",
            other => other,
        };
        Ok(Some(match (name, types) {
            (CAST, [_, _]) => match constant(&arguments[1]).unwrap_or(Value::Null).to_string().as_str() {
                "numeric" => self.as_numeric(arguments[0].clone(), schema)?,
                "varchar" => tagged(self.cast(arguments[0].clone(), Text, schema)?, Type::Varchar(0)),
                to => self.cast(arguments[0].clone(), to.parse().map_err(external)?, schema)?,
            },
            ("ceil" | "floor" | "sign" | "round" | "trunc", [Some(Numeric { precision, scale })]) => apply(
                name,
                Numeric { precision: (precision - scale + 1).min(38), scale: 0 },
                self.zone,
                arguments.to_vec(),
            ),
            ("round" | "trunc", [Some(Real | Double), _]) => return Err(no_such(name, types)),
            ("round" | "trunc", [_, _]) if are_numbers => {
                let operands =
                    [self.as_numeric(arguments[0].clone(), schema)?, self.cast(arguments[1].clone(), Int, schema)?];
                let Some(Numeric { precision, scale }) = type_of(&operands[0], schema) else {
                    return Err(no_such(name, types));
                };
                let kept = if let Some(Value::Int(places)) = constant(&operands[1]) {
                    places.clamp(0, 30) as u8
                } else {
                    scale
                };
                apply(
                    name,
                    Numeric { precision: (precision - scale + 1 + kept).min(38), scale: kept },
                    self.zone,
                    operands,
                )
            }
            ("ceil" | "floor" | "sign" | "round" | "trunc" | "sqrt" | "ln" | "log10" | "exp", [_])
            | ("sin" | "cos" | "tan" | "asin" | "acos", [_])
            | ("power" | "log", [_, _]) => apply(
                name,
                Double,
                self.zone,
                if are_numbers { all_as(Double)? } else { return Err(no_such(name, types)) },
            ),
            (LOCAL, [Some(TimestampTz)]) => self.cast(arguments[0].clone(), Timestamp, schema)?,
            (LOCAL, [_]) => arguments[0].clone(),
            ("to_timestamp", [_]) if are_numbers => apply(name, TimestampTz, self.zone, all_as(Double)?),
            ("atan" | "atan2" | "cbrt" | "degrees" | "radians", _) if are_numbers => {
                let doubles = all_as(Double)?;
                arguments.clone_from_slice(&doubles);
                return Ok(None);
            }
            ("character_length" | "octet_length", [Some(Bytea)]) => apply("length", Int, self.zone, arguments.to_vec()),
            ("chr", [_]) if are_numbers => apply(name, Text, self.zone, all_as(Int)?),
            ("to_hex", [Some(Type::SmallInt | Int)]) => apply(name, Text, self.zone, arguments.to_vec()),
            ("regexp_replace", [_, _, _, ..]) => {
                arguments[2] = apply("replacement", Text, self.zone, [arguments[2].clone()]);
                return Ok(None);
            }
            (intervals::INTERVAL, [ty]) => {
                self.hint(&arguments[0], Some(types::INTERVAL));
                return if ty.is_none_or(Type::is_text) { Ok(None) } else { Err(no_such("a cast to interval", types)) };
            }
            ("md5", [None | Some(Bytea | Text | Type::Varchar(_) | Type::Char(_))]) => {
                apply(name, Text, self.zone, arguments.to_vec())
            }
            ("encode" | "decode", [_, _]) => {
                let (from, to) = if name == "encode" { (Bytea, Text) } else { (Text, Bytea) };
                if !is_open(&arguments[0]) && types[0].map(family) != Some(from) {
                    return Err(no_such(name, types));
                }
                apply(name, to, self.zone, [self.cast(arguments[0].clone(), from, schema)?, arguments[1].clone()])
            }
            ("to_char", [Some(Date | Timestamp | TimestampTz), _]) => apply(
                name,
                Text,
                self.zone,
                [self.cast(arguments[0].clone(), Timestamp, schema)?, arguments[1].clone()],
            ),
            ("substr", [Some(Bytea), ..] | [_, Some(Text), ..]) => {
                return Err(refuse("substring of BYTEA, or by a pattern,"));
            }
            ("concat" | "concat_ws" | "octet_length" | "bit_length", _) => {
                for (argument, ty) in arguments.iter_mut().zip(types).filter(|_| name != "bit_length") {
                    let padded = self.padded(std::mem::take(argument), schema);
                    *argument =
                        if ty.is_some_and(Type::is_text) { padded } else { apply("output", Text, self.zone, [padded]) };
                }
                return Ok(None);
            }
            (
                "character_length" | "upper" | "lower" | "btrim" | "ltrim" | "rtrim" | "substr" | "left" | "right",
                [Some(ty), ..],
            )
            | (
                "replace" | "strpos" | "reverse" | "lpad" | "rpad" | "repeat" | "split_part" | "string_agg",
                [Some(ty), ..],
            ) if !ty.is_text() => {
                return Err(if *ty == Bytea { refuse(format_args!("{name} of BYTEA")) } else { no_such(name, types) });
            }
            ("date_trunc" | "timezone", [_, Some(ty @ (Date | Timestamp | TimestampTz))]) => {
                let from = if *ty == Timestamp { Timestamp } else { TimestampTz };
                let to = if (name == "timezone") == (from == Timestamp) { TimestampTz } else { Timestamp };
                let zone = if name == "date_trunc" && from == TimestampTz { self.zone } else { Zone::Utc };
                apply(name, to, zone, [arguments[0].clone(), self.cast(arguments[1].clone(), from, schema)?])
            }
            _ if documents::FUNCTIONS.contains(&name) => self.document_function(name, arguments, schema)?,
            ("extract" | "date_part", [_, ty]) => self.extract(name == "extract", arguments, *ty, schema)?,
            (_, [] | [..]) if OURS.contains(&name) || name == "date_trunc" => {
                return Err(refuse(format_args!("{name} of these types")));
            }
            _ => return Ok(None),
        }))
    }

    fn extract(&self, is_exact: bool, arguments: &[Expr], ty: Option<Type>, schema: &DFSchema) -> Result<Expr> {
        let Some(Value::Text(field)) = constant(&arguments[0]) else {
            return Err(refuse("a computed field of a date"));
        };
        let (field, time) = (field.to_ascii_lowercase(), arguments[1].clone());
        let scale = match field.trim_end_matches('s') {
            "epoch" if ty == Some(Type::Date) => 0,
            "epoch" | "second" => 6,
            "millisecond" => 3,
            _ => 0,
        };
        let to = if is_exact { Type::Numeric { precision: 19 + scale, scale } } else { Type::Double };
        let is_whole =
            ["year", "quarter", "month", "week", "day", "doy", "dow", "hour", "minute"].contains(&field.as_str());
        let local = match ty {
            Some(Type::TimestampTz) if is_whole => self.cast(time, Type::Timestamp, schema)?,
            Some(Type::Date) if !is_whole => self.cast(time, Type::Timestamp, schema)?,
            Some(Type::Date | Type::Timestamp | Type::TimestampTz) => time,
            None if intervals::is_interval(&time, schema) && (field == "epoch" || is_whole) => {
                let part = match is_whole {
                    true => date_part(lit(field), self.as_interval(time, schema)?),
                    false => intervals::function(intervals::EPOCH).call(vec![time]),
                };
                return Ok(apply("cast", to, self.zone, [part]));
            }
            None if field == "epoch" || is_whole && matches!(time.get_type(schema)?, DataType::Time64(_)) => {
                return Ok(apply("cast", to, self.zone, [date_part(lit(field), time)]));
            }
            _ => return Err(refuse(format_args!("the field {field} of this type"))),
        };
        Ok(match is_whole {
            true => cast(date_part(lit(field), local), arrow::arrow_type(to)),
            false => apply("extract", to, self.zone, [lit(field), local]),
        })
    }

    /// Sums of exact numbers never wrap round, and their averages are NUMERIC.
    fn sum(&self, call: Expr, averages: bool, ty: Type, schema: &DFSchema) -> Result<Expr> {
        let with = |function: std::sync::Arc<AggregateUDF>, edit: &dyn Fn(Expr) -> Expr| {
            let mut call = call.clone();
            let arguments = match &mut call {
                Expr::AggregateFunction(call) => (call.func = function, &mut call.params.args).1,
                Expr::WindowFunction(call) => {
                    (call.fun = WindowFunctionDefinition::AggregateUDF(function), &mut call.params.args).1
                }
                _ => return call,
            };
            *arguments = arguments.drain(..).map(edit).collect();
            call
        };
        let sum = match ty {
            Type::Real if !averages => return self.cast(call, Type::Real, schema),
            Type::Real | Type::Double => return Ok(floats::canonical(call)),
            Type::BigInt => with(sum_udaf(), &|it| cast(it, DataType::Decimal128(SUMMAND_DIGITS, 0))),
            // A product has a large precision and small values. Checking those is quicker than adding wider ones.
            Type::Numeric { precision, scale } if precision > SUMMAND_DIGITS => {
                let widen = |it: Expr| match it {
                    Expr::BinaryExpr(_) | Expr::Case(_) if scale < QUOTIENT_SCALE => summand(it),
                    _ => cast(it, DataType::Decimal256(60, scale as i8)),
                };
                let sum = with(sum_udaf(), &widen);
                super::cast::converted(sum.clone(), &sum.get_type(schema)?, DataType::Decimal128(38, scale as i8))
            }
            _ => with(sum_udaf(), &|it| it),
        };
        if averages { self.divide(sum, with(count_udaf(), &|it| it), schema) } else { Ok(sum) }
    }
}
