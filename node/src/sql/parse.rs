//! Text into a syntax tree, within limits that keep everything after it off the end of its stack.

use std::collections::HashMap;

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};
use windrow_codec::{Error, Result, SqlState};

use super::walk::{Visitor, each_expr, walk};

/// Bytes in a statement. Its syntax tree takes up to some hundred times as much.
const SQL_BYTES_MAX: usize = 4 << 20;
/// Levels of brackets and CASE.
const NESTING_MAX: usize = 50;
/// Depth of the syntax tree, where a chain like `a OR b OR c` is as deep as it is long.
const DEPTH_MAX: usize = 2000;
/// What an arithmetic operator, a cast, a join or a set operation counts towards that depth.
/// Planning takes far longer for chains of these.
const COSTLY_OPERATOR: usize = 10;
/// Tables and subqueries in FROM that one statement may name.
const RELATIONS_MAX: usize = 200;

fn too_complex(limit: impl std::fmt::Display) -> Error {
    SqlState::TOO_COMPLEX.error(format_args!("the statement is too complex: {limit}"))
}

/// Parses exactly one statement.
pub fn parse(sql: &str) -> Result<ast::Statement> {
    if sql.len() > SQL_BYTES_MAX {
        let excess = format!("a statement of {} bytes is over the limit of 4 MiB; use parameters or a load", sql.len());
        return Err(SqlState::LIMIT_EXCEEDED.error(excess));
    }
    let syntax = |cause: &dyn std::fmt::Display| SqlState::SYNTAX_ERROR.error(format_args!("syntax error: {cause}"));
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, sql).tokenize_with_location().map_err(|error| syntax(&error))?;
    check_depth(&tokens)?;
    let has_distinct =
        tokens.iter().any(|token| matches!(&token.token, Token::Word(word) if word.keyword == Keyword::DISTINCT));
    let mut parser =
        Parser::new(&PostgreSqlDialect {}).with_recursion_limit(4 * NESTING_MAX).with_tokens_with_locations(tokens);
    let mut statements = parser.parse_statements().map_err(|error| match error {
        ParserError::TokenizerError(cause) | ParserError::ParserError(cause) => syntax(&cause),
        ParserError::RecursionLimitExceeded => too_complex("it is nested too deeply"),
    })?;
    // The parser stops without a word at a stray END.
    if parser.peek_token_ref().token != Token::EOF {
        return Err(syntax(&format_args!("unexpected {}", parser.peek_token_ref())));
    }
    let mut statement = statements.pop().ok_or_else(|| syntax(&"the statement is empty"))?;
    if !statements.is_empty() {
        return Err(crate::error::unsupported("more than one statement in a request"));
    }
    walk(&mut statement, &mut Relations { open: vec![0], ..Relations::default() })?;
    if has_distinct {
        each_expr(&mut statement, regroup);
    }
    Ok(statement)
}

/// The parser lets IS DISTINCT FROM swallow every AND and OR to its right. This lifts them out again.
fn regroup(expr: &mut ast::Expr) {
    use ast::BinaryOperator::{And, Or};
    use ast::Expr::{BinaryOp, IsDistinctFrom, IsNotDistinctFrom, UnaryOp};
    let (operand, is_and) = match expr {
        IsDistinctFrom(_, operand) | IsNotDistinctFrom(_, operand) => (operand, false),
        UnaryOp { op: ast::UnaryOperator::Not, expr: operand } => (operand, false),
        BinaryOp { op: And, right, .. } => (right, true),
        _ => return,
    };
    let take = |expr: &mut ast::Expr| Box::new(std::mem::replace(expr, ast::Expr::value(ast::Value::Null)));
    if let BinaryOp { left, op, right } = &mut **operand
        && (*op == Or || *op == And && !is_and)
    {
        let (op, right) = (op.clone(), take(right));
        *operand = take(left);
        regroup(expr);
        *expr = BinaryOp { left: take(expr), op, right };
    }
}

