//! Functions, operators and aggregates.

use std::cell::RefCell;

use regex_lite::Regex;
use sqlparser::ast::{self, FunctionArgumentClause, FunctionArguments};
use windrow_catalog::DATABASE;
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_common::error::unsupported;
use windrow_formats::postgres::types;
use windrow_formats::postgres::types::*;
use windrow_formats::postgres::{USER, VERSION};
use windrow_sql::parse::{arguments_of, function_name, quote, quote_text};

use crate::World;
use crate::datum::{Datum, Env, element_type, first_subscript};
use crate::expression::{Extra, Scope, Typed, constant, typed};
use crate::query::{sort, sort_keys};

const SETS: [&str; 4] = ["unnest", "generate_subscripts", "generate_series", "information_schema._pg_expandarray"];
const AGGREGATES: [&str; 8] = ["count", "min", "max", "sum", "array_agg", "string_agg", "bool_and", "bool_or"];
/// Bytes in a text that a query makes.
const TEXT_BYTES_MAX: usize = 16 << 20;

/// The result's type, and those of the first arguments. The rest stay as they are.
fn signature(function: &str) -> (Oid, &'static [Oid]) {
    match function {
        "+" | "-" | "*" | "/" | "%" | "&" | ">>" => (INT4, &[INT8, INT8]),
        "~" | "~*" | "like" | "ilike" | "starts_with" => (BOOL, &[TEXT, TEXT]),
        "||" | "lower" | "upper" | "btrim" | "replace" | "quote_ident" | "quote_literal" | "pg_get_serial_sequence" => {
            (TEXT, &[TEXT, TEXT, TEXT])
        }
        "substr" => (TEXT, &[TEXT, INT4, INT4]),
        "format_type" | "pg_get_indexdef" => (TEXT, &[OID, INT4]),
        "pg_get_constraintdef" | "pg_get_userbyid" => (TEXT, &[OID]),
        "pg_get_viewdef" => (TEXT, &[REGCLASS]),
        "set_config" => (TEXT, &[TEXT, TEXT, BOOL]),
        "current_schema" | "current_database" | "current_catalog" | "current_user" | "session_user" | "user" => {
            (NAME, &[])
        }
        "pg_cancel_backend" => (BOOL, &[INT4]),
        "current_schemas" => (1003, &[BOOL]),
        "to_regclass" => (REGCLASS, &[TEXT]),
        "to_regtype" => (REGTYPE, &[TEXT]),
        "to_regnamespace" => (REGNAMESPACE, &[TEXT]),
        "json_build_object" => (JSON, &[]),
        "pg_my_temp_schema" => (OID, &[]),
        "length" | "array_length" | "array_upper" | "array_lower" | "cardinality" | "array_position"
        | "pg_backend_pid" => (INT4, &[]),
        "pg_is_in_recovery" | "pg_is_other_temp_schema" | "pg_relation_is_publishable" | "pg_has_role" => (BOOL, &[]),
        _ if function.ends_with("_is_visible") => (BOOL, &[OID]),
        _ if function.starts_with("has_") => (BOOL, &[]),
        _ => (TEXT, &[]),
    }
}

fn matches(text: &str, pattern: String) -> Result<Datum> {
    thread_local!(static LAST: RefCell<Option<Regex>> = const { RefCell::new(None) });
    LAST.with_borrow_mut(|last| {
        let regex = last.take().filter(|last| last.as_str() == pattern).map_or_else(|| Regex::new(&pattern), Ok);
        Ok(last
            .insert(
                regex.map_err(|error| SqlState::INVALID_REGEX.error(format!("invalid regular expression: {error}")))?,
            )
            .is_match(text)
            .into())
    })
}

fn like_as_regex(pattern: &str, escape: &str) -> String {
    let (mut chars, mut regex) = (pattern.chars(), String::from("(?s)^"));
    while let Some(next) = chars.next() {
        regex += &match next {
            _ if escape.starts_with(next) => regex_lite::escape(&chars.next().map(String::from).unwrap_or_default()),
            '%' => ".*".into(),
            '_' => ".".into(),
            plain => regex_lite::escape(&plain.to_string()),
        };
    }
    regex + "$"
}

fn lacking(function: &str) -> Error {
    unsupported(format_args!("{} with these arguments, in a query of the catalog,", quoted(function)))
}

