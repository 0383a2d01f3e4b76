//! The standard health service. It needs no log-in, so a watch keeps a stranger's connection open.

use std::sync::Arc;
use std::task::Poll;

use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::Semaphore;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tonic_health::server::HealthService;

use super::GrpcServer;
use super::entry::ConnectionState;

/// The most watches at a time by callers who have not logged in.
const STRANGERS_WATCHES_MAX: usize = 256;

pub struct Service {
    inner: HealthService,
    grpc_server: Arc<GrpcServer>,
    places: Arc<Semaphore>,
}

impl Service {
    pub fn new(grpc_server: Arc<GrpcServer>) -> Self {
        let inner = HealthService::from_health_reporter(grpc_server.health.clone());
        Self { inner, grpc_server, places: Semaphore::new(STRANGERS_WATCHES_MAX).into() }
    }
}

fn stranger<T>(request: &Request<T>) -> Option<Arc<ConnectionState>> {
    request.extensions().get::<Arc<ConnectionState>>().filter(|pass| !pass.is_known()).cloned()
}

#[tonic::async_trait]
impl Health for Service {
    async fn check(&self, request: Request<HealthCheckRequest>) -> Result<Response<HealthCheckResponse>, Status> {
        if let Some(pass) = stranger(&request).filter(|pass| pass.is_watching()) {
            pass.refund_call();
        }
        self.inner.check(request).await
    }

    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let begin =
            |pass: Arc<ConnectionState>| self.places.clone().try_acquire_owned().map(|place| (place, pass.watch()));
        let held = stranger(&request).map(begin).transpose().map_err(|_| {
            Status::resource_exhausted(format!("{STRANGERS_WATCHES_MAX} callers are watching already without a log-in"))
        })?;
        let mut changes = self.inner.watch(request).await?.into_inner();
        let mut closed = Box::pin(self.grpc_server.closed());
        // A change comes before the end, so that a watcher hears that the node has stopped serving.
        let statuses = futures::stream::poll_fn(move |context| match changes.poll_next_unpin(context) {
            Poll::Pending => closed.as_mut().poll(context).map(|()| None),
            change => change,
        });
        let holding = statuses.inspect(move |_| {
            let _until_the_stream_is_dropped = &held;
        });
        Ok(Response::new(holding.boxed()))
    }
}
