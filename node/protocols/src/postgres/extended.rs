//! Extended queries: prepared statements and portals.

use std::collections::HashMap;
use std::sync::Arc;

use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete, PortalSuspended};
use windrow_codec::text::quoted;
use windrow_codec::{Error, SqlState};
use windrow_coordinator::{Outcome, Signature, Status};
use windrow_sql::{Body, Parameters, ResultColumn, Statement};
use windrow_syntax::ast::Command;
use windrow_values::oids::{self, Oid};
use windrow_values::{Clock, Datum, Type, binary};

use super::Connection;
use super::requests::{Request, violation};
use super::results::{Reading, description, is_binary};
use super::wire::Failure;
use crate::{STATEMENT_BYTES_MAX, STATEMENTS_MAX, too_many_statements};

/// The most portals that a connection may have open. Each may hold a running query.
const PORTALS_MAX: usize = 64;

pub const RESULT_HAS_CHANGED: &str = "cached plan must not change result type";

#[derive(Clone)]
struct Prepared {
    statement: Arc<Statement>,
    /// The parameter types that the client declared, with a 0 for each that it left unspecified.
    declared: Arc<[Oid]>,
    /// The types of the parameters and results. For the unnamed statement they are found only if they are needed.
    signature: Option<Signature>,
    /// What this counts towards the limit on bytes of prepared statements.
    bytes: usize,
}

/// A prepared statement with its parameters bound, and its result once it has started.
pub struct Portal {
    prepared: Prepared,
    parameters: Parameters,
    formats: Vec<i16>,
    reading: Option<Reading>,
    /// How many savepoints were open when the portal was made.
    depth: usize,
}

/// A connection's prepared statements and portals, by name. The unnamed ones have the empty name.
#[derive(Default)]
pub struct StatementsAndPortals {
    statements: HashMap<String, Prepared>,
    bytes: usize,
    portals: HashMap<String, Portal>,
    savepoints: Vec<String>,
}

impl StatementsAndPortals {
    pub fn forget(&mut self, name: &str) -> Option<()> {
        self.statements.remove(name).map(|prepared| self.bytes -= prepared.bytes)
    }

    pub fn end_transaction(&mut self) {
        self.portals.clear();
        self.savepoints.clear();
    }

    /// Call when a command has succeeded. A portal ends with the transaction or savepoint that it was opened under.
    pub fn follow(&mut self, command: &Command) {
        let place = |name| self.savepoints.iter().rposition(|given| given == name).unwrap_or(0);
        match command {
            Command::Commit | Command::Rollback | Command::Chain { .. } => self.end_transaction(),
            Command::Savepoint(name) => self.savepoints.push(name.clone()),
            Command::Release(name) => {
                let place = place(name);
                self.savepoints.truncate(place);
                self.portals.values_mut().for_each(|portal| portal.depth = portal.depth.min(place));
            }
            Command::RollbackTo(name) => {
                let place = place(name);
                self.savepoints.truncate(place + 1);
                self.portals.retain(|_, portal| portal.depth <= place);
            }
            _ => {}
        }
    }

    /// Forgets every prepared statement but the unnamed one.
    pub fn forget_all(&mut self) {
        self.statements.retain(|name, _| name.is_empty());
        self.bytes = self.statements.values().map(|prepared| prepared.bytes).sum();
    }
}

pub fn no_such_statement(name: &str) -> Error {
    SqlState::UNDEFINED_STATEMENT.error(format_args!("prepared statement {} does not exist", quoted(name)))
}

/// A parameter's value. That of a `reg` type stays text, since only the statement's session can look a name up.
fn parameter(bytes: &[u8], is_binary: bool, ty: &Type, clock: Clock) -> Result<Datum, Error> {
    let names_objects = matches!(ty.element().unwrap_or(ty), Type::Reg(_));
    match (ty, is_binary) {
        (Type::Array(_), true) if names_objects => Ok(binary::decode(bytes, ty)?.to_text(clock.zone).into()),
        (Type::Reg(_), true) => Ok(binary::decode(bytes, &Type::Oid)?.int().to_string().into()),
        (_, false) if names_objects => Ok(binary::text_of(bytes)?.into()),
        (_, true) => binary::decode(bytes, ty),
        (Type::Unknown | Type::Text, false) => Ok(binary::text_of(bytes)?.into()),
        (_, false) => Datum::parse(binary::text_of(bytes)?, ty, clock),
    }
}

