//! Round trips, ordering and damaged input, for every format.

mod allocations;
mod frames;
mod row_buffers;
mod rows;
mod scbf;
mod scbf2;
mod strategies;
mod values;
