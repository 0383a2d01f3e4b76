//! CREATE, ALTER and DROP, apart from what a table is made of.

use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};

use super::{Parser, unsupported};
use crate::ast::{ColumnDefault, CreateIndex, CreateView, Definition, Expr, ObjectKind, TableChange};

/// The words that may follow CREATE, ALTER or DROP in PostgreSQL.
const OBJECTS: [&str; 44] = [
    "access",
    "aggregate",
    "cast",
    "collation",
    "constraint",
    "conversion",
    "database",
    "default",
    "domain",
    "event",
    "extension",
    "foreign",
    "function",
    "global",
    "group",
    "index",
    "language",
    "large",
    "local",
    "materialized",
    "operator",
    "owned",
    "policy",
    "procedure",
    "publication",
    "recursive",
    "role",
    "routine",
    "rule",
    "schema",
    "sequence",
    "server",
    "statistics",
    "subscription",
    "system",
    "tablespace",
    "temp",
    "temporary",
    "text",
    "trigger",
    "type",
    "unlogged",
    "user",
    "view",
];

/// PostgreSQL's storage parameters of indexes. They are accepted, and do nothing.
const INDEX_PARAMETERS: &str =
    "fillfactor deduplicate_items buffering fastupdate gin_pending_list_limit pages_per_range autosummarize";

