//! Window calls, where DataFusion's frames would fail or give other values than PostgreSQL's.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::common::{DFSchema, Result, ScalarValue, internal_err};
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, WindowFrame, WindowFrameBound, WindowFrameUnits,
    WindowFunctionDefinition,
};
use datafusion::physical_expr::PhysicalExpr;
use windrow_codec::Type;

use crate::floats::sort_key;
use crate::operators::type_of;

/// For a plan from another node, which names them.
pub fn functions() -> impl Iterator<Item = Arc<AggregateUDF>> {
    all_default_aggregate_functions().into_iter().map(recomputed)
}

fn recomputed(inner: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    AggregateUDF::from(Recomputed { name: format!("windrow_moving_{}", inner.name()), inner }).into()
}

pub fn mend_keys(call: &mut WindowFunction, schema: &DFSchema) {
    let window = &mut call.params;
    let has_offset = |bound: &WindowFrameBound| *bound != WindowFrameBound::CurrentRow && !bound.is_unbounded();
    let (start, end) = (window.window_frame.start_bound.clone(), window.window_frame.end_bound.clone());
    // Without offsets the two kinds of frame are the same, and only this one takes bytes.
    if window.window_frame.units == WindowFrameUnits::Range
        && !has_offset(&start)
        && !has_offset(&end)
        && matches!(window.order_by.first().and_then(|key| type_of(&key.expr, schema)), Some(Type::Uuid | Type::Bytea))
    {
        window.window_frame = WindowFrame::new_bounds(WindowFrameUnits::Groups, start, end);
    }
    for key in window.partition_by.iter_mut().chain(window.order_by.iter_mut().map(|key| &mut key.expr)) {
        sort_key(key, schema);
    }
}

/// DataFusion takes a row that leaves the frame out of the running total, which loses a float's digits.
pub fn mend_moving(call: &mut WindowFunction, is_exact: bool) {
    if let WindowFunctionDefinition::AggregateUDF(function) = &mut call.fun
        && !call.params.window_frame.start_bound.is_unbounded()
        && !(["count", "min", "max"].contains(&function.name()) || is_exact && function.name() == "sum")
    {
        *function = recomputed(function.clone());
    }
}

/// An aggregate that goes through its whole frame for each row.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Recomputed {
    name: String,
    inner: Arc<AggregateUDF>,
}

impl AggregateUDFImpl for Recomputed {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.inner.return_type(types)
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.inner.coerce_types(types)
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Frame {
            function: self.inner.clone(),
            result: call.return_field,
            schema: call.schema.clone(),
            arguments: call.exprs.into(),
            fields: call.expr_fields.into(),
            held: Vec::new(),
        }))
    }
}

#[derive(Debug)]
struct Frame {
    function: Arc<AggregateUDF>,
    result: FieldRef,
    schema: Schema,
    arguments: Vec<Arc<dyn PhysicalExpr>>,
    fields: Vec<FieldRef>,
    /// Each argument's values in the frame.
    held: Vec<ArrayRef>,
}

impl Accumulator for Frame {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let joined = self.held.iter().zip(values).map(|(old, new)| concat(&[old, new]));
        self.held = if self.held.is_empty() { values.into() } else { joined.collect::<Result<_, _>>()? };
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for array in &mut self.held {
            *array = array.slice(values[0].len(), array.len() - values[0].len());
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let mut total = self.function.accumulator(AccumulatorArgs {
            return_field: self.result.clone(),
            schema: &self.schema,
            ignore_nulls: false,
            order_bys: &[],
            is_reversed: false,
            name: self.function.name(),
            is_distinct: false,
            exprs: &self.arguments,
            expr_fields: &self.fields,
        })?;
        if !self.held.is_empty() {
            total.update_batch(&self.held)?;
        }
        total.evaluate()
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.held.iter().map(|array| array.get_array_memory_size()).sum::<usize>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a frame is never merged with another")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        self.state().map(drop)
    }
}
