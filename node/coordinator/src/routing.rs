//! Telling a client which node leads the shard of a statement by key.

use windrow_cluster::Route;
use windrow_codec::frame::{KeyKind, Routing};
use windrow_codec::{Result, Type};
use windrow_sql::{Body, Class};

use crate::session::Session;

fn kind_of(column: &windrow_catalog::Column) -> Option<KeyKind> {
    match column.ty {
        _ if column.logical.is_some() => None,
        ty if ty.is_integer() => Some(KeyKind::Integer),
        Type::Text | Type::Varchar(_) => Some(KeyKind::Text),
        Type::Uuid => Some(KeyKind::Uuid),
        _ => None,
    }
}

impl Session {
    /// The hint for `sql`. A statement that cannot be bound gets none, and its error when it is run.
    pub fn routing(&mut self, sql: &str) -> Result<Routing> {
        self.admit_alone()?;
        let catalog = &self.node.catalog;
        let state = catalog.state();
        let me = catalog.peers.me();
        let mut nodes = vec![(me, catalog.peers.addresses.frames.clone())];
        let others = catalog.ready_nodes().into_iter().filter(|node| *node != me);
        nodes.extend(others.filter_map(|node| Some((node, state.nodes.get(&node)?.addresses.frames.clone()))));
        let position =
            |leader| nodes.iter().position(|(node, _)| Some(*node) == leader).and_then(|at| at.try_into().ok());

        let mut routing = Routing { cluster_id: catalog.peers.identity.cluster_id.clone(), ..Routing::default() };
        let mut find_key = || {
            let statement =
                self.node.statements.statement(sql).ok().filter(|it| matches!(it.body(), Body::Query(_)))?;
            let classes = vec![Class::Typed(windrow_values::Type::Unknown); statement.parameters()];
            let prepared = statement.plan(&self.names(), self.clock(), classes).ok()?;
            // A statement that asks about its session, or changes it, must stay on its connection.
            let (table, parameters) = prepared.key_parameters(self.clock()).filter(|_| !prepared.needs_session)?;
            let definition = &table.definition;
            let part =
                |(parameter, slot): (usize, &usize)| Some((parameter as u16, kind_of(&definition.columns[*slot])?));
            routing.key = parameters.into_iter().zip(&definition.shard_by).map(part).collect::<Option<_>>()?;
            let preferred = |route: &Route| state.shards.get(&route.id)?.nodes().first().copied();
            let leader =
                |route: &Route| route.local.load().as_ref().and(route.likely_leader()).or_else(|| preferred(route));
            let leaders = table.shards.iter().map(|route| position(leader(route)).unwrap_or(0));
            routing.shards = definition.first_hashes.iter().copied().zip(leaders).collect();
            routing.only_reads = statement.only_reads();
            Some(())
        };
        find_key();
        routing.nodes = nodes.into_iter().map(|(_, address)| address).collect();
        Ok(routing)
    }
}
