//! Checks on a gRPC call before its body is read, since a message's announced length is allocated at once.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::{Request, Response};
use tonic::server::NamedService;

use super::GrpcServer;
use super::entry::ConnectionState;

#[derive(Clone)]
pub struct Guarded<S> {
    inner: S,
    /// The server that callers log in to; `None` if the service is open to all.
    grpc_server: Option<Arc<GrpcServer>>,
}

impl<S> Guarded<S> {
    pub fn open(inner: S) -> Self {
        Self { inner, grpc_server: None }
    }

    /// Each call gets the caller's [account](windrow_access::Account) as an extension.
    pub fn with_log_in(inner: S, grpc_server: Arc<GrpcServer>) -> Self {
        Self { inner, grpc_server: Some(grpc_server) }
    }
}

impl<S: NamedService> NamedService for Guarded<S> {
    const NAME: &'static str = S::NAME;
}

async fn check(grpc_server: Option<Arc<GrpcServer>>, request: &mut Request<Body>) -> Result<(), Status> {
    let pass = request.extensions().get::<Arc<ConnectionState>>().cloned();
    let pass = pass.ok_or_else(|| Status::internal("the caller is unknown"))?;
    if !pass.may_call() {
        return Err(Status::resource_exhausted("too many calls on a connection that has not logged in"));
    }
    if let Some(grpc_server) = grpc_server {
        let header = request.headers().get("authorization").map(|header| header.as_bytes().to_vec());
        let account = grpc_server.log_in(pass, header).await?;
        request.extensions_mut().insert(account);
    }
    Ok(())
}

impl<S> Service<Request<Body>> for Guarded<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send> + Clone + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    /// Generated services are always ready.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let Self { mut inner, grpc_server } = self.clone();
        Box::pin(async move {
            match check(grpc_server, &mut request).await {
                Ok(()) => inner.call(request).await,
                Err(refusal) => Ok(refusal.into_http()),
            }
        })
    }
}
