//! Text into syntax trees, and pieces of such trees.

use sqlparser::ast;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::keywords::{Keyword, RESERVED_FOR_COLUMN_ALIAS};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};
use windrow_codec::{Diagnostics, Error, Result, SqlState};

use crate::command::{Command, Words};
use crate::depth::{NESTING_MAX, check_depth, check_relations, too_complex};
use crate::walk::each_expr;
use crate::{Body, Statement};

/// Bytes in a request's SQL. Its syntax tree takes up to some hundred times as much.
const SQL_BYTES_MAX: usize = 4 << 20;

pub fn syntax(cause: impl std::fmt::Display) -> Error {
    SqlState::SYNTAX_ERROR.error(format!("syntax error: {cause}").replace("sql parser error: ", ""))
}

/// A longer statement is parsed only if there is memory for about this much of tokens and tree.
const SMALL_BYTES_MAX: usize = 4 << 10;
const TREE_BYTES_PER_BYTE: usize = 64;

fn tokens(sql: &str) -> Result<Vec<TokenWithSpan>> {
    if sql.len() > SQL_BYTES_MAX {
        let excess = format!("a statement of {} bytes is over the limit of 4 MiB; use parameters or a load", sql.len());
        return Err(SqlState::LIMIT_EXCEEDED.error(excess));
    }
    if sql.len() > SMALL_BYTES_MAX {
        windrow_common::memory::check(TREE_BYTES_PER_BYTE * sql.len())?;
    }
    let mut tokens = Tokenizer::new(&PostgreSqlDialect {}, sql).tokenize_with_location().map_err(syntax)?;
    if sql.contains(">-") {
        tokens = tokens.into_iter().flat_map(split_minus).flatten().collect();
    }
    Ok(tokens)
}

/// The tokenizer takes the minus of `doc->-1` for a part of the operator.
fn split_minus(token: TokenWithSpan) -> [Option<TokenWithSpan>; 2] {
    let arrow = match &token.token {
        Token::CustomBinaryOperator(operator) if operator == "->-" => Token::Arrow,
        Token::CustomBinaryOperator(operator) if operator == "->>-" => Token::LongArrow,
        _ => return [Some(token), None],
    };
    [arrow, Token::Minus].map(|part| Some(TokenWithSpan::new(part, token.span)))
}

