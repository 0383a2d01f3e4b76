//! Copies of syntax trees, for other crates. Each crate that calls `clone` on a tree compiles it again for every kind
//! of node, which takes longer than the rest of a small crate.

use sqlparser::ast;

#[inline(never)]
pub fn statement(statement: &ast::Statement) -> ast::Statement {
    statement.clone()
}

#[inline(never)]
pub fn query(query: &ast::Query) -> ast::Statement {
    ast::Statement::Query(query.clone().into())
}

#[inline(never)]
pub fn expression(expression: &ast::Expr) -> ast::Expr {
    expression.clone()
}
