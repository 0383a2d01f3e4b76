//! A table as a transaction that has written to it sees it: the stored rows whose keys it has not
//! written, and then its own.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use windrow_cluster::TableDraft;
use windrow_formats::arrow;

use crate::errors::external;

/// Whether the transaction has not written the row with this `key`.
pub fn is_untouched(draft: &Arc<TableDraft>, key: Vec<Expr>) -> Expr {
    ScalarUDF::from(Untouched(draft.clone(), Signature::variadic_any(Volatility::Stable))).call(key)
}

struct Untouched(Arc<TableDraft>, Signature);

impl std::fmt::Debug for Untouched {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

impl PartialEq for Untouched {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Untouched {}

impl Hash for Untouched {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.table.id.hash(state);
    }
}

impl ScalarUDFImpl for Untouched {
    fn name(&self) -> &str {
        "not_written_by_the_transaction"
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (TableDraft { table, shards, .. }, arrays) = (&*self.0, ColumnarValue::values_to_arrays(&call.args)?);
        let types = table.definition.key.iter().map(|slot| table.definition.columns[*slot].ty);
        let is_untouched = |row| {
            let key: Vec<_> =
                arrays.iter().zip(types.clone()).map(|(array, ty)| arrow::value(array, row, ty)).collect();
            let address = table.definition.address(&key);
            let own = shards.get(&address.shard).map_or(Ok(None), |draft| draft.get(&address.key));
            Ok(Some(own.map_err(|error| external(table.explain(error)))?.is_none()))
        };
        Ok(ColumnarValue::Array(Arc::new((0..arrays[0].len()).map(is_untouched).collect::<Result<BooleanArray>>()?)))
    }
}
