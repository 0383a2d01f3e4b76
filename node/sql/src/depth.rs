//! Limits on a statement's shape, which keep everything after the parser off the end of its stack.

use std::collections::HashMap;

use sqlparser::ast;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};
use windrow_codec::{Error, Result, SqlState};

use crate::parse::{name, name_parts};
use crate::walk::{Visitor, walk};

/// Levels of brackets and CASE.
pub const NESTING_MAX: usize = 50;
/// Depth of the syntax tree, where a chain like `a OR b OR c` is as deep as it is long.
const DEPTH_MAX: usize = 2000;
/// What an arithmetic operator, a cast, a join or a set operation counts towards that depth.
/// Planning takes far longer for chains of these.
const COSTLY_OPERATOR: usize = 10;
/// Tables and subqueries in FROM that one statement may name.
pub const RELATIONS_MAX: usize = 200;

pub fn too_complex(limit: impl std::fmt::Display) -> Error {
    SqlState::TOO_COMPLEX.error(format_args!("the statement is too complex: {limit}"))
}

/// Returns how many tables the statement reads.
pub fn check_relations(statement: &mut ast::Statement) -> Result<usize> {
    let mut relations = Relations { open: vec![0], ..Relations::default() };
    walk(statement, &mut relations).map(|()| relations.open[0])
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
pub fn check_depth(tokens: &[TokenWithSpan]) -> Result<()> {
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
