//! Walking a syntax tree.
//!
//! The parser's walk is compiled anew for each type of visitor, and it is very large. Everything
//! here goes through one type, which saves minutes of each release build.

use std::ops::ControlFlow;

use sqlparser::ast::{Expr, Query, Select, TableFactor, ValueWithSpan, VisitMut, VisitorMut};
use windrow_codec::{Error, Result};

/// Each method is called on the way down, unless it says that it comes after.
pub trait Visitor {
    fn query(&mut self, _: &mut Query) -> Result<()> {
        Ok(())
    }

    fn after_query(&mut self, _: &mut Query) -> Result<()> {
        Ok(())
    }

    fn select(&mut self, _: &mut Select) -> Result<()> {
        Ok(())
    }

    fn table(&mut self, _: &mut TableFactor) -> Result<()> {
        Ok(())
    }

    fn expr(&mut self, _: &mut Expr) -> Result<()> {
        Ok(())
    }

    fn after_expr(&mut self, _: &mut Expr) -> Result<()> {
        Ok(())
    }

    fn value(&mut self, _: &mut ValueWithSpan) -> Result<()> {
        Ok(())
    }
}

struct Adapter<'a>(&'a mut dyn Visitor);

macro_rules! forward {
    ($($theirs:ident => $ours:ident($node:ty)),*) => {$(
        fn $theirs(&mut self, node: &mut $node) -> ControlFlow<Error> {
            self.0.$ours(node).map_or_else(ControlFlow::Break, ControlFlow::Continue)
        }
    )*};
}

impl VisitorMut for Adapter<'_> {
    type Break = Error;

    forward!(
        pre_visit_query => query(Query),
        post_visit_query => after_query(Query),
        pre_visit_select => select(Select),
        pre_visit_table_factor => table(TableFactor),
        pre_visit_expr => expr(Expr),
        post_visit_expr => after_expr(Expr),
        pre_visit_value => value(ValueWithSpan)
    );
}

/// Stops at the first error.
pub fn walk(node: &mut impl VisitMut, visitor: &mut dyn Visitor) -> Result<()> {
    node.visit(&mut Adapter(visitor)).break_value().map_or(Ok(()), Err)
}

/// Declares a function that shows a closure each node of one kind.
macro_rules! each {
    ($($function:ident: $method:ident($node:ty)),*) => {$(
        pub fn $function(root: &mut impl VisitMut, visit: impl FnMut(&mut $node)) {
            struct Each<F>(F);
            impl<F: FnMut(&mut $node)> Visitor for Each<F> {
                fn $method(&mut self, node: &mut $node) -> Result<()> {
                    (self.0)(node);
                    Ok(())
                }
            }
            walk(root, &mut Each(visit)).expect("this visitor returns no error");
        }
    )*};
}

each!(each_expr: after_expr(Expr), each_value: value(ValueWithSpan), each_table: table(TableFactor));
