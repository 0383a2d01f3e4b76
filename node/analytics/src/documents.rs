//! Planning the operators and functions of JSONB and of trigrams.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::planner::RawBinaryExpr;
use datafusion::logical_expr::{Expr, cast, lit};
use sqlparser::ast::BinaryOperator;
use windrow_codec::Type;
use windrow_formats::postgres::{Zone, types};
use windrow_sql::trigrams::SIMILARITY_THRESHOLD;

use crate::calls::no_such;
use crate::cast::apply;
use crate::errors::refuse;
use crate::operators::{Rules, family, is_open, type_of};

pub const FUNCTIONS: [&str; 5] =
    ["jsonb_array_length", "jsonb_extract_path", "jsonb_extract_path_text", "jsonb_typeof", "similarity"];

impl Rules {
    /// A call whose arguments must be of the families of `takes`, the last of which repeats.
    fn typed(&self, name: &str, arguments: &[Expr], takes: &[Type], gives: Type, schema: &DFSchema) -> Result<Expr> {
        let types: Vec<_> = arguments.iter().map(|it| type_of(it, schema)).collect();
        let argument = |(place, argument): (usize, &Expr)| {
            let to = takes[place.min(takes.len() - 1)];
            self.hint(argument, Some(types::oid_of(to)));
            match types[place] {
                Some(ty) if !is_open(argument) && family(ty) == family(to) => Ok(argument.clone()),
                _ if is_open(argument) => self.cast(argument.clone(), to, schema),
                _ => Err(no_such(name, &types)),
            }
        };
        let arguments = arguments.iter().enumerate().map(argument).collect::<Result<Vec<_>>>()?;
        // Without the session's zone, it equals the expression of an index.
        Ok(apply(name, gives, Zone::Utc, arguments))
    }

    pub fn document_function(&self, name: &str, arguments: &[Expr], schema: &DFSchema) -> Result<Expr> {
        use Type::{Int, Jsonb, Real, Text};
        let (takes, gives): (&[Type], _) = match (name, arguments.len()) {
            ("similarity", 2) => (&[Text], Real),
            ("jsonb_typeof", 1) => (&[Jsonb], Text),
            ("jsonb_array_length", 1) => (&[Jsonb], Int),
            ("jsonb_extract_path", 1..) => (&[Jsonb, Text], Jsonb),
            ("jsonb_extract_path_text", 1..) => (&[Jsonb, Text], Text),
            _ => return Err(no_such(name, &arguments.iter().map(|it| type_of(it, schema)).collect::<Vec<_>>())),
        };
        self.typed(name, arguments, takes, gives, schema)
    }

    /// `None` if the operator is none of these.
    pub fn document_operator(&self, expr: &RawBinaryExpr, schema: &DFSchema) -> Result<Option<Expr>> {
        use Type::{Boolean, Int, Jsonb, SmallInt, Text};
        let known = [&expr.left, &expr.right].map(|it| type_of(it, schema).filter(|_| !is_open(it)));
        let operands = || [expr.left.clone(), expr.right.clone()];
        let step = if matches!(known[1], Some(SmallInt | Int)) { Int } else { Text };
        let are_texts =
            [&expr.left, &expr.right].iter().zip(known).all(|(it, ty)| ty.map_or(is_open(it), Type::is_text));
        Ok(Some(match expr.op {
            BinaryOperator::Arrow => self.typed("->", &operands(), &[Jsonb, step], Jsonb, schema)?,
            BinaryOperator::LongArrow => self.typed("->>", &operands(), &[Jsonb, step], Text, schema)?,
            BinaryOperator::Question => self.typed("?", &operands(), &[Jsonb, Text], Boolean, schema)?,
            BinaryOperator::AtArrow => self.typed("@>", &operands(), &[Jsonb], Boolean, schema)?,
            BinaryOperator::ArrowAt => {
                self.typed("@>", &[expr.right.clone(), expr.left.clone()], &[Jsonb], Boolean, schema)?
            }
            BinaryOperator::Modulo if are_texts => {
                let similarity = self.document_function("similarity", &operands(), schema)?;
                cast(similarity, DataType::Float64).gt_eq(lit(SIMILARITY_THRESHOLD))
            }
            BinaryOperator::Modulo => return Ok(None),
            _ if known[0] == Some(Jsonb) => return Err(refuse(format_args!("operator {} of JSONB", expr.op))),
            _ => return Ok(None),
        }))
    }
}