impl Parser<'_> {
    fn other_object(&self, verb: &str) -> Error {
        match self.symbol(0) {
            word if OBJECTS.contains(&word) => {
                unsupported(format_args!("the statement {verb} {}", word.to_uppercase()))
            }
            _ => self.unexpected(),
        }
    }

    pub(super) fn create(&mut self) -> Result<Definition> {
        let or_replace = self.eat("or replace");
        let kinds = ["view", "table", "index", "unique index", "schema", "type", "domain", "sequence"];
        let kind = self
            .eat_any(&kinds[..if or_replace { 1 } else { kinds.len() }])
            .ok_or_else(|| self.other_object("CREATE"))?;
        Ok(match kind {
            "view" => Definition::View(self.view(or_replace)?),
            "table" => Definition::Table(self.table()?),
            "sequence" => self.create_sequence()?,
            "schema" => {
                let if_not_exists = self.eat("if not exists");
                self.refuse(&["authorization"])?;
                let name = self.name()?;
                self.refuse(&["authorization", "create"])?;
                Definition::Schema { name, if_not_exists }
            }
            "type" => {
                let name = self.dotted()?;
                if !self.eat("as enum (") {
                    return Err(unsupported("a type other than an enum or a domain"));
                }
                let labels = if self.is(")") { Vec::new() } else { self.list(Self::string)? };
                self.expect(")")?;
                Definition::Enum { name, labels }
            }
            "domain" => {
                let name = self.dotted()?;
                self.eat("as");
                Definition::Domain { name, column: self.column_named("value".into())? }
            }
            _ => Definition::Index(self.index(kind != "index")?),
        })
    }

    fn view(&mut self, or_replace: bool) -> Result<CreateView> {
        let if_not_exists = self.eat("if not exists");
        let name = self.dotted()?;
        let columns = self.names()?;
        if self.is("with") {
            return Err(unsupported("a view with options"));
        }
        self.expect("as")?;
        let start = self.start();
        let query = self.query()?;
        self.refuse(&["with check option", "with local", "with cascaded"])?;
        Ok(CreateView { name, or_replace, if_not_exists, columns, query, span: start..self.end })
    }

    fn index(&mut self, is_unique: bool) -> Result<CreateIndex> {
        let is_concurrent = self.eat("concurrently");
        let mut index = CreateIndex {
            is_unique,
            is_concurrent,
            if_not_exists: self.eat("if not exists"),
            ..CreateIndex::default()
        };
        if !self.is("on") {
            index.name = Some(self.dotted()?.join("."));
        }
        index.method = self.after("using", Self::name)?;
        self.expect("on")?;
        index.table = self.table_name()?;
        index.method = self.after("using", Self::name)?.or(index.method);
        index.keys = self.bracketed(|parser| parser.list(Self::index_key))?;
        index.included = self.after("include", Self::names)?.unwrap_or_default();
        index.equates_nulls = self.eat_any(&["nulls distinct", "nulls not distinct"]) == Some("nulls not distinct");
        let options = self.after("with", Self::options)?.unwrap_or_default();
        if let Some((name, _)) =
            options.iter().find(|(name, _)| !INDEX_PARAMETERS.split(' ').any(|known| known == name))
        {
            return Err(SqlState::INVALID_PARAMETER.error(format_args!("an index has no parameter {}", quoted(name))));
        }
        self.refuse(&["tablespace"])?;
        index.predicate = self.after("where", Self::expr)?;
        Ok(index)
    }

    pub(super) fn index_key(&mut self) -> Result<(Expr, String)> {
        let key = self.expr()?;
        let mut options = String::new();
        if self.is_name(0) && !["asc", "desc", "nulls"].contains(&self.symbol(0)) {
            options = format!(" {}", self.dotted()?.join("."));
        }
        for choices in [["asc", "desc"], ["nulls first", "nulls last"]] {
            options.extend(self.eat_any(&choices).map(|option| format!(" {}", option.to_uppercase())));
        }
        Ok((key, options))
    }

    pub(super) fn alter(&mut self) -> Result<Definition> {
        if self.eat("type") {
            let name = self.dotted()?;
            if !self.eat("add value") {
                return Err(unsupported("ALTER TYPE other than ADD VALUE"));
            }
            let if_not_exists = self.eat("if not exists");
            let label = self.string()?;
            let side = self.eat_any(&["before", "after"]);
            let neighbour = side.map(|_| self.string()).transpose()?;
            return Ok(Definition::AddLabel {
                name,
                label,
                if_not_exists,
                neighbour,
                is_before: side == Some("before"),
            });
        } else if self.eat("sequence") {
            return self.alter_sequence();
        } else if !self.eat("table") {
            return Err(self.other_object("ALTER"));
        }
        let if_exists = self.eat("if exists");
        let name = self.table_name()?;
        Ok(Definition::AlterTable { name, if_exists, changes: self.list(Self::table_change)? })
    }

    /// Refuses the clause that comes next, which need not be one of PostgreSQL's.
    fn other_change(&self, statement: &str) -> Error {
        match self.is_name(0) {
            true => unsupported(format_args!(
                "{statement} with {}",
                [self.symbol(0), self.symbol(1)].join(" ").trim().to_uppercase()
            )),
            false => self.unexpected(),
        }
    }

    pub(super) fn cascades(&mut self) -> bool {
        self.eat_any(&["cascade", "restrict"]) == Some("cascade")
    }

    fn table_change(&mut self) -> Result<TableChange> {
        self.refuse(&["rename constraint"])?;
        let verbs = [
            "add",
            "drop constraint",
            "drop",
            "rename to",
            "rename",
            "alter constraint",
            "alter",
            "validate constraint",
            "owner to",
        ];
        Ok(match self.eat_any(&verbs) {
            Some("add") if self.is_constraint() => TableChange::AddConstraint(self.table_constraint()?),
            Some("add") => {
                let mut if_not_exists = self.eat("if not exists");
                self.eat("column");
                if_not_exists |= self.eat("if not exists");
                TableChange::AddColumn { column: self.column()?, if_not_exists }
            }
            Some("drop constraint") => TableChange::DropConstraint {
                if_exists: self.eat("if exists"),
                name: self.name()?,
                cascades: self.cascades(),
            },
            Some("validate constraint") => TableChange::ValidateConstraint(self.name()?),
            Some("alter constraint") => TableChange::AlterConstraint {
                name: self.name()?,
                options: self.constraint_options(Default::default())?,
            },
            Some("drop") => {
                self.eat("column");
                TableChange::DropColumn {
                    if_exists: self.eat("if exists"),
                    name: self.name()?,
                    cascades: self.cascades(),
                }
            }
            Some("rename to") => TableChange::Rename(self.name()?),
            Some("rename") => {
                self.eat("column");
                let old = self.name()?;
                self.expect("to")?;
                TableChange::RenameColumn { old, new: self.name()? }
            }
            Some("alter") => self.column_change()?,
            Some(_) => self.name().map(|_| TableChange::SetOptions(Vec::new()))?,
            None if self.is("set (") => {
                self.advance();
                TableChange::SetOptions(self.options()?)
            }
            None => return Err(self.other_change("ALTER TABLE")),
        })
    }

    fn column_change(&mut self) -> Result<TableChange> {
        self.eat("column");
        let column = self.name()?;
        if self.eat("drop identity") {
            return Ok(TableChange::DropIdentity { column, if_exists: self.eat("if exists") });
        } else if let Some(change) = self.identity_change(&column)? {
            return Ok(change);
        }
        let default =
            match self.eat_any(&["set not null", "drop not null", "set default", "drop default", "add generated"]) {
                Some("set default") => Some(ColumnDefault::Expression(self.expr()?)),
                Some("drop default") => None,
                Some("add generated") => Some(ColumnDefault::Identity(self.identity()?.into())),
                Some(phrase) => return Ok(TableChange::SetNotNull { column, not_null: phrase.starts_with("set") }),
                None => return Err(self.other_change("ALTER COLUMN")),
            };
        Ok(TableChange::SetDefault { column, default })
    }

    pub(super) fn drop(&mut self) -> Result<Definition> {
        let kinds = [
            ("table", ObjectKind::Table),
            ("view", ObjectKind::View),
            ("index concurrently", ObjectKind::Index),
            ("index", ObjectKind::Index),
            ("schema", ObjectKind::Schema),
            ("type", ObjectKind::Type),
            ("domain", ObjectKind::Domain),
            ("sequence", ObjectKind::Sequence),
        ];
        let (_, kind) = kinds.into_iter().find(|(word, _)| self.eat(word)).ok_or_else(|| self.other_object("DROP"))?;
        Ok(Definition::Drop {
            kind,
            if_exists: self.eat("if exists"),
            names: self.list(Self::dotted)?,
            cascades: self.cascades(),
        })
    }
}
