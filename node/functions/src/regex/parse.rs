//! Reading PostgreSQL's regular expressions, with the character classes of locale C.

use regex_syntax::hir::{Class, HirKind};
use windrow_codec::{Error, Result, SqlState};
use windrow_values::unsupported;

/// Groups within each other, and the count in a bound such as `{2,5}`.
const DEPTH_MAX: usize = 100;
const COUNT_MAX: u32 = 1000;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Flags {
    pub ignores_case: bool,
    /// `.` and `[^…]` take no line feed.
    pub stops_at_lines: bool,
    /// `^` and `$` match at line feeds.
    pub anchors_lines: bool,
    pub is_expanded: bool,
    pub is_literal: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Edge {
    Start,
    End,
    LineStart,
    LineEnd,
    WordStart,
    WordEnd,
    Word,
    NotWord,
}

pub enum Node {
    /// Sorted ranges of characters.
    Set(Vec<(char, char)>),
    Edge(Edge),
    Around {
        node: Box<Node>,
        is_ahead: bool,
        is_negated: bool,
    },
    /// With its number, from 1.
    Group(usize, Box<Node>),
    Sequence(Vec<Node>),
    Choice(Vec<Node>),
    /// `is_greedy` is `None` for an exact count, which prefers what its node does.
    Repeat {
        node: Box<Node>,
        least: u32,
        most: Option<u32>,
        is_greedy: Option<bool>,
    },
}

fn invalid(cause: &str) -> Error {
    SqlState::INVALID_REGEX.error(format_args!("invalid regular expression: {cause}"))
}

impl Flags {
    pub fn set(&mut self, flag: char) -> Result<()> {
        match flag {
            'c' | 'i' => self.ignores_case = flag == 'i',
            'm' | 'n' | 'p' | 's' | 'w' => {
                self.stops_at_lines = "mnp".contains(flag);
                self.anchors_lines = "mnw".contains(flag);
            }
            't' | 'x' => self.is_expanded = flag == 'x',
            'q' => self.is_literal = true,
            'b' | 'e' => return Err(unsupported(format_args!("the regular expression option \"{flag}\""))),
            _ => return Err(crate::invalid(format_args!("invalid regular expression option: \"{flag}\""))),
        }
        Ok(())
    }
}

pub fn escaped(c: char) -> String {
    format!("\\x{{{:x}}}", u32::from(c))
}

/// What follows a backslash, or stands in brackets.
enum Item {
    Char(char),
    /// In the `regex` crate's syntax.
    Class(String),
    Edge(Edge),
}

pub struct Parser<'a> {
    rest: &'a str,
    flags: Flags,
    pub groups: usize,
}

impl<'a> Parser<'a> {
    pub fn new(pattern: &'a str, flags: Flags) -> Self {
        Self { rest: pattern, flags, groups: 0 }
    }

    pub fn parse(&mut self) -> Result<Node> {
        if !self.flags.is_literal {
            self.flags.is_literal = self.eat("***=");
            self.eat("***:");
            self.options()?;
        }
        if self.flags.is_literal {
            return self.rest.chars().map(|c| self.set(&escaped(c))).collect::<Result<_>>().map(Node::Sequence);
        }
        let node = self.choice(0)?;
        if self.rest.is_empty() { Ok(node) } else { Err(invalid("parentheses () not balanced")) }
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        self.rest.chars().next().inspect(|c| self.rest = &self.rest[c.len_utf8()..])
    }