impl World<'_> {
    fn evaluate(&self, function: &str, arguments: &[Datum], oids: &[Oid]) -> Result<Datum> {
        use Datum::{Array, Int, Null, Text};
        let (names, settings) = (&self.surroundings.names, self.surroundings.settings);
        let texts = || arguments.iter().zip(oids).map(|(datum, oid)| self.text(datum, *oid));
        let exact = |result: Option<i64>| {
            result.map(Int).ok_or_else(|| SqlState::OUT_OF_RANGE.error("integer out of range, or division by zero"))
        };
        Ok(match (function, arguments) {
            ("format_type", [Int(oid), modifier]) => {
                types::spelled(*oid as Oid, modifier.int().unwrap_or(-1) as i32).into()
            }
            ("concat", _) => texts().flatten().collect::<String>().into(),
            ("json_build_object", _) => {
                let json = |(datum, text): (&Datum, Option<String>)| match datum {
                    Datum::Bool(truth) => truth.to_string(),
                    Int(number) => number.to_string(),
                    _ => serde_json::to_string(&text).unwrap_or_default(),
                };
                let parts: Vec<_> = arguments.iter().zip(texts()).map(json).collect();
                format!("{{{}}}", parts.chunks(2).map(|pair| pair.join(" : ")).collect::<Vec<_>>().join(", ")).into()
            }
            ("nullif", [a, b]) => {
                if a == b {
                    Null
                } else {
                    a.clone()
                }
            }
            _ if arguments.contains(&Null) => Null,
            ("+", [Int(a), Int(b)]) => exact(a.checked_add(*b))?,
            ("-", [Int(a), Int(b)]) => exact(a.checked_sub(*b))?,
            ("*", [Int(a), Int(b)]) => exact(a.checked_mul(*b))?,
            ("/", [Int(a), Int(b)]) => exact(a.checked_div(*b))?,
            ("%", [Int(a), Int(b)]) => exact(a.checked_rem(*b))?,
            ("&", [Int(a), Int(b)]) => Int(a & b),
            (">>", [Int(a), Int(b)]) => Int(a >> (b & 63)),
            ("~", [Text(text), Text(pattern)]) => matches(text, pattern.to_string())?,
            ("~*", [Text(text), Text(pattern)]) => matches(text, format!("(?i){pattern}"))?,
            ("like", [Text(text), Text(pattern), Text(escape)]) => matches(text, like_as_regex(pattern, escape))?,
            ("ilike", [Text(text), Text(pattern), Text(escape)]) => {
                matches(&text.to_lowercase(), like_as_regex(&pattern.to_lowercase(), escape))?
            }
            ("starts_with", [Text(text), Text(start)]) => text.starts_with(&**start).into(),
            ("||", [Text(a), Text(b)]) => format!("{a}{b}").into(),
            ("lower", [Text(text)]) => text.to_lowercase().into(),
            ("upper", [Text(text)]) => text.to_uppercase().into(),
            ("length", [Text(text)]) => text.chars().count().into(),
            ("btrim", [Text(text)]) => text.trim_matches(' ').into(),
            ("btrim", [Text(text), Text(unwanted)]) => text.trim_matches(|c| unwanted.contains(c)).into(),
            ("replace", [Text(text), Text(old), Text(new)])
                if !old.is_empty() && text.len() * new.len() <= TEXT_BYTES_MAX =>
            {
                text.replace(&**old, new).into()
            }
            ("substr", [Text(text), Int(first @ 1..), count @ ..]) => {
                let count = count.first().and_then(Datum::int).map_or(usize::MAX, |count| count.max(0) as usize);
                text.chars().skip(*first as usize - 1).take(count).collect::<String>().into()
            }
            ("quote_ident", [Text(name)]) => quote(name).into(),
            ("quote_literal", [Text(text)]) => quote_text(text).into(),
            ("array_to_string", [Array(items), Text(separator)]) => items
                .iter()
                .filter_map(|item| self.text(item, element_type(oids[0]).unwrap_or(TEXT)))
                .collect::<Vec<_>>()
                .join(separator)
                .into(),
            ("cardinality", [Array(items)]) => items.len().into(),
            ("array_length" | "array_upper" | "array_lower", [Array(items), _]) if items.is_empty() => Null,
            ("array_length", [Array(items), _]) => items.len().into(),
            ("array_upper", [Array(items), _]) => Int(first_subscript(oids[0]) + items.len() as i64 - 1),
            ("array_lower", [Array(_), _]) => Int(first_subscript(oids[0])),
            ("array_position", [Array(items), sought]) => {
                items.iter().position(|item| item == sought).map(|place| place as i64 + first_subscript(oids[0])).into()
            }
            ("version", []) => format!("PostgreSQL {VERSION}").into(),
            ("current_database" | "current_catalog", []) => DATABASE.into(),
            ("current_user" | "session_user" | "user", _) => self.surroundings.user.into(),
            ("pg_get_userbyid", _) => USER.into(),
            ("pg_cancel_backend", [Int(id)]) => self.cancel(*id).into(),
            ("current_schema", []) => names.current_schema().into(),
            ("current_schemas", [implicit]) => {
                let existing =
                    names.path.iter().map(String::as_str).filter(|schema| names.tables.schemas.contains_key(*schema));
                (*implicit == true.into())
                    .then_some("pg_catalog")
                    .into_iter()
                    .chain(existing)
                    .collect::<Vec<_>>()
                    .into()
            }
            ("current_setting", [Text(name), Datum::Bool(true)]) => {
                settings.show(name).ok().map(|(_, value)| value).into()
            }
            ("current_setting", [Text(name), ..]) => settings.show(name)?.1.into(),
            ("set_config", [Text(name), Text(value), Datum::Bool(local)]) => {
                self.settings.borrow_mut().push((name.to_ascii_lowercase(), value.to_string(), *local));
                Text(value.clone())
            }
            ("pg_backend_pid", []) => self.surroundings.process.into(),
            ("pg_encoding_to_char", _) => "UTF8".into(),
            ("pg_advisory_unlock_all", []) => "".into(),
            ("pg_my_temp_schema", []) => Int(0),
            ("pg_is_in_recovery" | "pg_is_other_temp_schema" | "pg_relation_is_publishable", _) => false.into(),
            // No one node knows the sizes.
            (
                "pg_table_size" | "pg_relation_size" | "pg_total_relation_size" | "pg_database_size" | "pg_size_pretty",
                _,
            ) => Null,
            ("obj_description" | "col_description" | "shobj_description" | "pg_get_partkeydef", _) => Null,
            ("to_regclass" | "to_regtype" | "to_regnamespace", [Text(name)]) => {
                self.objects.find(name, signature(function).0).into()
            }
            ("pg_table_is_visible", [Int(oid)]) => self.objects.is_visible(*oid).into(),
            ("pg_get_expr", [sql, ..]) => sql.clone(),
            ("pg_get_viewdef", [Int(oid), ..]) => self.objects.view_definition(*oid).into(),
            ("pg_get_indexdef", [Int(oid), rest @ ..]) => {
                self.objects.index_definition(*oid, rest.first().and_then(Datum::int).unwrap_or(0))?.into()
            }
            ("pg_get_constraintdef", [Int(oid), ..]) => self.objects.constraint_definition(*oid)?.into(),
            ("pg_get_serial_sequence", [Text(table), Text(column)]) => {
                self.objects.serial_sequence(table, column).into()
            }
            _ if function.ends_with("_is_visible") || function.starts_with("has_") || function == "pg_has_role" => {
                true.into()
            }
            _ => return Err(lacking(function)),
        })
    }
}

