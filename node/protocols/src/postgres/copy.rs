//! The messages of COPY FROM STDIN and COPY TO STDOUT.

use pgwire::messages::copy::{CopyDone, CopyInResponse, CopyOutResponse};
use pgwire::messages::response::CommandComplete;
use windrow_codec::SqlState;
use windrow_coordinator::{Feed, Outcome, StreamFormat};
use windrow_formats::postgres::copy::{Format, Options};
use windrow_shard::Op;
use windrow_sql::Parameters;
use windrow_sql::copy::{Copy, Flow};

use super::Connection;
use super::requests::{string, violation};
use super::results::{Reading, framed};
use super::wire::Failure;
use crate::listener::STREAM_IDLE_MAX;

/// Bytes that are gathered, if they have arrived, before the coordinator gets them. Some clients send a message a row.
const BATCH_BYTES: usize = 256 << 10;

impl Connection {
    /// Runs a COPY. `is_followed` says whether more statements share its transaction; if it is `None`, only the
    /// message after the data can tell.
    pub(super) async fn copy(
        &mut self,
        Copy { flow, options }: &Copy,
        is_followed: Option<bool>,
    ) -> Result<(), Failure> {
        let code = i8::from(options.format == Format::Binary);
        let rows = match flow {
            Flow::In { table, columns } => {
                let format =
                    StreamFormat::Copy { table: table.clone(), columns: columns.clone(), options: options.clone() };
                let columns = self
                    .coordinator
                    .start_stream(String::new(), format, Op::Insert, None, is_followed.unwrap_or(true))
                    .await?;
                self.wire.send(CopyInResponse::new(code, columns as i16, vec![code.into(); columns]));
                if let Err(failure) = self.copy_in().await {
                    self.coordinator.abort_stream(None).await?;
                    return Err(failure);
                }
                let rows = self.coordinator.commit_stream().await?;
                if is_followed.is_none() && self.wire.peek().await? == b'S' {
                    self.commit_implicit().await?;
                }
                rows
            }
            Flow::Out(query) => {
                let result = self
                    .execute(
                        &query.clone().into(),
                        Parameters::default(),
                        is_followed == Some(true) || !query.only_reads(),
                    )
                    .await?;
                if result.outcome != Outcome::Rows {
                    return Err(windrow_common::error::unsupported("COPY of a statement that gives no rows").into());
                }
                self.wire.send(CopyOutResponse::new(
                    code,
                    result.columns.len() as i16,
                    vec![code.into(); result.columns.len()],
                ));
                self.copy_out(result.into(), options).await?
            }
        };
        self.pass_notices();
        self.wire.send(CommandComplete::new(format!("COPY {rows}")));
        Ok(())
    }

    async fn copy_in(&mut self) -> Result<(), Failure> {
        let interrupt = self.coordinator.handle.interrupt();
        let mut batch = Vec::new();
        loop {
            let next = interrupt
                .guard(async { Ok(tokio::time::timeout(STREAM_IDLE_MAX, self.wire.request(true)).await) })
                .await?;
            let (kind, body) = next.map_err(|_| SqlState::CANCELLED.error("COPY was idle for ten minutes"))??;
            // The types: d is CopyData, c CopyDone, f CopyFail, H Flush and S Sync.
            match kind {
                b'd' => batch.extend_from_slice(&body),
                b'c' | b'H' | b'S' => {}
                b'f' => {
                    return Err(SqlState::CANCELLED
                        .error(format_args!("COPY from stdin failed: {}", string(&mut &body[..])?))
                        .into());
                }
                other => {
                    return Err(
                        violation(format_args!("message type {:?} in the middle of COPY", char::from(other))).into()
                    );
                }
            }
            if !batch.is_empty() && (kind == b'c' || batch.len() >= BATCH_BYTES || !self.wire.has_request()) {
                interrupt.check()?;
                self.coordinator.feed_stream(Feed::Copy(std::mem::take(&mut batch).into())).await?;
            }
            if kind == b'c' {
                return Ok(());
            }
        }
    }

    async fn copy_out(&mut self, mut reading: Reading, options: &Options) -> Result<u64, Failure> {
        // Clients expect a message a row, with the binary header in front of the first.
        let mut header = Vec::new();
        let mut trailer = Vec::new();
        options.begin(reading.result.columns.iter().map(|column| column.name.as_str()), &mut header)?;
        let send = |bytes: &[u8], out: &mut Vec<u8>| {
            framed(b'd', out, |out| {
                out.extend_from_slice(bytes);
                Ok(())
            })
        };
        if options.format != Format::Binary && !header.is_empty() {
            send(&std::mem::take(&mut header), &mut self.wire.output)?;
        }
        let mut rows = 0;
        for (before, most) in [(&header[..], 1), (&[], u64::MAX)] {
            let put = |values: super::results::Values<'_, '_>, zone, out: &mut Vec<u8>| {
                framed(b'd', out, |out| {
                    out.extend_from_slice(before);
                    options.put_row(values, zone, out)
                })
            };
            rows += self.send_each(&mut reading, most, put).await?;
        }
        if rows == 0 {
            trailer.extend(header);
        }
        options.end(&mut trailer);
        if !trailer.is_empty() {
            send(&trailer, &mut self.wire.output)?;
        }
        self.wire.send(CopyDone::new());
        Ok(rows)
    }
}