impl Connection {
    pub(super) async fn extended(&mut self, request: Request<'_>) -> Result<(), Failure> {
        match request {
            Request::Parse { name, sql, types } => self.parse(name, sql, types).await?,
            Request::Bind { portal, statement, formats, values, result_formats } => {
                self.bind(portal, statement, &formats, &values, result_formats).await?;
            }
            Request::Describe { is_portal: false, name } => {
                let signature = self.signature(name).await?;
                self.wire.send(ParameterDescription::new(signature.parameters.to_vec()));
                self.describe_rows(signature.columns.as_deref(), &[]);
            }
            Request::Describe { name, .. } | Request::Execute { portal: name, .. } => {
                let missing =
                    || SqlState::UNDEFINED_PORTAL.error(format_args!("portal {} does not exist", quoted(name)));
                let (name, mut portal) = self.named.portals.remove_entry(name).ok_or_else(missing)?;
                match request {
                    Request::Execute { rows_max, .. } => {
                        self.run(&mut portal, u64::try_from(rows_max).ok().filter(|most| *most > 0)).await?
                    }
                    _ => self.describe(&mut portal).await?,
                }
                self.named.portals.insert(name, portal);
            }
            Request::Close { is_portal, name } => {
                if is_portal {
                    self.named.portals.remove(name).map(drop)
                } else {
                    self.named.forget(name)
                };
                self.wire.send(CloseComplete::new());
            }
            Request::Flush => self.wire.flush().await?,
            Request::Sync => self.commit_implicit().await?,
            Request::Query(_) | Request::Terminate | Request::Stale => {}
        }
        Ok(self.wire.flush_if_full().await?)
    }

    async fn parse(&mut self, name: &str, sql: &str, mut declared: Vec<Oid>) -> Result<(), Error> {
        if name.is_empty() {
            self.named.forget(name);
        } else if self.named.statements.contains_key(name) {
            return Err(
                SqlState::DUPLICATE_STATEMENT.error(format_args!("prepared statement {} already exists", quoted(name)))
            );
        }
        let statement = Arc::new(self.node.statements.statement(sql)?);
        let bytes = name.len() + sql.len() + 4 * declared.len();
        if self.named.statements.len() >= STATEMENTS_MAX || self.named.bytes + bytes > STATEMENT_BYTES_MAX {
            return Err(too_many_statements());
        }
        declared.resize(declared.len().max(statement.parameters()), 0);
        declared.iter_mut().filter(|oid| **oid == oids::UNKNOWN).for_each(|oid| *oid = 0);
        let signature = if name.is_empty() {
            None
        } else {
            Some(self.coordinator.describe(statement.clone(), declared.clone()).await?)
        };
        self.named.statements.insert(name.into(), Prepared { statement, declared: declared.into(), signature, bytes });
        self.named.bytes += bytes;
        self.wire.send(ParseComplete::new());
        Ok(())
    }

    async fn signature(&mut self, name: &str) -> Result<Signature, Error> {
        let prepared = self.named.statements.get_mut(name).ok_or_else(|| no_such_statement(name))?;
        let signature = match prepared.signature.take() {
            Some(signature) => signature,
            None => self.coordinator.describe(prepared.statement.clone(), prepared.declared.to_vec()).await?,
        };
        Ok(prepared.signature.insert(signature).clone())
    }

    async fn bind(
        &mut self,
        name: &str,
        statement: &str,
        formats: &[i16],
        values: &[Option<&[u8]>],
        result_formats: Vec<i16>,
    ) -> Result<(), Error> {
        let declared =
            self.named.statements.get(statement).ok_or_else(|| no_such_statement(statement))?.declared.clone();
        if values.len() != declared.len() || formats.len() > 1 && formats.len() != values.len() {
            return Err(violation(format_args!(
                "Bind has {} values, and the statement takes {}",
                values.len(),
                declared.len()
            )));
        }
        // Text of an unspecified type acts as an untyped literal, which saves planning twice. Binary needs the type.
        if (0..values.len()).any(|place| declared[place] == 0 && values[place].is_some() && is_binary(formats, place)) {
            self.signature(statement).await?;
        }
        let prepared = self.named.statements[statement].clone();
        let count = prepared.statement.parameters();
        let types: Arc<[_]> = match &prepared.signature {
            Some(signature) if signature.types.len() == count && !prepared.has_aged(&self.node) => {
                signature.types.clone()
            }
            // An enum may have gained a label since.
            Some(signature) => signature.parameters[..count].iter().map(|oid| self.node.type_of_oid(*oid)).collect(),
            None => declared[..count].iter().map(|oid| self.node.type_of_oid(*oid)).collect(),
        };
        let clock = self.coordinator.handle.settings.load().clock(windrow_coordinator::now());
        let value = |(place, (bytes, ty)): (usize, (&Option<&[u8]>, &Type))| {
            let value = bytes.map_or(Ok(Datum::Null), |bytes| parameter(bytes, is_binary(formats, place), ty, clock));
            value.map_err(|error| error.at(format_args!("parameter ${}", place + 1)))
        };
        let values = values.iter().zip(&*types).enumerate().map(value).collect::<Result<_, _>>()?;
        if !name.is_empty() && self.named.portals.contains_key(name) {
            return Err(SqlState::DUPLICATE_PORTAL.error(format_args!("portal {} already exists", quoted(name))));
        } else if !name.is_empty() && self.named.portals.len() >= PORTALS_MAX {
            return Err(
                SqlState::LIMIT_EXCEEDED.error(format_args!("a connection has at most {PORTALS_MAX} portals open"))
            );
        }
        let parameters = Parameters::Typed(values, types);
        self.named.portals.insert(
            name.into(),
            Portal { prepared, parameters, formats: result_formats, reading: None, depth: self.named.savepoints.len() },
        );
        self.wire.send(BindComplete::new());
        Ok(())
    }