/// What `read` makes of the tokens, which must be all of them.
fn read_all<T>(tokens: Vec<TokenWithSpan>, read: impl FnOnce(&mut Parser<'_>) -> Result<T>) -> Result<T> {
    check_depth(&tokens)?;
    let parser = Parser::new(&PostgreSqlDialect {}).with_recursion_limit(4 * NESTING_MAX);
    let mut parser = parser.with_tokens_with_locations(tokens);
    let (read, rest) = (read(&mut parser)?, Words(&mut parser));
    if rest.at_end() { Ok(read) } else { Err(rest.unexpected()) }
}

pub(super) fn statement(parser: &mut Parser<'_>) -> Result<ast::Statement> {
    let mut statement = parser.parse_statement().map_err(|error| match error {
        ParserError::RecursionLimitExceeded => too_complex("it is nested too deeply"),
        other => syntax(other),
    })?;
    check_relations(&mut statement)?;
    each_expr(&mut statement, regroup);
    Ok(statement)
}

/// The parser takes a sequence's options in one order, in which `START WITH 1 INCREMENT BY 1` is not.
fn put_increments_first(tokens: &mut [TokenWithSpan]) {
    let is = |it: &TokenWithSpan, word| matches!(&it.token, Token::Word(it) if it.keyword == word);
    let is_number = |it: &TokenWithSpan| matches!(it.token, Token::Number(..));
    for place in 0..tokens.len() {
        if is(&tokens[place], Keyword::INCREMENT) {
            let is_part = |it: &TokenWithSpan| is_number(it) || matches!(it.token, Token::Whitespace(_) | Token::Minus);
            let start = tokens[..place].iter().rposition(|it| !is_part(it) && !is(it, Keyword::WITH));
            let length = tokens[place + 1..].iter().take_while(|it| is_part(it) || is(it, Keyword::BY)).count();
            if let Some(start) = start.filter(|start| is(&tokens[*start], Keyword::START))
                && tokens[start..place].iter().any(is_number)
            {
                tokens[start..=place + length].rotate_left(place - start);
            }
        }
    }
}

/// The character of `sql` that a syntax error is at, counted from 1. The parser says so only in its message.
fn position_of(error: &Error, sql: &str) -> Option<usize> {
    if error.state() != SqlState::SYNTAX_ERROR {
        return None;
    }
    if error.message().ends_with("found: EOF") {
        // Of several statements, it may be any that has ended too soon.
        let statement = sql.trim_end().trim_end_matches(';');
        return (!statement.contains(';')).then(|| statement.chars().count() + 1);
    }
    let (line, column) = error.message().rsplit_once(" at Line: ")?.1.split_once(", Column: ")?;
    let lines_before = sql.split_inclusive('\n').take(line.parse::<usize>().ok()?.checked_sub(1)?);
    column.parse::<usize>().ok()?.checked_add(lines_before.map(|line| line.chars().count()).sum())
}

/// The statements of a client's request.
pub(super) fn script(sql: &str) -> Result<Vec<Statement>> {
    statements(sql).map_err(|error| {
        let position = position_of(&error, sql);
        error.with(Diagnostics { position, ..Diagnostics::default() })
    })
}

fn statements(sql: &str) -> Result<Vec<Statement>> {
    let (mut statements, mut tokens) = (Vec::new(), tokens(sql)?.into_iter());
    while tokens.len() > 0 {
        let mut own: Vec<_> = tokens.by_ref().take_while(|token| token.token != Token::SemiColon).collect();
        put_increments_first(&mut own);
        if own.iter().any(|token| !matches!(token.token, Token::Whitespace(_))) {
            statements.push(read_all(own, |parser| match Command::parse(parser)? {
                Some(command) => Ok(Statement::new(Body::Command(command))),
                None => Statement::of(statement(parser)?),
            })?);
        }
    }
    if statements.is_empty() {
        statements.push(Statement::new(Body::Command(Command::Empty)));
    }
    let text = windrow_common::text::excerpt(sql);
    statements.iter_mut().for_each(|statement| statement.text = text.clone());
    Ok(statements)
}

/// One statement that is no [`Command`].
pub fn parse(sql: &str) -> Result<ast::Statement> {
    read_all(tokens(sql)?, statement)
}

/// An expression that the catalog has stored.
pub fn expression(sql: &str) -> Result<ast::Expr> {
    let mut expr = read_all(tokens(sql)?, |parser| parser.parse_expr().map_err(syntax))?;
    each_expr(&mut expr, regroup);
    Ok(expr)
}

/// A dotted name that arrives as a value.
pub fn dotted(text: &str) -> Result<Vec<String>> {
    read_all(tokens(text)?, |parser| Words(parser).dotted())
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
    let take = |expr: &mut ast::Expr| Box::new(take(expr));
    if let BinaryOp { left, op, right } = &mut **operand
        && (*op == Or || *op == And && !is_and)
    {
        let (op, right) = (op.clone(), take(right));
        *operand = take(left);
        regroup(expr);
        *expr = BinaryOp { left: take(expr), op, right };
    }
}

/// A name as SQL means it: folded to lower case unless it is quoted.
pub fn name(ident: &ast::Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

/// The parts of a dotted name.
pub fn name_parts(object: &ast::ObjectName) -> Vec<String> {
    object.0.iter().map(|part| part.as_ident().map_or_else(|| part.to_string(), name)).collect()
}

/// A name as SQL must spell it.
pub fn quote(name: &str) -> String {
    const RESERVED: &str = "all and any array as asc between both case cast check collate column constraint create \
        current_date current_timestamp current_user default desc distinct do else false for foreign full grant in inner is \
        join left like not null on only or primary references right table then to true unique user using when";
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    let is_reserved = |word: &Keyword| format!("{word:?}").eq_ignore_ascii_case(name);
    let needs_quotes = !name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        || !name.chars().all(is_plain)
        || RESERVED.split(' ').any(|word| word == name)
        || RESERVED_FOR_COLUMN_ALIAS.iter().any(is_reserved);
    if needs_quotes { format!("\"{}\"", name.replace('"', "\"\"")) } else { name.into() }
}

/// Text as a literal.
pub fn quote_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The SQL of a tree, to be stored. The parser's own printing takes some doubled quotes for escaped ones.
pub fn printed<T: ast::VisitMut + Clone + std::fmt::Display>(node: &T) -> String {
    let mut node = node.clone();
    super::walk::each_value(&mut node, |value| {
        if let ast::Value::SingleQuotedString(text) = &value.value {
            value.value = ast::Value::Placeholder(quote_text(text));
        }
    });
    node.to_string()
}

pub fn take(expr: &mut ast::Expr) -> ast::Expr {
    std::mem::replace(expr, ast::Expr::value(ast::Value::Null))
}

pub fn text(text: impl ToString) -> ast::Expr {
    ast::Expr::value(ast::Value::SingleQuotedString(text.to_string()))
}

pub fn column(table: &str, column: &str) -> ast::Expr {
    ast::Expr::CompoundIdentifier([table, column].map(|name| ast::Ident::with_quote('"', name)).into())
}

pub fn alias(name: &str, columns: impl IntoIterator<Item = String>) -> ast::TableAlias {
    let column = |name| ast::TableAliasColumnDef { name: ast::Ident::with_quote('"', name), data_type: None };
    let columns = columns.into_iter().map(column).collect();
    ast::TableAlias { explicit: true, name: ast::Ident::with_quote('"', name), columns, at: None }
}

/// `SELECT * FROM (query) AS alias`
pub fn select_from(query: ast::Query, alias: ast::TableAlias) -> ast::Query {
    let relation =
        ast::TableFactor::Derived { lateral: false, subquery: query.into(), alias: Some(alias), sample: None };
    let ast::Statement::Query(query) = select(Vec::new(), |select| {
        select.projection = vec![ast::SelectItem::Wildcard(Default::default())];
        select.from = vec![ast::TableWithJoins { relation, joins: Vec::new() }];
    }) else {
        unreachable!("a SELECT is a query")
    };
    *query
}

pub fn table(name: &str, alias: &str) -> ast::TableWithJoins {
    let relation = ast::TableFactor::Table {
        name: vec![ast::Ident::with_quote('"', name)].into(),
        alias: Some(self::alias(alias, [])),
        args: None,
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    };
    ast::TableWithJoins { relation, joins: Vec::new() }
}

/// A function's name, without `pg_catalog`.
pub fn function_name(function: &ast::Function) -> String {
    name_parts(&function.name).join(".").trim_start_matches("pg_catalog.").into()
}

/// A call's arguments, without a `*` or any that are named.
pub fn arguments_of(function: &mut ast::Function) -> Vec<&mut ast::Expr> {
    let ast::FunctionArguments::List(list) = &mut function.args else { return Vec::new() };
    let plain = list.args.iter_mut().filter_map(|argument| match argument {
        ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    plain.collect()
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
    Err(windrow_common::error::unsupported(format_args!("{what} with {}", windrow_codec::text::quoted(rest.trim()))))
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
