//! Statements that write: INSERT, UPDATE, DELETE and MERGE, a WITH that has those, and queries that lock rows.

use windrow_codec::{Result, Rounding};
use windrow_interpreter::{Page, Row};
use windrow_shard::Op;
use windrow_sql::prepared::{Action, Part, QueryPlace, Write};
use windrow_values::Type;

use crate::RowSet;
use crate::conflict::Resolver;
use crate::load::{Load, Target};
use crate::rewrites::Rewrites;
use crate::run::Run;
use crate::transaction::Transaction;
use crate::writer::{Writer, Written, values_of_record};

fn rows_of(pages: &[Page], types: &[Type]) -> Result<Vec<Row>> {
    let row =
        |page: &Page, row: usize| types.iter().enumerate().map(|(column, ty)| page.datum(row, column, ty)).collect();
    pages.iter().flat_map(|page| (0..page.rows()).map(move |number| row(page, number))).collect()
}

impl Transaction {
    /// Starts a load for a SQL statement, whose casts round rather than refuse.
    pub(super) fn sql_load(&self, target: Target, op: Op, defaulted: impl Fn(usize) -> bool) -> Result<Load> {
        let mut load = self.load(target, op, defaulted)?;
        load.rounding = Rounding::Round;
        // An insert has not read the rows that it writes, so no newer write of them can have misled it.
        load.isolated = op != Op::Insert;
        load.has_read_keys = load.isolated;
        Ok(load)
    }

    /// Runs a statement's stages and then its own action. All of them read the rows as they were at its start.
    pub(super) async fn change(&mut self, mut run: Run, is_last: bool) -> Result<RowSet> {
        let prepared = run.prepared.clone();
        self.rewrites = Rewrites::of(&prepared, &self.node().env);
        for (number, stage) in prepared.stages.iter().enumerate() {
            let (part, pages) = match &stage.action {
                Action::Query(_) => (
                    Part::Source,
                    self.caller
                        .start(&run, QueryPlace { stage: Some(number), part: Part::Source })
                        .await?
                        .hold()
                        .await?,
                ),
                Action::Write(write) => {
                    (Part::Returning, Box::pin(self.write(&mut run, Some(number), write, false)).await?.1)
                }
            };
            let types: Vec<_> =
                if pages.is_empty() { Vec::new() } else { run.column_types(Some(number), part).cloned().collect() };
            run.scope.stores.insert(stage.store, rows_of(&pages, &types)?.into());
        }
        let result = match &prepared.action {
            Action::Write(write) => match (self.write(&mut run, None, write, is_last).await?, &prepared.columns) {
                ((_, pages), Some(columns)) => {
                    RowSet::of_pages(write.tag, columns.clone(), pages, run.scope.clock.zone)
                }
                ((rows, _), None) => RowSet::affected(write.tag, rows),
            },
            Action::Query(_) => {
                let pages = self.caller.start(&run, QueryPlace::MAIN).await?.hold().await?;
                let mut result = RowSet::of_pages(
                    "SELECT",
                    prepared.columns.clone().unwrap_or_default(),
                    pages,
                    run.scope.clock.zone,
                );
                result.may_have_written = !prepared.stages.is_empty();
                result
            }
        };
        self.lock_selected_by(&run).await?;
        if !self.rewrites.is_empty() {
            Box::pin(std::mem::take(&mut self.rewrites).check()).await?;
        }
        Ok(result.with_effects(&run))
    }

    pub(super) async fn lock_selected_by(&mut self, run: &Run) -> Result<()> {
        match &run.services {
            Some(services) if !run.prepared.locks.is_empty() => Box::pin(self.lock_selected(services)).await,
            _ => Ok(()),
        }
    }

    /// Returns the number of rows written, and the pages of any RETURNING.
    async fn write(
        &mut self,
        run: &mut Run,
        stage: Option<usize>,
        write: &Write,
        is_last: bool,
    ) -> Result<(u64, Vec<Page>)> {
        let mut rows = self.caller.start(run, QueryPlace { stage, part: Part::Source }).await?;
        // A draft that is shared would have to be copied before it is added to.
        if stage.is_none() && !write.reads_later() {
            run.scope.drafts.clear();
        }
        let mut writer = Writer::new(self, run, write, write.returning.is_some() || write.conflict.is_some())?;
        let mut resolver =
            write.conflict.as_deref().map(|conflict| Box::new(Resolver::new(self, write, conflict, stage)));
        writer.loads.iter_mut().for_each(|load| load.only_validates = resolver.is_some());
        while let Some(page) = rows.next().await? {
            writer.push(self, &page).await?;
            if let Some(resolver) = &mut resolver {
                Box::pin(resolver.take(self, run, &writer.loads[0].take_proposed())).await?;
            }
        }
        drop(rows);
        self.lock_selected_by(run).await?;
        let Written { rows, kept, extras } = match resolver {
            Some(resolver) => {
                let drawn = writer.loads[0].defaults.drawn();
                drawn.into_iter().for_each(|(sequence, value)| self.caller.handle.note_drawn(sequence, value));
                Box::pin(resolver.finish(self)).await?
            }
            None => writer.finish(self, is_last).await?,
        };
        let Some(returning) = &write.returning else { return Ok((rows, Vec::new())) };
        let mut stored = kept
            .records
            .iter()
            .map(|record| values_of_record(&write.table.definition, record, &run.scope))
            .collect::<Result<Vec<_>>>()?;
        stored.iter_mut().zip(extras).for_each(|(row, extras)| row.extend(extras));
        run.scope.stores.insert(returning.store, stored.into());
        let pages = Box::pin(self.caller.start(run, QueryPlace { stage, part: Part::Returning })).await?.hold().await?;
        Ok((rows, pages))
    }
}
