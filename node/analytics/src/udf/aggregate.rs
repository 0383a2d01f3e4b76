//! Any aggregate of the registry whose states can be merged, as DataFusion calls it. A state travels as packed bytes.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{Array as _, ArrayRef, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};
use serde::{Deserialize, Serialize};
use windrow_formats::datums;
use windrow_functions::{Call, Code, FunctionRef, State};
use windrow_values::{Array, Clock, Datum, Type};

use crate::errors::external;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Aggregate {
    pub function: FunctionRef,
    pub arguments: Vec<Type>,
    pub result: Type,
    pub clock: Clock,
    /// No other function of the plan has it.
    pub name: String,
}

#[derive(Debug, PartialEq)]
struct Udaf {
    aggregate: Aggregate,
    signature: Signature,
}

impl Eq for Udaf {}

impl Hash for Udaf {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.aggregate.name.hash(state);
    }
}

impl Aggregate {
    pub fn into_udaf(self) -> Arc<AggregateUDF> {
        AggregateUDF::from(Udaf { aggregate: self, signature: Signature::user_defined(Volatility::Immutable) }).into()
    }
}

/// The type in which a state travels.
fn state_type() -> Type {
    Type::Text.array()
}

impl AggregateUDFImpl for Udaf {
    fn name(&self) -> &str {
        &self.aggregate.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.into())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(datums::data_type(&self.aggregate.result))
    }

    fn state_fields(&self, arguments: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        Ok(vec![Field::new(format!("{}[state]", arguments.name), DataType::BinaryView, true).into()])
    }

    fn accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(States::new(&self.aggregate, 1)?))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs<'_>) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(States::new(&self.aggregate, 0)?))
    }
}

/// The state of each group.
struct States {
    aggregate: Aggregate,
    code: windrow_functions::Aggregate,
    states: Vec<State>,
}

impl std::fmt::Debug for States {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.aggregate.function.name)
    }
}

impl States {
    fn new(aggregate: &Aggregate, groups: usize) -> Result<Self> {
        let Code::Aggregate(code) = aggregate.function.code else {
            return Err(external(windrow_common::error::internal()));
        };
        Ok(Self { aggregate: aggregate.clone(), code, states: vec![State::new(); groups] })
    }

    fn add(&mut self, arrays: &[ArrayRef], rows: impl Iterator<Item = (usize, usize)>) -> windrow_codec::Result<()> {
        let mut arguments = Vec::new();
        for (row, group) in rows.filter(|(row, _)| arrays.iter().all(|array| array.is_valid(*row))) {
            arguments.clear();
            for (array, ty) in arrays.iter().zip(&self.aggregate.arguments) {
                arguments.push(datums::datum(array, row, ty)?);
            }
            (self.code.step)(&mut self.states[group], &arguments)?;
        }
        Ok(())
    }

    fn merge(&mut self, states: &ArrayRef, rows: impl Iterator<Item = (usize, usize)>) -> windrow_codec::Result<()> {
        let ty = state_type();
        for (row, group) in rows {
            match &datums::datum(states, row, &ty)?.array().items[..] {
                [] => {}
                other => (self.code.merge)(&mut self.states[group], other)?,
            }
        }
        Ok(())
    }

    fn results(&self, states: &[State]) -> Result<ArrayRef> {
        let call = Call { clock: self.aggregate.clock, result: &self.aggregate.result };
        datums::array(states.iter().map(|state| (self.code.finish)(&call, state)), call.result).map_err(external)
    }

    /// No state is larger than that of a regression.
    fn bytes(&self) -> usize {
        self.states.capacity() * size_of::<State>()
            + self.states.len() * self.states.first().map_or(0, |state| state.capacity() * size_of::<Datum>())
    }
}

fn packed(states: Vec<State>) -> Result<ArrayRef> {
    datums::array(states.into_iter().map(|state| Ok(Array::list(state).into())), &state_type()).map_err(external)
}

fn chosen<'a>(groups: &'a [usize], filter: Option<&'a BooleanArray>) -> impl Iterator<Item = (usize, usize)> + 'a {
    groups
        .iter()
        .copied()
        .enumerate()
        .filter(move |(row, _)| filter.is_none_or(|filter| filter.is_valid(*row) && filter.value(*row)))
}

impl GroupsAccumulator for States {
    fn update_batch(
        &mut self,
        arrays: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.states.resize(count, State::new());
        self.add(arrays, chosen(groups, filter)).map_err(external)
    }

    fn merge_batch(&mut self, arrays: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.states.resize(count, State::new());
        self.merge(&arrays[0], chosen(groups, None)).map_err(external)
    }

    fn evaluate(&mut self, emitted: EmitTo) -> Result<ArrayRef> {
        let states = emitted.take_needed(&mut self.states);
        self.results(&states)
    }

    fn state(&mut self, emitted: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![packed(emitted.take_needed(&mut self.states))?])
    }

    fn convert_to_state(&self, arrays: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let rows: Vec<_> = (0..arrays[0].len()).collect();
        let mut each = Self::new(&self.aggregate, rows.len())?;
        each.add(arrays, chosen(&rows, filter)).map_err(external)?;
        Ok(vec![packed(each.states)?])
    }

    fn size(&self) -> usize {
        self.bytes()
    }
}

impl Accumulator for States {
    fn update_batch(&mut self, arrays: &[ArrayRef]) -> Result<()> {
        self.add(arrays, (0..arrays[0].len()).map(|row| (row, 0))).map_err(external)
    }

    fn merge_batch(&mut self, arrays: &[ArrayRef]) -> Result<()> {
        self.merge(&arrays[0], (0..arrays[0].len()).map(|row| (row, 0))).map_err(external)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.results(&self.states)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::try_from_array(&packed(self.states.clone())?, 0)?])
    }

    fn size(&self) -> usize {
        self.bytes()
    }
}