    fn describe_rows(&mut self, columns: Option<&[ResultColumn]>, formats: &[i16]) {
        match columns {
            Some(columns) => self.wire.send(description(columns, formats)),
            None => self.wire.send(NoData::new()),
        }
    }

    async fn describe(&mut self, portal: &mut Portal) -> Result<(), Error> {
        let Prepared { statement, declared, signature, .. } = &portal.prepared;
        // Starting a query is the quickest way to its columns.
        let columns = if statement.only_reads() {
            Some(self.start(portal, false).await?.result.columns.clone())
        } else if signature.is_some() || !statement.may_give_rows() {
            signature.as_ref().and_then(|signature| signature.columns.clone())
        } else {
            let signature = self.coordinator.describe(statement.clone(), declared.to_vec()).await?;
            portal.prepared.signature.insert(signature).columns.clone()
        };
        self.describe_rows(columns.as_deref(), &portal.formats);
        Ok(())
    }

    async fn start<'a>(&mut self, portal: &'a mut Portal, is_followed: bool) -> Result<&'a mut Reading, Error> {
        if portal.reading.is_none() {
            let result =
                self.execute(&portal.prepared.statement, std::mem::take(&mut portal.parameters), is_followed).await?;
            let is_same = |old: &ResultColumn, new: &ResultColumn| {
                old.name == new.name
                    && old.logical.oid() == new.logical.oid()
                    && old.logical.modifier() == new.logical.modifier()
            };
            let has_changed = |old: &[ResultColumn]| {
                old.len() != result.columns.len()
                    || !old.iter().zip(&*result.columns).all(|(old, new)| is_same(old, new))
            };
            let promised = portal.prepared.signature.as_ref().and_then(|signature| signature.columns.as_deref());
            if result.outcome == Outcome::Rows
                && promised.is_some_and(|old| !std::ptr::eq(old, &*result.columns) && has_changed(old))
            {
                return Err(SqlState::NOT_SUPPORTED.error(RESULT_HAS_CHANGED));
            }
            portal.reading = Some(result.into());
        }
        portal.reading.as_mut().ok_or_else(windrow_common::error::internal)
    }

    async fn run(&mut self, portal: &mut Portal, most: Option<u64>) -> Result<(), Failure> {
        let statement = portal.prepared.statement.clone();
        let handle = self.coordinator.handle.clone();
        if let Body::Copy(copy) = statement.body() {
            return self.copy(copy, (handle.status() != Status::Idle).then_some(false)).await;
        }
        // A statement that has the transaction to itself can retry its conflicts, and skips the draft.
        let is_followed = handle.status() == Status::Idle && !statement.only_reads() && self.wire.peek().await? != b'S';
        if let Some(reading) = &mut portal.reading {
            if handle.status() == Status::Failed {
                return Err(SqlState::ABORTED.error("current transaction is aborted").into());
            }
            // Each Execute of a suspended portal gets a full statement timeout.
            reading.result.interrupt = Some(handle.interrupt());
        }
        // If the result's types may have changed since they were described, that error must come before the commit.
        let has_other_path =
            || portal.prepared.signature.as_ref().is_some_and(|it| it.path != handle.settings.load().path);
        let may_fail_later = statement.may_give_rows()
            && !statement.only_reads()
            && (portal.prepared.has_aged(&self.node) || has_other_path());
        let formats = portal.formats.clone();
        let reading = self.start(portal, is_followed || may_fail_later).await?;
        if !self.send_rows(reading, &formats, most.unwrap_or(u64::MAX)).await? {
            self.wire.send(PortalSuspended::new());
        }
        Ok(())
    }
}

impl Prepared {
    /// Whether the schema has changed since the statement was described.
    fn has_aged(&self, node: &windrow_coordinator::Node) -> bool {
        self.signature.as_ref().is_some_and(|signature| signature.version != node.catalog.tables().version)
    }
}
