//! Round trips, ordering and damaged input, for every format.

mod allocations;
mod frames;
mod rows;
mod scbf;
mod strategies;
mod values;
