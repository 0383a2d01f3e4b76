//! The table that an import is for.

use anyhow::{Context, Result};
use windrow_codec::scbf::{Field, Kind};
use windrow_codec::{SqlState, Value};
use windrow_proto::Client;

use super::names::{identifier, match_columns};

/// A column that is loaded, and the constraints that the client can check before it sends a row.
#[derive(Clone)]
pub struct Target {
    pub field: Field,
    pub not_null: bool,
    /// The `n` of CHAR(n) or VARCHAR(n).
    pub length: Option<usize>,
    pub content: Content,
}

/// What the values of a column are, beyond what its field says.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    AsSent,
    /// Numbers that are sent as text, such as those of a bare NUMERIC.
    Numbers,
    /// Times, intervals, addresses or arrays that are sent as text. No word for NULL is one of them.
    Notation,
}

impl Target {
    /// The kind whose spellings its values may have in a file.
    pub fn spelled_kind(&self) -> Kind {
        if self.content == Content::Numbers { Kind::Double } else { self.field.kind }
    }
}

pub struct Table {
    pub name: String,
    /// The name as SQL text, quoted if necessary.
    pub sql: String,
    pub exists: bool,
    pub columns: Vec<Target>,
}

/// Gives each column's name, NOT NULL, length and category. 1042 and 1043 are the OIDs of CHAR and VARCHAR.
const RULES: &str =
    "SELECT attname, attnotnull, CASE WHEN atttypid IN (1042, 1043) AND atttypmod > 4 THEN atttypmod - 4 END,
        CASE WHEN typname NOT LIKE 'reg%' THEN typcategory::text END
    FROM pg_attribute LEFT JOIN pg_type ON pg_type.oid = atttypid WHERE attrelid = to_regclass($1)";

impl Table {
    /// Looks up `name`, which may include a schema: first as spelled, then in lower case, as SQL would fold it.
    pub async fn find(client: &mut Client, name: &str) -> Result<Self> {
        let spellings = |name: &str| {
            let qualified =
                name.split_once('.').map(|(schema, name)| format!("{}.{}", identifier(schema), identifier(name)));
            [Some(identifier(name)), qualified]
                .into_iter()
                .flatten()
                .map(|sql| (name.to_owned(), sql))
                .collect::<Vec<_>>()
        };
        let mut last = Default::default();
        for (name, sql) in [spellings(name), spellings(&name.to_ascii_lowercase())].concat() {
            let fields = match client.query(&format!("SELECT * FROM {sql} LIMIT 0"), &[]).await {
                Err(error) if error.sqlstate() == Some(SqlState::UNDEFINED_TABLE.0) => {
                    last = (name, sql);
                    continue;
                }
                result => result?.fields,
            };
            let rules = client.query(RULES, &[sql.as_str().into()]).await?;
            let rules = rules.rows()?;
            let target = |field: Field| {
                let rule = rules.iter().find(|rule| rule[0] == field.name.as_str().into());
                let length =
                    rule.and_then(|rule| if let Value::Int(length) = rule[2] { Some(length as usize) } else { None });
                let content = match rule.filter(|_| field.kind == Kind::Text).map(|rule| &rule[3]) {
                    Some(Value::Text(category)) if category == "N" => Content::Numbers,
                    Some(Value::Text(category)) if "DTIA".contains(&**category) => Content::Notation,
                    _ => Content::AsSent,
                };
                Target { not_null: rule.is_some_and(|rule| rule[1] == true.into()), length, content, field }
            };
            return Ok(Self { name, sql, exists: true, columns: fields.into_iter().map(target).collect() });
        }
        Ok(Self { name: last.0, sql: last.1, exists: false, columns: Vec::new() })
    }

    pub fn fields(&self) -> Vec<Field> {
        self.columns.iter().map(|column| column.field.clone()).collect()
    }

    /// The CREATE TABLE statement for these columns and this primary key.
    pub fn creation(&self, fields: &[Field], key: &[String]) -> Result<String> {
        let name = |field: &Field| format!("\"{}\"", field.name);
        let mut elements: Vec<_> =
            fields.iter().map(|field| format!("{} {}", name(field), field.kind.sql_type())).collect();
        if !key.is_empty() {
            let key: Vec<_> = match_columns(key, fields).context("--key")?.iter().map(name).collect();
            elements.push(format!("PRIMARY KEY ({})", key.join(", ")));
        }
        Ok(format!("CREATE TABLE {} ({})", self.sql, elements.join(", ")))
    }

    /// Drops the table that a failed import created, unless rows have reached it after all.
    pub async fn drop_if_empty(&self, client: &mut Client) {
        let rows = client.query(&format!("SELECT 1 FROM {} LIMIT 1", self.sql), &[]).await;
        if rows.is_ok_and(|rows| rows.groups.is_empty()) {
            drop(client.query(&format!("DROP TABLE {}", self.sql), &[]).await);
        }
    }
}
