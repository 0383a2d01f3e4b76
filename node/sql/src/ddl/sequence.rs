//! CREATE and ALTER SEQUENCE, and the sequences of columns.

use std::sync::Arc;

use windrow_catalog::definition::check_name;
use windrow_catalog::{Column, DefaultValue, Definition, NamedSequence, Object, ObjectId, Sequence};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::{self, ExprKind, SequenceOptions};
use windrow_values::{Type, unsupported};

use super::Editor;
use crate::bind::{stored, types};

fn invalid(rule: &str) -> windrow_codec::Error {
    SqlState::INVALID_PARAMETER.error(rule)
}

pub fn bits_of(ty: &Type) -> Result<u32> {
    match ty {
        Type::Int2 => Ok(16),
        Type::Int4 => Ok(32),
        Type::Int8 => Ok(64),
        _ => Err(invalid("a sequence or an identity column is a SMALLINT, an INT or a BIGINT")),
    }
}

/// A sequence of so many `bits` with these options, and for the others those of `old` or else the usual ones.
pub fn configured(old: Option<&Sequence>, bits: u32, options: &SequenceOptions) -> Result<Sequence> {
    let mut new = Sequence { bits: Some(bits), ..old.cloned().unwrap_or_default() };
    new.step = options.increment.or(old.map(|old| old.step)).unwrap_or(1);
    let rises = new.step > 0;
    let (type_min, type_max) = (-new.type_max() - 1, new.type_max());
    let (usual_least, usual_most) = if rises { (1, type_max) } else { (type_min, -1) };
    // A bound that was that of the old type follows the type.
    let old_least = old.map(|old| if old.least() == -old.type_max() - 1 { type_min } else { old.least() });
    let old_most = old.map(|old| if old.most() == old.type_max() { type_max } else { old.most() });
    let least = options.least.unwrap_or(old_least).unwrap_or(usual_least);
    let most = options.most.unwrap_or(old_most).unwrap_or(usual_most);
    new.first = options.start.or(old.map(|old| old.first)).unwrap_or(if rises { least } else { most });
    if let Some(restart) = options.restart {
        new.restart = restart;
    } else if let Some(old) = old.filter(|old| old.first != new.first) {
        new.restart = Some(old.restart.unwrap_or(old.first));
    }
    let mut starts = [Some(new.first), options.restart.flatten()].into_iter().flatten();
    if new.step == 0
        || least >= most
        || least < type_min
        || most > type_max
        || !starts.all(|it| (least..=most).contains(&it))
    {
        return Err(invalid(
            "a sequence needs an INCREMENT other than zero, and a START from its MINVALUE to its MAXVALUE",
        ));
    } else if options.cache.is_some_and(|cache| cache < 1) {
        return Err(invalid("a sequence's CACHE is 1 or more"));
    }
    let (least, most) = (Some(least).filter(|it| *it != usual_least), Some(most).filter(|it| *it != usual_most));
    (new.opposite, new.last) = if rises { (least, most) } else { (most, least) };
    new.cycles = options.cycles.unwrap_or(new.cycles);
    new.cache = options.cache.or(new.cache);
    Ok(new)
}

/// The name in a call of `nextval`, if `expr` is one.
fn sequence_named(expr: &ast::Expr) -> Option<Result<Vec<String>>> {
    let ExprKind::Call(call) = &expr.kind else { return None };
    let ([argument], Some("nextval")) = (&call.arguments[..], call.name.last().map(String::as_str)) else {
        return None;
    };
    let mut argument = argument;
    while let ExprKind::Cast { operand, .. } = &argument.kind {
        argument = operand;
    }
    Some(match &argument.kind {
        ExprKind::Literal(name) => windrow_syntax::dotted_name(&name.text),
        _ => Err(unsupported("a default that computes the name of its sequence")),
    })
}

