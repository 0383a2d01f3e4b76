//! DataFusion's physical rules, without the steps that give wrong answers.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;

pub fn configure(builder: &mut SessionStateBuilder) {
    let physical = builder.physical_optimizers().get_or_insert_with(PhysicalOptimizer::new);
    // It takes columns of one name for each other, and its bounds on join keys lose floats. Our rewriter has pushed
    // filters down already.
    physical.rules.retain(|rule| !rule.name().starts_with("FilterPushdown"));
    let selections = physical.rules.iter_mut().filter(|rule| rule.name() == "join_selection");
    selections.for_each(|rule| *rule = Arc::new(super::joins::Arrange));
    // A second pass meets filters that the first has given a projection, and mixes up their columns.
    let mut passes = 0..;
    physical.rules.retain(|rule| rule.name() != "ProjectionPushdown" || passes.next() == Some(0));
}