    /// Takes the text before `end`, and that too.
    fn until(&mut self, end: &str, cause: &str) -> Result<&'a str> {
        let taken;
        (taken, self.rest) = self.rest.split_once(end).ok_or_else(|| invalid(cause))?;
        Ok(taken)
    }

    /// Reads embedded options such as `(?i)`, if they come next.
    fn options(&mut self) -> Result<()> {
        let Some((letters, rest)) = self.rest.strip_prefix("(?").and_then(|rest| rest.split_once(')')) else {
            return Ok(());
        };
        if !letters.is_empty() && letters.chars().all(|c| c.is_ascii_alphabetic()) {
            let is_unknown = |error: &Error| error.state() == SqlState::INVALID_PARAMETER;
            letters
                .chars()
                .try_for_each(|flag| self.flags.set(flag))
                .map_err(|it| if is_unknown(&it) { invalid("invalid embedded option") } else { it })?;
            self.rest = rest;
        }
        Ok(())
    }

    /// The characters of a class in the `regex` crate's syntax, given without its brackets.
    fn set(&self, class: &str) -> Result<Node> {
        let class = format!("{}[{class}]", if self.flags.ignores_case { "(?i)" } else { "" });
        Ok(Node::Set(
            match regex_syntax::parse(&class).map_err(|_| invalid("invalid character class or range"))?.into_kind() {
                HirKind::Class(Class::Unicode(class)) => {
                    class.iter().map(|range| (range.start(), range.end())).collect()
                }
                HirKind::Literal(literal) => String::from_utf8_lossy(&literal.0).chars().map(|c| (c, c)).collect(),
                _ => Vec::new(),
            },
        ))
    }

    fn skip_blanks(&mut self) -> Result<()> {
        loop {
            if self.eat("(?#") {
                self.until(")", "parentheses () not balanced")?;
            } else if self.flags.is_expanded && self.eat("#") {
                self.rest = self.rest.trim_start_matches(|c| c != '\n');
            } else if self.flags.is_expanded && self.rest.starts_with(|c: char| c.is_ascii_whitespace()) {
                self.next();
            } else {
                return Ok(());
            }
        }
    }

    fn choice(&mut self, depth: usize) -> Result<Node> {
        if depth > DEPTH_MAX {
            return Err(invalid("regular expression is too complex"));
        }
        let mut branches = Vec::new();
        while branches.is_empty() || self.eat("|") {
            let mut nodes = Vec::new();
            loop {
                self.options()?;
                self.skip_blanks()?;
                if self.rest.is_empty() || self.rest.starts_with(['|', ')']) {
                    break;
                }
                let atom = self.atom(depth)?;
                self.skip_blanks()?;
                nodes.push(if matches!(atom, Node::Edge(_) | Node::Around { .. }) {
                    atom
                } else {
                    self.quantified(atom)?
                });
            }
            branches.push(Node::Sequence(nodes));
        }
        Ok(if branches.len() == 1 { branches.remove(0) } else { Node::Choice(branches) })
    }

    fn is_bound(&self) -> bool {
        self.rest.strip_prefix('{').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
    }

    fn quantified(&mut self, node: Node) -> Result<Node> {
        let mut is_exact = false;
        let (least, most) = if self.eat("*") {
            (0, None)
        } else if self.eat("+") {
            (1, None)
        } else if self.eat("?") {
            (0, Some(1))
        } else if self.is_bound() {
            let bound = &self.until("}", "braces {} not balanced")?[1..];
            is_exact = !bound.contains(',');
            let (least, most) = bound.split_once(',').unwrap_or((bound, bound));
            let count = |text: &str| {
                text.trim()
                    .parse()
                    .ok()
                    .filter(|count| *count <= COUNT_MAX)
                    .ok_or_else(|| invalid("invalid repetition count(s)"))
            };
            (count(least)?, (!most.is_empty()).then(|| count(most)).transpose()?)
        } else {
            return Ok(node);
        };
        if most.is_some_and(|most| most < least) {
            return Err(invalid("invalid repetition count(s)"));
        }
        Ok(Node::Repeat { node: node.into(), least, most, is_greedy: Some(!self.eat("?")).filter(|_| !is_exact) })
    }

    fn atom(&mut self, depth: usize) -> Result<Node> {
        let lines = self.flags.anchors_lines;
        if self.is_bound() {
            return Err(invalid("quantifier operand invalid"));
        } else if let Some((_, edge)) =
            [("[[:<:]]", Edge::WordStart), ("[[:>:]]", Edge::WordEnd)].into_iter().find(|(it, _)| self.eat(it))
        {
            return Ok(Node::Edge(edge));
        }
        match self.next().unwrap_or_default() {
            '(' => self.group(depth),
            '[' => self.bracket(),
            '*' | '+' | '?' => Err(invalid("quantifier operand invalid")),
            '^' => Ok(Node::Edge(if lines { Edge::LineStart } else { Edge::Start })),
            '$' => Ok(Node::Edge(if lines { Edge::LineEnd } else { Edge::End })),
            '.' => self.set(if self.flags.stops_at_lines { "^\\n" } else { "\\x{0}-\\x{10FFFF}" }),
            '\\' => match self.escape()? {
                Item::Char(c) => self.set(&escaped(c)),
                Item::Class(class) => self.set(&class),
                Item::Edge(edge) => Ok(Node::Edge(edge)),
            },
            c => self.set(&escaped(c)),
        }
    }

    fn group(&mut self, depth: usize) -> Result<Node> {
        let opening = ["?:", "?=", "?!", "?<=", "?<!"].into_iter().find(|opening| self.eat(opening));
        if opening.is_none() && self.eat("?P<") {
            self.until(">", "invalid group name")?;
        }
        let number = self.groups + 1;
        self.groups += usize::from(opening.is_none());
        let flags = self.flags;
        let node = self.choice(depth + 1)?;
        self.flags = flags;
        if !self.eat(")") {
            return Err(invalid("parentheses () not balanced"));
        }
        Ok(match opening {
            None => Node::Group(number, node.into()),
            Some("?:") => node,
            Some(look) => {
                // Brackets in a constraint capture nothing.
                self.groups = number - 1;
                Node::Around { node: node.into(), is_ahead: !look.contains('<'), is_negated: look.contains('!') }
            }
        })
    }

    fn code(&mut self, radix: u32, least: usize, most: usize) -> Result<Item> {
        let length = self.rest.chars().take(most).take_while(|c| c.is_digit(radix)).count();
        let code = u32::from_str_radix(&self.rest[..length], radix).ok().filter(|_| length >= least);
        self.rest = &self.rest[length..];
        code.and_then(char::from_u32).map(Item::Char).ok_or_else(|| invalid("invalid escape \\ sequence"))
    }

    fn escape(&mut self) -> Result<Item> {
        if self.rest.starts_with('0') || self.rest.bytes().take_while(|byte| (b'0'..b'8').contains(byte)).count() >= 3 {
            return self.code(8, 1, 3);
        }
        let c = self.next().ok_or_else(|| invalid("invalid escape \\ sequence"))?;
        let class = |name: &str| Item::Class(format!("[:{}{name}:]", if c.is_ascii_uppercase() { "^" } else { "" }));
        Ok(match c {
            'd' | 'D' => class("digit"),
            's' | 'S' => class("space"),
            'w' | 'W' => class("word"),
            'p' | 'P' if self.eat("{") => {
                Item::Class(format!("\\{c}{{{}}}", self.until("}", "braces {} not balanced")?))
            }
            'A' => Item::Edge(Edge::Start),
            'Z' | 'z' => Item::Edge(Edge::End),
            'm' => Item::Edge(Edge::WordStart),
            'M' => Item::Edge(Edge::WordEnd),
            'y' | 'b' => Item::Edge(Edge::Word),
            'Y' | 'B' => Item::Edge(Edge::NotWord),
            'x' => self.code(16, 1, 8)?,
            'u' => self.code(16, 4, 4)?,
            'U' => self.code(16, 8, 8)?,
            'c' => Item::Char(char::from(self.next().unwrap_or_default() as u8 & 0x1F)),
            '1'..='9' => return Err(unsupported("a back-reference in a regular expression")),
            _ if let Some(place) = "aefnrtv".find(c) => Item::Char(b"\x07\x1B\x0C\n\r\t\x0B"[place].into()),
            _ if c.is_ascii_alphanumeric() => return Err(invalid("invalid escape \\ sequence")),
            _ => Item::Char(c),
        })
    }

    fn bracket_item(&mut self) -> Result<Item> {
        const CLASSES: [&str; 14] = [
            "alnum", "alpha", "ascii", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space", "upper",
            "word", "xdigit",
        ];
        if self.eat("[:") {
            let name = self.until(":]", "brackets [] not balanced")?;
            return if CLASSES.contains(&name) {
                Ok(Item::Class(format!("[:{name}:]")))
            } else {
                Err(invalid("invalid character class"))
            };
        } else if let Some(end) =
            [("[.", ".]"), ("[=", "=]")].into_iter().find_map(|(start, end)| self.eat(start).then_some(end))
        {
            let name = self.until(end, "brackets [] not balanced")?;
            return name
                .parse()
                .map(Item::Char)
                .map_err(|_| unsupported("a named collating element in a regular expression"));
        }
        match self.next().ok_or_else(|| invalid("brackets [] not balanced"))? {
            '\\' => self.escape(),
            c => Ok(Item::Char(c)),
        }
    }

    fn bracket(&mut self) -> Result<Node> {
        let is_negated = self.eat("^");
        let mut class = String::new();
        while class.is_empty() || !self.eat("]") {
            let first = self.bracket_item()?;
            let is_range = !self.rest.starts_with("-]") && self.eat("-");
            match (first, is_range.then(|| self.bracket_item()).transpose()?) {
                (Item::Char(c), None) => class += &escaped(c),
                (Item::Class(other), None) => class += &other,
                (Item::Char(low), Some(Item::Char(high))) => class += &format!("{}-{}", escaped(low), escaped(high)),
                _ => return Err(invalid("invalid character range")),
            }
        }
        self.set(&if is_negated {
            format!("^{class}{}", if self.flags.stops_at_lines { "\\n" } else { "" })
        } else {
            class
        })
    }
}
