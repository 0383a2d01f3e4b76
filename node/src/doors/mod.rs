//! The protocols that a node speaks. A door only translates; the coordinator does the work.

pub mod frames;
pub mod grpc;
