//! What the zones' indexes say of a scan's columns, for the planner.

use super::{Morsel, Source};
use crate::segment::Summary;

impl Summary {
    pub fn of(morsels: &[Morsel], slot: usize) -> Self {
        let zones = morsels.iter().filter_map(|morsel| match &morsel.source {
            Source::Zone { segment, zone, .. } | Source::Picked { segment, zone, .. } => {
                segment.zone_summary(*zone, slot)
            }
            _ => None,
        });
        zones.fold(Self::default(), Self::and)
    }
}
