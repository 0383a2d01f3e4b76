//! Our functions as DataFusion calls them. Each describes itself fully, so that it can be sent to another node.

mod aggregate;
mod kernels;
mod numbers;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

pub use aggregate::Aggregate;
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{
    self as df, ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
pub use kernels::Kernel;
pub use numbers::Operation;
use serde::{Deserialize, Serialize};
use windrow_formats::datums;
use windrow_functions::Context;
use windrow_sql::eval::Frame;
use windrow_sql::expr::Expr;
use windrow_values::{Clock, Datum, Type};

use crate::errors::external;

/// Bytes of text that one call computes for one batch.
const BATCH_BYTES_MAX: usize = 64 << 20;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Code {
    /// An expression whose columns are the arguments, numbered from 0. It is evaluated row by row.
    Rows {
        expr: Expr,
        arguments: Vec<Type>,
        clock: Clock,
    },
    Kernel(Kernel),
    /// A value that nothing uses, and of which DataFusion knows nothing.
    Unknown,
}

/// A function of single values.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Scalar {
    pub code: Code,
    pub result: Type,
    /// DataFusion tells expressions apart by their names.
    pub name: String,
    /// It is computed for each row, even if its arguments are constants.
    pub is_volatile: bool,
}

/// The functions that one plan calls. A plan travels with their names alone, so each of its tasks is given these too.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Functions {
    pub scalars: Vec<Scalar>,
    pub aggregates: Vec<Aggregate>,
}

impl Functions {
    pub fn register(&self, session: &mut SessionStateBuilder) {
        session.scalar_functions().get_or_insert_default().extend(self.scalars.iter().cloned().map(Scalar::into_udf));
        session
            .aggregate_functions()
            .get_or_insert_default()
            .extend(self.aggregates.iter().cloned().map(Aggregate::into_udaf));
    }
}

struct Udf {
    scalar: Scalar,
    signature: Signature,
}

impl Scalar {
    pub fn into_udf(self) -> Arc<ScalarUDF> {
        let signature =
            Signature::user_defined(if self.is_volatile { Volatility::Volatile } else { Volatility::Immutable });
        ScalarUDF::from(Udf { scalar: self, signature }).into()
    }

    pub fn call(self, arguments: Vec<df::Expr>) -> df::Expr {
        self.into_udf().call(arguments)
    }
}

impl std::fmt::Debug for Udf {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.scalar.name)
    }
}

impl PartialEq for Udf {
    fn eq(&self, other: &Self) -> bool {
        self.scalar == other.scalar
    }
}

impl Eq for Udf {}

impl Hash for Udf {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.scalar.name.hash(state);
    }
}

fn by_rows(
    expr: &Expr,
    types: &[Type],
    clock: Clock,
    arrays: &[ArrayRef],
    rows: usize,
) -> windrow_codec::Result<ArrayRef> {
    let mut frame = Frame::new(vec![Datum::Null; types.len()], Context { clock, session: None });
    let mut bytes = 0;
    let value = |row| {
        for ((register, array), ty) in frame.registers.iter_mut().zip(arrays).zip(types) {
            *register = datums::datum(array, row, ty)?;
        }
        let value = frame.value(expr)?;
        bytes += value.bytes().len();
        if bytes > BATCH_BYTES_MAX && rows > 1 { Err(windrow_interpreter::batch_too_large()) } else { Ok(value) }
    };
    datums::array((0..rows).map(value), &expr.ty)
}

impl ScalarUDFImpl for Udf {
    fn name(&self) -> &str {
        &self.scalar.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.into())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(datums::data_type(&self.scalar.result))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let Scalar { code, result, is_volatile, .. } = &self.scalar;
        let is_constant = !is_volatile
            && call.number_rows > 0
            && call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_)));
        let rows = if is_constant { 1 } else { call.number_rows };
        let array = match code {
            Code::Unknown => return Ok(ScalarValue::Boolean(None).into()),
            Code::Kernel(kernel) => kernel.run(&call.args, rows, result)?,
            Code::Rows { expr, arguments, clock } => {
                let arrays = call.args.iter().map(|argument| argument.to_array(rows)).collect::<Result<Vec<_>>>()?;
                by_rows(expr, arguments, *clock, &arrays, rows).map_err(external)?
            }
        };
        Ok(if is_constant { ScalarValue::try_from_array(&array, 0)?.into() } else { array.into() })
    }
}