/// Counts tables as they are written, and again as they are planned: each use of a WITH query is a copy of it.
#[derive(Default)]
struct Relations {
    written: usize,
    /// For each query that is being walked, its tables so far.
    open: Vec<usize>,
    /// The WITH queries met so far, and the tables of those that have been walked.
    names: HashMap<*const ast::Query, String>,
    sizes: HashMap<String, usize>,
}

impl Relations {
    fn add(&mut self, tables: usize) -> Result<()> {
        let planned = self.open.last_mut().expect("the statement itself stays open");
        *planned += tables;
        if self.written.max(*planned) > RELATIONS_MAX {
            return Err(too_complex(format_args!("it reads more than {RELATIONS_MAX} tables")));
        }
        Ok(())
    }
}

impl Visitor for Relations {
    fn query(&mut self, query: &mut ast::Query) -> Result<()> {
        let named = query.with.iter().flat_map(|with| &with.cte_tables);
        self.names.extend(named.map(|cte| (&raw const *cte.query, name(&cte.alias.name))));
        self.open.push(0);
        Ok(())
    }

    fn after_query(&mut self, query: &mut ast::Query) -> Result<()> {
        let tables = self.open.pop().unwrap_or_default();
        let Some(name) = self.names.remove(&&raw const *query) else { return self.add(tables) };
        let size = self.sizes.entry(name).or_default();
        *size = tables.max(*size);
        Ok(())
    }

    fn table(&mut self, factor: &mut ast::TableFactor) -> Result<()> {
        self.written += 1;
        let copied = match factor {
            ast::TableFactor::Table { name, .. } => self.sizes.get(&name_parts(name).join(".")).copied(),
            _ => None,
        };
        self.add(1 + copied.unwrap_or(0))
    }
}

/// What lies between one pair of brackets.
#[derive(Default)]
struct Level {
    is_case: bool,
    /// Operators since the last comma, and the most that there have been.
    chain: usize,
    longest_chain: usize,
    /// Joins and set operations, whose chains run across commas.
    spine: usize,
    deepest_child: usize,
}

impl Level {
    fn depth(&self) -> usize {
        self.longest_chain.max(self.chain) + self.spine + self.deepest_child
    }
}

/// Bounds the tree's depth from above, before there is a tree: the parser builds chains in a
/// loop, so its own limit on recursion does not see them.
fn check_depth(tokens: &[TokenWithSpan]) -> Result<()> {
    let (mut level, mut outer) = (Level::default(), Vec::new());
    let close = |level: &mut Level, outer: &mut Vec<Level>| {
        if let Some(parent) = outer.pop() {
            let depth = std::mem::replace(level, parent).depth();
            level.deepest_child = level.deepest_child.max(depth);
        }
    };
    // The parser also takes WHEN for a name. It starts a branch only after an operand, and OPERATOR(+) looks like one.
    let (mut after_operand, mut spells_operators) = (false, false);
    for token in tokens.iter().map(|token| &token.token).filter(|token| !matches!(token, Token::Whitespace(_))) {
        let keyword = if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword };
        spells_operators |= keyword == Keyword::OPERATOR;
        let ends_operand = match token {
            Token::Word(_) => {
                matches!(keyword, Keyword::NoKeyword | Keyword::END | Keyword::NULL | Keyword::TRUE | Keyword::FALSE)
            }
            _ => matches!(
                token,
                Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_) | Token::RParen
            ),
        };
        let starts_branch = std::mem::replace(&mut after_operand, ends_operand) && !spells_operators;
        match (token, keyword) {
            (Token::LParen | Token::LBracket | Token::LBrace, _) | (_, Keyword::CASE) => {
                level.chain += 1;
                outer.push(std::mem::replace(
                    &mut level,
                    Level { is_case: keyword == Keyword::CASE, ..Level::default() },
                ));
                if outer.len() > NESTING_MAX {
                    return Err(too_complex(format_args!("it is nested more than {NESTING_MAX} deep")));
                }
            }
            (Token::RParen | Token::RBracket | Token::RBrace, _) => close(&mut level, &mut outer),
            (_, Keyword::END) if level.is_case => close(&mut level, &mut outer),
            (Token::Comma, _) => level.longest_chain = level.longest_chain.max(std::mem::take(&mut level.chain)),
            (_, Keyword::WHEN) if level.is_case && starts_branch => {
                level.longest_chain = level.longest_chain.max(std::mem::take(&mut level.chain));
            }
            (_, Keyword::UNION | Keyword::INTERSECT | Keyword::EXCEPT | Keyword::MINUS | Keyword::JOIN) => {
                level.spine += COSTLY_OPERATOR;
            }
            (Token::Plus | Token::Minus | Token::Mul | Token::Div | Token::Mod | Token::DoubleColon, _) => {
                level.chain += COSTLY_OPERATOR;
            }
            (Token::Word(_), Keyword::NoKeyword | Keyword::ID | Keyword::NAME | Keyword::KEY | Keyword::VALUE) => {}
            (Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_), _) => {}
            _ => level.chain += 1,
        }
    }
    while !outer.is_empty() {
        close(&mut level, &mut outer);
    }
    if level.depth() > DEPTH_MAX {
        return Err(too_complex("it chains too many operators; use IN (…) or split it up"));
    }
    Ok(())
}

