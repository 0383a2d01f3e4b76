//! A write's changes, on their way from its coordinator to a shard that another node leads.

use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use prost::Message;

use super::{Changes, StagedFile};
use crate::transfer::{self, Packets, Received, cut_short};
use crate::{Env, Result};

#[derive(Message)]
struct Header {
    #[prost(bytes = "bytes", tag = "1")]
    rows: Bytes,
    #[prost(uint64, repeated, tag = "2")]
    ordinals: Vec<u64>,
    /// The number of files that follow.
    #[prost(uint64, tag = "3")]
    files: u64,
}

impl Changes {
    pub fn send(&self) -> impl Stream<Item = Bytes> + Send + use<> {
        let header =
            Header { rows: self.rows.clone(), ordinals: self.ordinals.to_vec(), files: self.files.len() as u64 };
        let files = self.files.iter().map(|file| (Some(file.segment.name().clone()), file.segment.file().clone()));
        futures::stream::iter([header.encode_to_vec().into()]).chain(transfer::packets(files.collect()))
    }

    /// Receives what [`Self::send`] sent. Rows in files are renumbered in key order, so
    /// their ordinals need not be sent.
    pub async fn receive(env: &Arc<Env>, packets: &mut Packets) -> Result<Self> {
        let header = packets.try_next().await?.and_then(|header| Header::decode(header).ok()).ok_or_else(cut_short)?;
        let mut files = Vec::new();
        let mut rows = 0;
        for _ in 0..header.files {
            let file = Received::next(env, packets).await?.ok_or_else(cut_short)?;
            // Store the file under a new name, since a second copy of the request may be arriving too.
            let (env, path) = (env.clone(), env.segments.new_id().path(&env.staging_dir));
            // Use a separate task, so that the file still has an owner to delete it if this future is cancelled.
            let staged = tokio::spawn(async move {
                let (name, path) = file.store(&env, |_| path).await?;
                StagedFile::open(&env, path, &name, rows)
            });
            let staged = staged.await.map_err(|_| cut_short())??;
            rows += u64::from(staged.segment.rows());
            files.push(staged.into());
        }
        Ok(Self { rows: header.rows, ordinals: header.ordinals.into(), files })
    }

    /// The ordinal of the row that a node which [received](Self::receive) these knows by `number`.
    pub fn ordinal_of(&self, mut number: u64) -> u64 {
        for file in &self.files {
            match number.checked_sub(file.segment.rows().into()) {
                Some(later) => number = later,
                None => return file.ordinal(number as u32),
            }
        }
        number
    }
}