impl Scope<'_> {
    /// A function that we lack fails only when it is reached, since tools name many in queries of empty tables.
    pub fn apply(&self, function: &str, arguments: Vec<Typed>) -> Result<Typed> {
        let ((oid, wanted), function) = (signature(function), function.to_owned());
        let arguments = arguments
            .into_iter()
            .enumerate()
            .map(|(place, it)| self.convert(it, wanted.get(place).copied().unwrap_or(UNKNOWN)));
        let arguments: Vec<_> =
            if function == "nullif" { self.unify(arguments.collect()) } else { arguments.collect() };
        let oids: Vec<_> = arguments.iter().map(|argument| argument.oid).collect();
        Ok(typed(oids.first().copied().filter(|_| function == "nullif").unwrap_or(oid), move |env| {
            match env.world.evaluate(&function, &values(&arguments, env)?, &oids)? {
                Datum::Text(text) if text.len() > TEXT_BYTES_MAX => {
                    Err(SqlState::LIMIT_EXCEEDED.error("a text is over the limit of 16 MiB"))
                }
                datum => Ok(datum),
            }
        }))
    }

    /// The elements of a function that gives a set: their type, and all of them as an array.
    pub fn set(&self, function: &str, arguments: Vec<Typed>) -> Result<(Oid, Typed)> {
        let array = arguments.first().filter(|_| SETS.contains(&function)).ok_or_else(|| lacking(function))?.oid;
        let (oid, function) =
            (if function == "unnest" { element_type(array).unwrap_or(TEXT) } else { INT4 }, function.to_owned());
        Ok((
            oid,
            typed(0, move |env| {
                let values = values(&arguments, env)?;
                let items = values[0].items().iter().cloned();
                Ok(match (function.as_str(), &values[..]) {
                    ("unnest", _) => values[0].clone(),
                    ("generate_subscripts", _) => {
                        (first_subscript(array)..).take(items.len()).collect::<Vec<_>>().into()
                    }
                    ("generate_series", [Datum::Int(first), Datum::Int(last)]) => {
                        env.world.step(last.saturating_sub(*first).max(0) as usize)?;
                        (*first..=*last).collect::<Vec<_>>().into()
                    }
                    ("generate_series", [_, _, _, ..]) => return Err(lacking(&function)),
                    _ => items.zip(1..).map(|(item, number)| vec![item, Datum::Int(number)]).collect::<Vec<_>>().into(),
                })
            }),
        ))
    }

    fn extra(&self, oid: Oid, extra: Extra) -> Typed {
        let place = self.extras.borrow().len();
        self.extras.borrow_mut().push(extra);
        typed(oid, move |env| Ok(env.extras.get(place).cloned().into()))
    }

    pub fn call(&self, call: &ast::Function) -> Result<Typed> {
        let (function, mut copy) = (function_name(call), call.clone());
        let mut arguments = self.all(arguments_of(&mut copy).into_iter().map(|expr| &*expr))?;
        match (function.as_str(), &call.args, &call.over) {
            ("row_number", _, Some(ast::WindowType::WindowSpec(window))) => {
                Ok(self.extra(INT8, Extra::Number(self.all(&window.partition_by)?, sort_keys(self, &window.order_by)?)))
            }
            (.., Some(_)) => Err(lacking(&function)),
            ("array", FunctionArguments::Subquery(query), _) => self.gathered(query),
            // A parameter of a known type.
            ("windrow_cast", ..) if arguments.len() == 2 => {
                let to = (arguments[1].eval)(&Env::top(self.world)).map(|name| self.world.text(&name, TEXT))?;
                Ok(self.convert(arguments.swap_remove(0), to.and_then(|name| types::named(&name)).unwrap_or(TEXT)))
            }
            ("coalesce", ..) if !arguments.is_empty() => {
                let choices = self.unify(arguments);
                Ok(typed(choices[0].oid, move |env| {
                    choices
                        .iter()
                        .map(|choice| (choice.eval)(env))
                        .find(|it| !matches!(it, Ok(Datum::Null)))
                        .unwrap_or(Ok(Datum::Null))
                }))
            }
            (name, ..) if SETS.contains(&name) => {
                self.set(name, arguments).map(|(oid, set)| self.extra(oid, Extra::Set(set)))
            }
            (name, FunctionArguments::List(list), _) if AGGREGATES.contains(&name) => {
                self.aggregate(function, arguments, list, call.filter.as_deref())
            }
            (name, ..) => self.apply(name, arguments),
        }
    }

    fn aggregate(
        &self,
        function: String,
        arguments: Vec<Typed>,
        list: &ast::FunctionArgumentList,
        filter: Option<&ast::Expr>,
    ) -> Result<Typed> {
        self.has_aggregate.set(true);
        let order = list
            .clauses
            .iter()
            .find_map(|clause| if let FunctionArgumentClause::OrderBy(keys) = clause { Some(&keys[..]) } else { None });
        let (order, filter) = (
            sort_keys(self, order.unwrap_or_default())?,
            filter.map_or(Ok(constant(BOOL, true.into())), |it| self.compile(it))?,
        );
        let value = arguments.first().cloned().unwrap_or_else(|| constant(INT4, 1.into()));
        let is_distinct = list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct);
        let oid = match function.as_str() {
            "count" | "sum" => INT8,
            "array_agg" => types::array_of(value.oid),
            "string_agg" => TEXT,
            _ => value.oid,
        };
        Ok(typed(oid, move |env| {
            let mut found = Vec::new();
            for env in env.group.iter().map(|row| Env { row, ..*env }) {
                env.world.step(0)?;
                if (filter.eval)(&env)? == true.into() {
                    found.push((values(order.iter().map(|key| &key.value), &env)?, (value.eval)(&env)?));
                }
            }
            let (mut found, mut seen) = (sort(found, &order), std::collections::HashSet::new());
            found.retain(|it| {
                (function == "array_agg" || *it != Datum::Null) && (!is_distinct || seen.insert(it.clone()))
            });
            Ok(match function.as_str() {
                "count" => found.len().into(),
                _ if found.is_empty() => Datum::Null,
                "min" | "bool_and" => found.into_iter().min().into(),
                "max" | "bool_or" => found.into_iter().max().into(),
                "sum" => found
                    .iter()
                    .filter_map(Datum::int)
                    .try_fold(0i64, i64::checked_add)
                    .ok_or_else(|| lacking("sum"))?
                    .into(),
                "array_agg" => found.into(),
                _ => env.world.evaluate(
                    "array_to_string",
                    &[vec![found.into()], values(arguments.get(1), env)?].concat(),
                    &[types::array_of(value.oid)],
                )?,
            })
        }))
    }
}

pub fn values<'a>(exprs: impl IntoIterator<Item = &'a Typed>, env: &Env<'_>) -> Result<Vec<Datum>> {
    exprs.into_iter().map(|expr| (expr.eval)(env)).collect()
}
