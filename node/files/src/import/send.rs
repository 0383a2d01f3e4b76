//! Sending a plan's rows as one load.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Error, Result, anyhow};
use futures::StreamExt;
use windrow_codec::SqlState;
use windrow_proto::Client;

use super::plan::{Plan, map_pieces};
use super::rejects::Rejects;
use super::rows::{Read, Rows};
use super::source::Piece;
use super::{Choices, Table};

/// Attempts at a load when the node is lost. They share one load id, so the rows are stored at most once.
const TRIES_MAX: usize = 3;
/// The most rows that the node may refuse and `--rejects` set aside. Each one makes the load start again.
const REFUSED_MAX: usize = 100;

#[derive(Default)]
pub struct Tally {
    pub rows: u64,
    pub empty: u64,
    pub rejected: u64,
}

/// Why a load stopped.
pub enum Stop {
    /// A bad row that the client found, and that a more thorough plan might be able to read.
    BadRow(Error),
    Failed(Error),
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

#[derive(Clone)]
struct Sender {
    plan: Arc<Plan>,
    is_lenient: bool,
    /// For each source, why the node has refused the rows at these positions.
    refused: Arc<Vec<BTreeMap<usize, String>>>,
    id: [u8; 16],
}

/// For each piece that has been sent: its source's index, and its number of rows.
type Sent = Vec<(usize, usize)>;

impl Sender {
    fn read(&self, source: usize, piece: &Piece, keeps_positions: bool) -> Read {
        let Plan { targets, sources, fillings, .. } = &*self.plan;
        let capacity = if piece.group.is_some() { 0 } else { piece.range.len() / (6 * targets.len().max(1)) };
        let columns = targets.iter().zip(fillings[source].iter().copied());
        let mut rows = Rows::new(columns, capacity, self.is_lenient, &self.refused[source], keeps_positions);
        sources[source].format.read(piece, &mut rows);
        rows.finish()
    }

    async fn attempt(
        &self,
        to: Option<(&mut Client, &Table)>,
        choices: &Choices,
        sent: &mut Sent,
    ) -> Result<Tally, Stop> {
        let mut tally = Tally::default();
        let own = self.clone();
        let mut rejects = choices.rejects.as_deref().map(Rejects::create).transpose()?;
        let mut pieces =
            map_pieces(&self.plan.sources, usize::MAX, "Loading", move |source, piece| own.read(source, piece, false));
        let mut load = match to {
            Some((client, table)) => {
                Some(client.load(&table.name, &self.plan.fields(), choices.mode.of_load(), Some(self.id)).await?)
            }
            None => None,
        };
        while let Some((number, Read { group, bad, empty, .. })) = pieces.next().await.transpose()? {
            let source = &self.plan.sources[number];
            for bad in &bad {
                let stop = || Stop::BadRow(anyhow!("{}: {}", source.place(bad.span.start), bad.cause));
                rejects.as_mut().ok_or_else(stop)?.add(number, source, bad)?;
            }
            let rows = group.as_ref().map_or(0, |group| group.rows);
            tally = Tally {
                rows: tally.rows + rows as u64,
                empty: tally.empty + empty,
                rejected: tally.rejected + bad.len() as u64,
            };
            sent.push((number, rows));
            if let Some((load, group)) = load.as_mut().zip(group) {
                load.send(&group).await?;
            }
        }
        // The rejects file is flushed before the commit, so that no row is missing from both it and the table.
        rejects.map(Rejects::finish).transpose()?;
        if let Some(load) = load {
            load.commit().await?;
        }
        Ok(tally)
    }

    /// Turns the node's "row 5" into a source, a position and a cause.
    fn locate(&self, error: &windrow_proto::Error, sent: &Sent) -> Option<(usize, usize, String)> {
        let state = error.sqlstate()?;
        let text = error.to_string();
        let (row, cause) = text[state.len()..].strip_prefix(" row ")?.split_once([':', ','])?;
        let mut before = row.parse::<usize>().ok()?.checked_sub(1)?;
        let found = sent.iter().position(|(_, rows)| before.checked_sub(*rows).map(|rest| before = rest).is_none())?;
        let source = sent[found].0;
        let earlier = sent[..found].iter().filter(|(of, _)| *of == source).count();
        let piece = self.plan.sources[source].format.pieces().nth(earlier)?.ok()?;
        Some((source, *self.read(source, &piece, true).positions?.get(before)?, format!("{state}{cause}")))
    }
}

/// Sends the plan's rows as one load, with retries. If `to` is `None`, as in a dry run, they are only read.
pub async fn send(plan: &Arc<Plan>, mut to: Option<(&mut Client, &Table)>, choices: &Choices) -> Result<Tally, Stop> {
    let refused = vec![BTreeMap::new(); plan.sources.len()].into();
    let id = uuid::Uuid::new_v4().into_bytes();
    let mut sender = Sender { plan: plan.clone(), is_lenient: choices.rejects.is_some(), refused, id };
    let mut tries = 1;
    loop {
        let mut sent = Sent::new();
        let to = to.as_mut().map(|(client, table)| (&mut **client, *table));
        let error = match sender.attempt(to, choices, &mut sent).await {
            Err(Stop::Failed(error)) => error.downcast::<windrow_proto::Error>()?,
            other => return other,
        };
        let is_lost = matches!(error, windrow_proto::Error::Disconnected(_))
            || error.sqlstate() == Some(SqlState::OUTCOME_UNKNOWN.0);
        match sender.locate(&error, &sent) {
            None if is_lost && tries < TRIES_MAX => tries += 1,
            None if tries > 1 => {
                return Err(Error::from(error).context("the rows may or may not have been stored").into());
            }
            None => return Err(error.into()),
            Some((source, position, cause))
                if sender.is_lenient && sender.refused.iter().flatten().count() < REFUSED_MAX =>
            {
                Arc::make_mut(&mut sender.refused)[source].insert(position, cause);
            }
            Some((source, position, cause)) => {
                let is_repeat = cause.starts_with(SqlState::UNIQUE_VIOLATION.0);
                let limit = if sender.is_lenient {
                    format!(", since the node has refused over {REFUSED_MAX} rows")
                } else {
                    String::new()
                };
                let hint = if is_repeat { ". --mode upsert or skip allows repeats" } else { "" };
                return Err(anyhow!(
                    "{}: {cause}; nothing was stored{limit}{hint}",
                    plan.sources[source].place(position)
                )
                .into());
            }
        }
    }
}
