//! What a client call can fail with.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The node refused the request. Unless the SQLSTATE is 40003, it stored nothing.
    #[error("{0}")]
    Server(String),
    #[error("cannot connect to {0}; is a node running there? Start one with `windrow serve`")]
    Unreachable(String),
    /// A write that was under way may or may not have been stored.
    #[error("the connection to the node was lost: {0}")]
    Disconnected(std::io::Error),
    /// The connection has been given up. A write that was under way may or may not have been stored.
    #[error("the node has not answered for {0:?}")]
    TimedOut(std::time::Duration),
    /// What was to be sent, or what came back, does not fit the protocol.
    #[error(transparent)]
    Format(#[from] windrow_codec::Error),
}

impl Error {
    /// The five-character code of an error from the node.
    pub fn sqlstate(&self) -> Option<&str> {
        let Self::Server(text) = self else { return None };
        let code = text.split(' ').next()?;
        (code.len() == 5 && code.bytes().all(|byte| byte.is_ascii_digit() || byte.is_ascii_uppercase())).then_some(code)
    }

    pub(crate) fn unexpected_reply() -> Self {
        windrow_codec::SqlState::PROTOCOL_VIOLATION.error("the node sent a reply of the wrong type").into()
    }
}
