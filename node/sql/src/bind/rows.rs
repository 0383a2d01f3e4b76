//! Whole rows of the items of FROM, and taking rows apart.
//!
//! In a view, a whole row has the columns that its table has now. But if the view returns such a row, or takes one
//! apart after passing it on, its rows keep the columns that they had, since something depends on their fields.

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::{self, ExprKind};
use windrow_values::{Field, Type};

use super::Binder;
use super::expr::fields_of;
use super::scope::Relation;
use crate::expr::{Expr, Id, Op};

/// A column of a table or a view, which its whole rows have under its own name whatever its alias is.
#[derive(Clone)]
pub struct RowField {
    pub name: String,
    pub id: Id,
}

pub fn row_of(fields: Vec<(String, Expr)>) -> Expr {
    let (fields, values): (Vec<_>, _) =
        fields.into_iter().map(|(name, expr)| (Field { name, ty: expr.ty.clone() }, expr)).unzip();
    Expr::new(Op::Row, values, Type::Record(fields.into()))
}

impl Binder<'_> {
    pub(super) fn whole_row(&mut self, table: &[String]) -> Result<Expr> {
        let Relation { is_scalar, witness, ref row_fields, .. } = *self.relation(table)?;
        let row = match row_fields.clone() {
            Some(fields) => {
                self.spend(fields.len())?;
                let row = row_of(fields.iter().map(|it| (it.name.clone(), self.types.column(it.id))).collect());
                if self.own_pins().is_some() {
                    self.whole_rows.push(fields.iter().map(|it| it.id).collect());
                }
                row
            }
            None if is_scalar => return Ok(self.star(table)?.remove(0).1),
            None => row_of(self.star(table)?),
        };
        let Some(witness) = witness else { return Ok(row) };
        let ty = row.ty.clone();
        Ok(Expr::new(Op::Case, vec![self.types.column(witness).null_test(), Expr::null(ty.clone()), row], ty))
    }

    pub(super) fn fields(&mut self, row: &Expr) -> Result<Vec<(String, Expr)>> {
        let copies = if let (Type::Record(fields), false) = (&row.ty, row.op == Op::Row) { fields.len() } else { 1 };
        self.spend(copies * row.size()).and_then(|()| fields_of(row))
    }

    /// Notes that a view which is being made depends on the fields of a value of this type, if it may be a whole row.
    pub fn depend_on_fields(&mut self, ty: &Type) {
        if let Type::Record(fields) = ty.element().unwrap_or(ty) {
            self.fixes_rows |= self.whole_rows.iter().any(|row| row.len() == fields.len());
            fields.iter().for_each(|field| self.depend_on_fields(&field.ty));
        }
    }

    /// `(row).name`.
    pub(super) fn field(&mut self, row: &ast::Expr, name: &str) -> Result<Expr> {
        let missing = || {
            SqlState::UNDEFINED_COLUMN
                .error(format_args!("could not identify column {} in record data type", quoted(name)))
        };
        self.written_fields(row, Some(name))?.into_iter().next().map(|(_, value)| value).ok_or_else(missing)
    }

    /// The fields of `row` that have the `wanted` name, or all of them.
    pub(super) fn written_fields(&mut self, row: &ast::Expr, wanted: Option<&str>) -> Result<Vec<(String, Expr)>> {
        let is_wanted = |name: &str| wanted.is_none_or(|wanted| wanted == name);
        let table = match &row.kind {
            ExprKind::Star(table) => Some(table),
            ExprKind::Name(name) if self.is_table_name(name)? => Some(name),
            _ => None,
        };
        // Those of a table go by the names that FROM has given them.
        if let Some(relation) = table.map(|table| self.relation(table)).transpose()?.filter(|it| !it.is_scalar) {
            let columns = Vec::from_iter(relation.columns.iter().filter(|it| is_wanted(&it.name)).cloned());
            self.spend(columns.len())?;
            return Ok(columns.into_iter().map(|column| (column.name, self.reference(column.id))).collect());
        }
        let row = self.value(row)?;
        self.depend_on_fields(&row.ty);
        let mut fields = self.fields(&row)?;
        fields.retain(|(name, _)| is_wanted(name));
        Ok(fields)
    }
}
