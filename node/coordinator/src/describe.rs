//! Finding a statement's parameter types and result columns without running it.

use std::sync::Arc;

use windrow_catalog::{Object, TypeKind, id_as_oid};
use windrow_cluster::Tables;
use windrow_codec::{Result, SqlState, Value};
use windrow_sql::{Body, Class, Parameters, ResultColumn, Statement};
use windrow_syntax::ast::{Command, Definition};
use windrow_values::Type;
use windrow_values::oids::Oid;

use crate::execute::PLAN_COLUMNS;
use crate::session::Session;
use crate::{Node, RowSet};

#[derive(Clone)]
pub struct Signature {
    /// The OID that the client has declared for each parameter, or else that of its type.
    pub parameters: Arc<[Oid]>,
    pub types: Arc<[Type]>,
    /// `None` for a statement that gives no rows.
    pub columns: Option<Arc<[ResultColumn]>>,
    /// The schema version that the signature holds for; 0 if it does not depend on the schema.
    pub version: u64,
    /// The search path that it holds for.
    pub path: Arc<[String]>,
}

impl Node {
    /// The type of a parameter that is declared with this OID, in the committed schema.
    pub fn type_of_oid(&self, oid: Oid) -> Type {
        type_of_oid(&self.catalog.tables(), oid)
    }
}

/// The type of a parameter that is declared with this OID. One that we do not know is read as untyped text.
fn type_of_oid(tables: &Tables, oid: Oid) -> Type {
    let own = || {
        tables.objects.iter().find_map(|(id, object)| match (object, oid.checked_sub(id_as_oid(*id))?) {
            (Object::Type(own), offset @ (0 | 1)) => match &own.kind {
                TypeKind::Enum(labels) if offset == 1 => Some(Type::Enum(labels.clone()).array()),
                TypeKind::Enum(labels) => Some(Type::Enum(labels.clone())),
                TypeKind::Domain(domain) => Some(domain.base.bare()),
            },
            _ => None,
        })
    };
    if oid == 0 { Type::Unknown } else { Type::of_oid(oid).or_else(own).unwrap_or(Type::Unknown) }
}

impl Session {
    /// Parses a statement for later runs through frames, and checks that what it names exists.
    pub async fn prepare(&mut self, sql: &str) -> Result<Arc<Statement>> {
        let statement = Statement::prepare(sql)?;
        // Frames declare no parameter types, so only unknown names are errors here. Others show when it runs.
        match self.describe(&statement, vec![0; statement.parameters()]).await {
            Err(error) if [SqlState::UNDEFINED_TABLE, SqlState::UNDEFINED_COLUMN].contains(&error.state()) => {
                Err(error)
            }
            _ => Ok(statement.into()),
        }
    }

    pub async fn columns_of(&mut self, sql: &str, values: Vec<Value<'static>>) -> Result<Arc<[ResultColumn]>> {
        let statement = self.node.statements.statement(sql)?;
        let classes = match values.len() {
            0 => vec![Class::Typed(Type::Unknown); statement.parameters()],
            count => statement.taking(count).map(|_| Parameters::Framed(values).classes())?,
        };
        let without_rows = match statement.body() {
            Body::Query(_) => RowSet::affected("", 0),
            Body::Define(definition) if matches!(&**definition, Definition::Table(create) if create.query.is_some()) => {
                RowSet::affected("", 0)
            }
            _ => RowSet::message(""),
        };
        if statement.query().is_some() {
            self.admit_alone()?;
            self.node.catalog.timestamp().await?;
        }
        Ok(self.columns(&statement, classes)?.unwrap_or(without_rows.columns))
    }

    fn columns(&self, statement: &Statement, classes: Vec<Class>) -> Result<Option<Arc<[ResultColumn]>>> {
        Ok(match statement.body() {
            Body::Command(Command::Show(name)) => Some(self.show(name)?.columns),
            Body::Query(_) => statement.plan(&self.names(), self.clock(), classes)?.columns.clone(),
            Body::Explain { .. } => Some(RowSet::of_texts("", &PLAN_COLUMNS, []).columns),
            _ => None,
        })
    }

    /// Finds a statement's parameter types and columns. `declared` has a 0 for each type that is to be inferred.
    pub async fn describe(&mut self, statement: &Statement, mut declared: Vec<Oid>) -> Result<Signature> {
        let mut version = 0;
        if statement.query().is_some() {
            self.admit_alone()?;
            self.node.catalog.timestamp().await?;
            version = self.names().tables.version;
        }
        let tables = self.names().tables;
        let mut types: Vec<_> = declared.iter().map(|oid| type_of_oid(&tables, *oid)).collect();
        let classes = |types: &[Type]| types[..statement.parameters()].iter().map(Class::of_declared).collect();
        if statement.query().is_some() && declared.contains(&0) {
            let untyped = statement.plan(&self.names(), self.clock(), classes(&types))?;
            for (place, oid) in declared.iter_mut().enumerate().filter(|(_, oid)| **oid == 0) {
                types[place] = untyped.inferred_type(place);
                *oid = types[place].oid();
            }
        }
        Ok(Signature {
            columns: self.columns(statement, classes(&types))?,
            parameters: declared.into(),
            types: types.into(),
            version,
            path: self.names().path,
        })
    }
}
