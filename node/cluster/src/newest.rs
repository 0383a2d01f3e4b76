//! A lone read by key, in one round trip and without a timestamp.
//!
//! A timestamp would also have brought this node's catalog up to date. Here the node that answers, or votes, adds its
//! vote in the catalog's group. If neither of two voters has logged more than this node has applied, no change to the
//! schema or to a user can have been acknowledged that this node lacks.

use bytes::Bytes;
use windrow_catalog::Address;
use windrow_codec::Result;
use windrow_shard::ShardError;
use windrow_shard::consensus::{Vote, node_of};

use crate::call::GetNewest;
use crate::{Catalog, Route, Table, votes};

/// The record, and another node's vote in the catalog's group.
async fn read(route: &Route, key: &[u8]) -> Result<(Option<Bytes>, Option<Vote>), ShardError> {
    if let Some(leader) = route.leading() {
        let ballot = votes::ask(&route.locator.peers, route.id, leader.standing()).await;
        if let Ok(record) = leader.get_newest(key, ballot.group).await {
            return Ok((record, ballot.catalog));
        }
    }
    let answered = route.locate(GetNewest { key: key.into() }).await?;
    Ok((answered.answer.map(|record| record.0), answered.catalog_vote))
}

impl Catalog {
    /// Whether a read of `route` is likely to bring a vote that shows this node's catalog to be current.
    fn expects_vote_from(&self, route: &Route) -> bool {
        let partners = self.standing.partners();
        let is_partner = |node| partners.into_iter().flatten().any(|partner| node_of(partner) == node);
        match route.leading() {
            Some(own) => own.standing().partners().into_iter().flatten().map(node_of).any(is_partner),
            None => route.likely_leader().is_some_and(is_partner),
        }
    }

    /// The record at `address`, with every write that was acknowledged before this call. Once it returns, this node's
    /// catalog has every change that was acknowledged before the call too.
    pub async fn get_newest(&self, table: &Table, address: &Address) -> Result<Option<Bytes>> {
        let route = &table.shards[address.shard];
        let read = async { read(route, &address.key).await.map_err(|error| table.explain(error)) };
        if !self.expects_vote_from(route) {
            let ((record, _), _) = Box::pin(futures::future::try_join(read, self.timestamp())).await?;
            return Ok(record);
        }
        let (record, vote) = read.await?;
        let current = vote.and_then(|vote| self.standing.current_index_by(vote));
        // The row may be one that a change to the schema has committed since that vote was read.
        if current.is_none_or(|index| self.applied() < index) || !self.tables().changes.is_empty() {
            self.timestamp().await?;
        }
        Ok(record)
    }
}