impl Editor<'_> {
    fn owner(&self, name: Option<&ast::Name>, schema: &str) -> Result<Option<(ObjectId, usize)>> {
        let Some(name) = name else { return Ok(None) };
        let Some((column, table @ [_, ..])) = name.split_last() else {
            return Err(windrow_syntax::syntax_error("OWNED BY takes table.column, or NONE"));
        };
        let table = &self.names.table(table)?.definition;
        if table.schema != schema {
            return Err(SqlState::NOT_NOW.error("a sequence must be in the schema of the table that owns it"));
        }
        Ok(Some((table.origin, table.slot(column)?)))
    }

    fn bits(&self, options: &SequenceOptions) -> Result<Option<u32>> {
        options.ty.as_ref().map(|ty| bits_of(&types::resolve(ty, &self.names)?.ty)).transpose()
    }

    pub(super) fn create_sequence(
        &mut self,
        name: &[String],
        if_not_exists: bool,
        options: &SequenceOptions,
    ) -> Result<()> {
        let (schema, name) = self.names.place(name)?;
        if self.is_free(&schema, &name, if_not_exists)? {
            let sequence = configured(None, self.bits(options)?.unwrap_or(64), options)?;
            let owner = self.owner(options.owner.as_ref().and_then(Option::as_ref), &schema)?;
            let id = self.schema.new_id();
            let own = NamedSequence { schema, name, sequence: Sequence { id, ..sequence }, owner };
            self.schema.objects.insert(id, Object::Sequence(own));
        }
        Ok(())
    }

    /// `old` with these options. One that restarts gets a new counter.
    pub(super) fn reconfigured(&mut self, old: &Sequence, options: &SequenceOptions) -> Result<Sequence> {
        let mut new = configured(Some(old), self.bits(options)?.or(old.bits).unwrap_or(64), options)?;
        if options.restart.is_some() {
            new.origin = Some(old.origin());
            new.id = self.schema.new_id();
        }
        Ok(new)
    }

    pub(super) fn alter_sequence(&mut self, name: &[String], if_exists: bool, options: &SequenceOptions) -> Result<()> {
        let mut own = match self.names.sequence(name) {
            Err(error) => return self.excuse(if_exists && error.state() == SqlState::UNDEFINED_TABLE, error),
            Ok(own) => Arc::unwrap_or_clone(own),
        };
        own.sequence = self.reconfigured(&own.sequence, options)?;
        if let Some(name) = &options.name {
            check_name(name).and_then(|()| self.is_free(&own.schema, name, false))?;
            own.name.clone_from(name);
        }
        match &options.owner {
            Some(_) if own.sequence.identity.is_some() => {
                return Err(unsupported("OWNED BY for an identity's sequence"));
            }
            Some(owner) => own.owner = self.owner(owner.as_ref(), &own.schema)?,
            None => {}
        }
        self.put_sequence(own);
        Ok(())
    }

    /// Stores a sequence, and gives each column that draws from it the new copy, which it returns.
    /// Any but an identity's becomes an object.
    pub(super) fn put_sequence(&mut self, mut own: NamedSequence) -> Sequence {
        own.sequence.name = own.sequence.identity.map(|_| own.name.clone());
        let new = own.sequence.clone();
        let is_copy = |it: &Sequence| it.origin() == new.origin();
        for table in self.schema.tables.values_mut() {
            if table.columns.iter().flat_map(Column::sequences).any(|it| is_copy(it) && *it != new) {
                let copies = Arc::make_mut(table).columns.iter_mut().flat_map(Column::sequences_mut);
                copies.filter(|it| is_copy(it)).for_each(|copy| copy.clone_from(&new));
            }
        }
        if new.identity.is_none() {
            self.schema.objects.insert(new.origin(), Object::Sequence(own));
        }
        new
    }

    /// Restarts the sequences that the columns of these tables own, as TRUNCATE … RESTART IDENTITY does.
    pub fn restart_sequences(&mut self, origins: &[ObjectId]) -> Result<()> {
        let tables = self.names.tables.clone();
        let restart = SequenceOptions { restart: Some(None), ..SequenceOptions::default() };
        for own in tables.sequences().filter(|own| own.owner.is_some_and(|(table, _)| origins.contains(&table))) {
            let sequence = self.reconfigured(&own.sequence, &restart)?;
            self.put_sequence(NamedSequence { sequence, ..NamedSequence::clone(own) });
        }
        Ok(())
    }

    /// The default for `sql`, if that calls `nextval`.
    pub(super) fn drawing_default(&mut self, sql: &str, column: &Column) -> Result<Option<DefaultValue>> {
        let parsed = windrow_syntax::expression(sql)?;
        let mut calls = Vec::new();
        stored::each_part(&parsed, &mut |part| {
            calls.extend(sequence_named(part).map(|name| (part.span.clone(), name)))
        });
        calls.sort_by_key(|(span, _)| span.start);
        let mut text = String::new();
        let mut sequences = Vec::new();
        let mut copied = 0;
        for (span, name) in calls {
            let own = self.names.sequence(&name?)?;
            if own.sequence.identity.is_some() {
                return Err(unsupported("a default that draws from an identity's sequence"));
            }
            sequences.push(self.put_sequence(Arc::unwrap_or_clone(own)));
            text += &format!("{}${}", &sql[copied..span.start], sequences.len());
            copied = span.end;
        }
        text += &sql[copied..];
        if sequences.is_empty() {
            return Ok(None);
        } else if text == "$1" && column.logical.is_none() && column.ty.is_integer() {
            return Ok(sequences.pop().map(DefaultValue::Sequence));
        }
        if stored::drawing_default(&text, sequences.len(), column, &self.names, self.clock)?
            .has(&|it| it.asks_session())
        {
            return Err(unsupported("the session or the catalog in a default"));
        }
        Ok(Some(DefaultValue::Drawing { sql: text, sequences }))
    }

    /// Gives each new sequence of the table's columns another name, if its usual one is taken.
    pub(super) fn name_new_sequences(&self, table: &mut Definition) -> Result<()> {
        for own in
            Vec::from_iter(table.own_sequences(&self.schema.objects).filter(|own| own.sequence.id == ObjectId::NONE))
        {
            let Some((_, slot)) = own.owner.filter(|_| self.schema.is_taken(&own.schema, &own.name)) else { continue };
            if own.sequence.name.is_some() {
                return Err(SqlState::DUPLICATE_TABLE.error(format_args!("{} already exists", quoted(&own.name))));
            }
            let name = self.free_name(table, &[slot], "seq");
            table.columns[slot].sequences_mut()[0].name = Some(name);
        }
        Ok(())
    }

    /// Has the table's own sequences keep their names, whatever becomes of its own or its columns'.
    pub(super) fn pin_sequence_names(&self, table: &mut Definition) {
        for own in Vec::from_iter(table.own_sequences(&self.schema.objects)) {
            own.owner.inspect(|(_, slot)| table.columns[*slot].sequences_mut()[0].name = Some(own.name));
        }
    }

    /// Gives the table's columns the present copies of the sequences that are objects.
    pub(super) fn renew_copies(&self, table: &mut Definition) {
        for copy in table.columns.iter_mut().flat_map(Column::sequences_mut) {
            if let Some(Object::Sequence(own)) = self.schema.objects.get(&copy.origin()) {
                copy.clone_from(&own.sequence);
            }
        }
    }
}
