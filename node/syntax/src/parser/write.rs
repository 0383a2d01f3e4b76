//! INSERT, UPDATE, DELETE and MERGE.

use windrow_codec::Result;

use super::Parser;
use crate::ast::{Assignment, Conflict, Insertion, MergeAction, MergeBranch, Overriding, Write, WriteKind};
use crate::syntax_error;

impl Parser<'_> {
    /// `None`, with nothing taken, if no write comes next.
    pub(super) fn write(&mut self) -> Result<Option<Write>> {
        let Some(verb) = self.eat_any(&["insert", "update", "delete", "merge"]) else { return Ok(None) };
        match verb {
            "insert" | "merge" => self.expect("into")?,
            "delete" => self.expect("from")?,
            _ => {}
        }
        let table = self.table_name()?;
        let alias = if verb == "insert" { self.after("as", Self::name)? } else { self.table_alias()? };
        let kind = match verb {
            "insert" => WriteKind::Insert {
                insertion: self.insertion()?.into(),
                conflict: self.after("on conflict", Self::conflict)?,
            },
            "update" => {
                self.expect("set")?;
                let sets = self.list(Self::assignment)?;
                WriteKind::Update { sets, from: self.list_after("from", Self::source)?, filter: self.row_filter()? }
            }
            "delete" => {
                WriteKind::Delete { using: self.list_after("using", Self::source)?, filter: self.row_filter()? }
            }
            _ => self.merge()?,
        };
        Ok(Some(Write { table, alias, kind, returning: self.list_after("returning", Self::item)? }))
    }

    fn row_filter(&mut self) -> Result<Option<crate::ast::Expr>> {
        self.refuse(&["where current of"])?;
        self.after("where", Self::expr)
    }

    fn insertion(&mut self) -> Result<Insertion> {
        let is_query =
            ["select", "with", "("].contains(&self.symbol(1)) || self.symbol(1) == "values" && self.symbol(2) == "(";
        let columns = if is_query { Vec::new() } else { self.names()? };
        let overriding = self.eat_any(&["overriding system value", "overriding user value"]);
        let overriding = overriding.map(|it| if it.contains("system") { Overriding::System } else { Overriding::User });
        let rows = if columns.is_empty() && self.eat("default values") { None } else { Some(self.query()?) };
        Ok(Insertion { columns, overriding, rows })
    }

    fn assignment(&mut self) -> Result<Assignment> {
        if self.is("(") {
            let columns = self.names()?;
            self.expect("=")?;
            return Ok(Assignment::Columns(columns, self.expr()?));
        }
        let name = self.name()?;
        if self.is(".") {
            let cause =
                format!("column {} does not exist: SET takes no table's name", windrow_codec::text::quoted(&name));
            return Err(windrow_codec::SqlState::UNDEFINED_COLUMN.error(cause));
        }
        let subscripts = self.subscripts()?;
        self.expect("=")?;
        Ok(Assignment::Column { name, subscripts, value: self.expr()? })
    }

    fn conflict(&mut self) -> Result<Conflict> {
        let constraint = self.after("on constraint", Self::name)?;
        let key = |parser: &mut Self| parser.index_key().map(|(key, _)| key);
        let keys = if self.is("(") { self.bracketed(|parser| parser.list(key))? } else { Vec::new() };
        let predicate = if keys.is_empty() { None } else { self.after("where", Self::expr)? };
        self.expect("do")?;
        let mut conflict = Conflict { keys, constraint, predicate, sets: Vec::new(), filter: None };
        if !self.eat("nothing") {
            self.expect("update set")?;
            if conflict.keys.is_empty() && conflict.constraint.is_none() {
                return Err(syntax_error("ON CONFLICT DO UPDATE needs columns or a constraint's name"));
            }
            conflict.sets = self.list(Self::assignment)?;
            conflict.filter = self.after("where", Self::expr)?;
        }
        Ok(conflict)
    }

    fn merge(&mut self) -> Result<WriteKind> {
        self.expect("using")?;
        let source = self.source()?;
        self.expect("on")?;
        let on = self.expr()?;
        let mut branches = Vec::<MergeBranch>::new();
        while self.is("when") || branches.is_empty() {
            self.refuse(&["when not matched by source"])?;
            let is_matched = self.expect_any(&["when matched", "when not matched"])? == "when matched";
            if branches.iter().any(|earlier| earlier.is_matched == is_matched && earlier.condition.is_none()) {
                return Err(syntax_error("unreachable WHEN clause specified after unconditional WHEN clause"));
            }
            let condition = self.after("and", Self::expr)?;
            self.expect("then")?;
            let verbs: &[_] =
                if is_matched { &["do nothing", "delete", "update set"] } else { &["do nothing", "insert"] };
            let action = match self.expect_any(verbs)? {
                "delete" => MergeAction::Delete,
                "update set" => MergeAction::Update(self.list(Self::assignment)?),
                "insert" => MergeAction::Insert(self.insertion()?.into()),
                _ => MergeAction::Nothing,
            };
            branches.push(MergeBranch { is_matched, condition, action });
        }
        Ok(WriteKind::Merge { source: source.into(), on, branches })
    }
}
