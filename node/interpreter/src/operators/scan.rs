//! Reading a table's rows as whole records, by keys, ranges or indexes.

use bytes::Bytes;
use futures::future::BoxFuture;
use windrow_codec::Result;
use windrow_codec::row::Record;
use windrow_shard::scan::Read;
use windrow_sql::access::Seek;
use windrow_sql::eval::Step;
use windrow_sql::plan::{self, Node, Plan};
use windrow_values::Datum;

use super::Operator;
use super::vectorized::Batches;
use crate::run::Run;
use crate::{Fragment, hand_over};

/// Records that one scan of a long run holds. If it finds more, DataFusion's scan streams them.
const HELD_ROWS_MAX: usize = 16 << 10;
/// Rows of one shard that are compared to learn whether a read has changed. With more, any write to the shard counts.
const RECHECKED_ROWS_MAX: usize = 4096;

enum State<'a> {
    Closed,
    Reading(BoxFuture<'a, Result<Option<Vec<Bytes>>>>),
    Records(std::vec::IntoIter<Bytes>),
    Streaming(Batches<'a>),
}

pub struct Scan<'a> {
    plan: &'a Plan,
    scan: &'a plan::Scan,
    state: State<'a>,
    /// A row is in the registers, and has yet to pass the filters.
    has_row: bool,
    /// The records that were read all pass the filters.
    is_exact: bool,
}

pub fn seek<'a>(scan: &'a plan::Scan, run: &mut Run<'a>) -> Step<Seek> {
    let operands = scan.access.operands().map(|operand| run.eval(operand)).collect::<Step<Vec<_>>>()?;
    // Any of the first stored rows may be one that the transaction has replaced.
    let drafts = run.scope.drafts.get(&scan.table.id).into_iter().flat_map(|draft| draft.shards.values());
    let replaced: usize = drafts.map(|draft| draft.rows()).sum();
    let seek = scan.access.seek(scan, &operands, run.top(&scan.top)?.map(|top| top.saturating_add(replaced)));
    match (&run.scope.reads, &seek) {
        (None, _) => {}
        (Some(log), Seek::Keys(addresses)) => log.note_keys(&scan.table, addresses.iter()),
        (Some(log), Seek::Shards { shards, keys, filter, .. }) => {
            let is_narrowed = keys.is_some() || !filter.probes.is_empty();
            let read = || Read {
                keys: keys.clone(),
                probes: filter.probes.clone(),
                slots: slots(scan),
                most: RECHECKED_ROWS_MAX,
            };
            log.note_shards(&scan.table, shards, is_narrowed.then(read));
        }
    }
    Ok(seek)
}

/// The slots that a scan reads, with those of the key.
fn slots(scan: &plan::Scan) -> Vec<usize> {
    scan.columns.iter().map(|(_, slot)| *slot).chain(scan.table.definition.key.iter().copied()).collect()
}

impl<'a> Scan<'a> {
    pub fn new(plan: &'a Plan, scan: &'a plan::Scan) -> Self {
        Self { plan, scan, state: State::Closed, has_row: false, is_exact: false }
    }

    fn open(&mut self, run: &mut Run<'a>) -> Step<State<'a>> {
        let scan = self.scan;
        let table = &scan.table;
        let scope = run.scope;
        let most = if run.vectorizer.is_some() { HELD_ROWS_MAX } else { run.rows_left };
        let seek = seek(self.scan, run)?;
        self.is_exact = matches!(seek, Seek::Shards { is_exact: true, .. });
        if let Some(known) = &scope.known_row {
            let Seek::Keys(addresses) = &seek else { return Err(hand_over().into()) };
            let [only] = &addresses[..] else { return Err(hand_over().into()) };
            return Ok(State::Records(Vec::from_iter(known.at(table, only).ok_or_else(hand_over)?).into_iter()));
        }
        Ok(State::Reading(match seek {
            Seek::Keys(addresses) => {
                Box::pin(async move { table.get_all(&scope.drafts, &addresses, scope.snapshot).await.map(Some) })
            }
            Seek::Shards { shards, keys, filter, .. } => Box::pin(async move {
                let slots = slots(scan);
                table
                    .read(&scope.drafts, &shards, Read { keys, probes: filter.probes, slots, most }, scope.snapshot)
                    .await
            }),
        }))
    }

    fn stream(&self, run: &mut Run<'a>) -> Step<State<'a>> {
        let seeks = vec![seek(self.scan, run)?];
        let unfiltered = plan::Scan { filters: Vec::new(), ..self.scan.clone() };
        let plan = Plan { node: Node::Scan(unfiltered.into()), inputs: Vec::new(), columns: self.plan.node.made() };
        Batches::start(Fragment { plan, types: run.types.clone(), seeks, inputs: Vec::new(), top: None }, run)
            .map(State::Streaming)
    }

    /// Puts the next row in the registers, whether or not it passes.
    fn advance(&mut self, run: &mut Run<'a>) -> Step<bool> {
        loop {
            self.state = match &mut self.state {
                State::Closed => self.open(run)?,
                State::Reading(reading) => match run.wait(reading)? {
                    Some(records) => {
                        run.rows_left = run.rows_left.saturating_sub(records.len());
                        State::Records(records.into_iter())
                    }
                    None if run.vectorizer.is_none() => return Err(hand_over().into()),
                    None => self.stream(run)?,
                },
                State::Streaming(batches) => return batches.next_row(run),
                State::Records(records) => {
                    run.step()?;
                    let Some(record) = records.next() else { return Ok(false) };
                    let record = Record::new(&record)?;
                    for (id, slot) in &self.scan.columns {
                        run.set(
                            *id,
                            Datum::from_stored(self.scan.table.definition.value(record, *slot)?, &run.types.0[id.0])?,
                        );
                    }
                    return Ok(true);
                }
            };
        }
    }
}

impl<'a> Operator<'a> for Scan<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        while self.has_row || self.advance(run)? {
            self.has_row = true;
            let passes = self.is_exact && matches!(self.state, State::Records(_)) || run.holds(&self.scan.filters)?;
            self.has_row = false;
            if passes {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn restart(&mut self) {
        self.state = State::Closed;
        self.has_row = false;
    }
}