/// A name as SQL means it: folded to lower case unless it is quoted.
pub fn name(ident: &ast::Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

/// The parts of a dotted name.
pub fn name_parts(object: &ast::ObjectName) -> Vec<String> {
    object.0.iter().map(|part| part.as_ident().map_or_else(|| part.to_string(), name)).collect()
}

/// A table's own name. Every table is in the schema `public` of the database `windrow`.
pub fn table_name(parts: &[String]) -> Result<String> {
    match parts.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [name] | ["public", name] | ["windrow", "public", name] => Ok(name.into()),
        _ => Err(SqlState::INVALID_SCHEMA.error(format_args!("the schema of {:?} does not exist", parts.join(".")))),
    }
}

/// Refuses `whole` unless it is spelled as `understood`, the parts of it that the caller handles.
/// That way no clause of any dialect that the parser knows is silently passed over.
pub fn require_only(whole: &impl std::fmt::Display, understood: &str, what: &str) -> Result<()> {
    let whole = whole.to_string();
    if whole == understood {
        return Ok(());
    }
    let same = whole.split(' ').zip(understood.split(' ')).take_while(|(a, b)| a == b).count();
    let rest = whole.splitn(same + 1, ' ').last().unwrap_or_default();
    Err(crate::error::unsupported(format_args!("{what} with {}", windrow_codec::text::quoted(rest.trim()))))
}

/// Items, separated by commas.
pub fn listed<T: std::fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// `SELECT items`, to which clauses can be added.
pub fn select(items: Vec<ast::Expr>, edit: impl FnOnce(&mut ast::Select)) -> ast::Statement {
    let mut statement = parse("SELECT 1").expect("this is valid SQL");
    if let ast::Statement::Query(query) = &mut statement
        && let ast::SetExpr::Select(select) = &mut *query.body
    {
        select.projection = items.into_iter().map(ast::SelectItem::UnnamedExpr).collect();
        edit(select);
    }
    statement
}

/// A call of one of the engine's functions.
pub fn call(function: &str, arguments: Vec<ast::Expr>) -> ast::Expr {
    let args = arguments.into_iter().map(|expr| ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr))).collect();
    ast::Expr::Function(ast::Function {
        name: vec![ast::Ident::new(function)].into(),
        uses_odbc_syntax: false,
        parameters: ast::FunctionArguments::None,
        args: ast::FunctionArguments::List(ast::FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: vec![],
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}
