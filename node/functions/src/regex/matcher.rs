//! Matching by PostgreSQL's rules: the leftmost match, and of those the longest, or the shortest if the expression's
//! first quantifier is lazy. Each part then takes what it prefers, from left to right.
//!
//! Libraries pick the first alternative that fits instead, so the `regex` crate only says where a match begins. From
//! there this follows sets of positions through the tree, which never takes exponential time.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ops::Range;

use windrow_codec::{Result, SqlState};

use super::parse::{Edge, Flags, Node, Parser, escaped};

/// Positions that the search for one match may visit, beyond so many for each byte of the text.
const STEPS_MAX: usize = 20_000_000;
const STEPS_PER_BYTE: usize = 16;

/// The whole match, and then each group that took part.
pub type Captures = Vec<Option<Range<usize>>>;

pub struct Regex {
    node: Node,
    pub groups: usize,
    /// `None` if the library lacks something in the expression.
    finder: Option<::regex::Regex>,
}

impl Node {
    fn prefers_longest(&self) -> Option<bool> {
        match self {
            Self::Set(_) | Self::Edge(_) | Self::Around { .. } => None,
            Self::Group(_, node) => node.prefers_longest(),
            Self::Sequence(nodes) => nodes.iter().find_map(Self::prefers_longest),
            Self::Choice(_) => Some(true),
            Self::Repeat { node, is_greedy, .. } => is_greedy.or_else(|| node.prefers_longest()),
        }
    }

    fn has_group(&self) -> bool {
        match self {
            Self::Group(..) => true,
            Self::Sequence(nodes) | Self::Choice(nodes) => nodes.iter().any(Self::has_group),
            Self::Repeat { node, .. } => node.has_group(),
            _ => false,
        }
    }

    /// The expression in the `regex` crate's syntax.
    fn translated(&self) -> Option<String> {
        let all = |nodes: &[Self]| nodes.iter().map(Self::translated).collect::<Option<Vec<_>>>();
        Some(match self {
            Self::Set(ranges) => format!(
                "[{}]",
                String::from_iter(ranges.iter().map(|(low, high)| escaped(*low) + "-" + &escaped(*high)))
            ),
            Self::Edge(edge) => ["\\A", "\\z", "(?m:^)", "(?m:$)", "(?-u:\\b{start})", "(?-u:\\b{end})", "(?-u:\\b)"]
                .get(*edge as usize)?
                .to_string(),
            Self::Around { .. } => return None,
            Self::Group(_, node) => node.translated()?,
            Self::Sequence(nodes) => all(nodes)?.concat(),
            Self::Choice(nodes) => format!("(?:{})", all(nodes)?.join("|")),
            Self::Repeat { node, least, most, .. } => {
                format!("(?:{}){{{least},{}}}", node.translated()?, most.map(|it| it.to_string()).unwrap_or_default())
            }
        })
    }
}

impl Regex {
    pub fn new(pattern: &str, flags: Flags) -> Result<Self> {
        let mut parser = Parser::new(pattern, flags);
        let node = parser.parse()?;
        let finder = node.translated().and_then(|translated| ::regex::Regex::new(&translated).ok());
        Ok(Self { node, groups: parser.groups, finder })
    }

    pub fn is_match(&self, text: &str) -> Result<bool> {
        self.finder.as_ref().map_or_else(|| Ok(self.find(text, 0)?.is_some()), |finder| Ok(finder.is_match(text)))
    }

    /// The first match that begins at byte `from` or later.
    pub fn find(&self, text: &str, from: usize) -> Result<Option<Captures>> {
        let search = Search { text, steps_left: Cell::new(STEPS_MAX + STEPS_PER_BYTE * text.len()) };
        let first = self.finder.as_ref().map_or(Some(from), |finder| Some(finder.find_at(text, from)?.start()));
        for start in first.into_iter().flat_map(|first| first..=text.len()).filter(|at| text.is_char_boundary(*at)) {
            if let Some(end) = preferred(search.ends(&self.node, vec![start])?, self.node.prefers_longest()).next() {
                let mut captures = vec![None; self.groups + 1];
                captures[0] = Some(start..end);
                return search.dissect(&self.node, start..end, &mut captures).map(|()| Some(captures));
            }
        }
        Ok(None)
    }
}

/// Sorted positions, best first.
fn preferred(mut ends: Vec<usize>, prefers_longest: Option<bool>) -> impl Iterator<Item = usize> {
    if prefers_longest != Some(false) {
        ends.reverse();
    }
    ends.into_iter()
}

struct Search<'a> {
    text: &'a str,
    steps_left: Cell<usize>,
}

impl Search<'_> {
    fn is_at(&self, edge: Edge, at: usize) -> bool {
        let before = self.text.as_bytes()[..at].last();
        let after = self.text.as_bytes().get(at);
        let [was_word, is_word] =
            [before, after].map(|byte| byte.is_some_and(|byte| byte.is_ascii_alphanumeric() || *byte == b'_'));
        match edge {
            Edge::Start => before.is_none(),
            Edge::End => after.is_none(),
            Edge::LineStart => before.is_none_or(|byte| *byte == b'\n'),
            Edge::LineEnd => after.is_none_or(|byte| *byte == b'\n'),
            Edge::WordStart => !was_word && is_word,
            Edge::WordEnd => was_word && !is_word,
            Edge::Word => was_word != is_word,
            Edge::NotWord => was_word == is_word,
        }
    }

    /// Where a match of `node` can end, if it begins at one of `starts`. Both are sorted.
    fn ends(&self, node: &Node, mut starts: Vec<usize>) -> Result<Vec<usize>> {
        let left = self.steps_left.get().checked_sub(starts.len() + 1);
        self.steps_left.set(
            left.ok_or_else(|| SqlState::TOO_COMPLEX.error("the regular expression is too complex for this text"))?,
        );
        match node {
            _ if starts.is_empty() => {}
            Node::Set(ranges) => starts.retain_mut(|at| {
                let Some(c) = self.text[*at..].chars().next() else { return false };
                *at += c.len_utf8();
                ranges.get(ranges.partition_point(|(_, high)| *high < c)).is_some_and(|(low, _)| *low <= c)
            }),
            Node::Edge(edge) => starts.retain(|at| self.is_at(*edge, *at)),
            Node::Around { node, is_ahead: true, is_negated } => {
                let holds = starts.iter().map(|at| Ok(self.ends(node, vec![*at])?.is_empty() == *is_negated));
                let mut holds = holds.collect::<Result<Vec<_>>>()?.into_iter();
                starts.retain(|_| holds.next() == Some(true));
            }
            Node::Around { node, is_negated, .. } => {
                let behind = self.ends(
                    node,
                    (0..=starts[starts.len() - 1]).filter(|at| self.text.is_char_boundary(*at)).collect(),
                )?;
                starts.retain(|at| behind.binary_search(at).is_ok() != *is_negated);
            }
            Node::Group(_, node) => return self.ends(node, starts),
            Node::Sequence(nodes) => return self.ends_of_all(nodes, starts),
            Node::Choice(nodes) => {
                starts = nodes.iter().map(|node| self.ends(node, starts.clone())).collect::<Result<Vec<_>>>()?.concat();
                starts.sort_unstable();
                starts.dedup();
            }
            Node::Repeat { node, least, most, .. } => return self.ends_of_repeat(node, *least, *most, starts),
        }
        Ok(starts)
    }

    fn ends_of_all(&self, nodes: &[Node], starts: Vec<usize>) -> Result<Vec<usize>> {
        nodes.iter().try_fold(starts, |starts, node| self.ends(node, starts))
    }

    fn ends_of_repeat(&self, node: &Node, least: u32, most: Option<u32>, starts: Vec<usize>) -> Result<Vec<usize>> {
        let mut newest = (0..least).try_fold(starts, |starts, _| self.ends(node, starts))?;
        let mut all = BTreeSet::from_iter(newest.iter().copied());
        for _ in least..most.unwrap_or(u32::MAX) {
            newest = self.ends(node, newest)?;
            newest.retain(|at| all.insert(*at));
            if newest.is_empty() {
                break;
            }
        }
        Ok(all.into_iter().collect())
    }

    /// The best of the positions `middles` from which `rest` can end exactly at `end`.
    fn split(
        &self,
        middles: impl Iterator<Item = usize>,
        end: usize,
        rest: impl Fn(Vec<usize>) -> Result<Vec<usize>>,
    ) -> Result<Option<usize>> {
        for middle in middles.filter(|middle| *middle <= end) {
            if rest(vec![middle])?.binary_search(&end).is_ok() {
                return Ok(Some(middle));
            }
        }
        Ok(None)
    }

    /// Finds what each group in `node` takes of a `span` that it matches.
    fn dissect(&self, node: &Node, span: Range<usize>, captures: &mut Captures) -> Result<()> {
        let Range { mut start, end } = span;
        match node {
            _ if !node.has_group() => {}
            Node::Group(number, node) => {
                captures[*number] = Some(start..end);
                self.dissect(node, start..end, captures)?;
            }
            Node::Sequence(nodes) => {
                for (place, node) in nodes.iter().enumerate() {
                    let middles = preferred(self.ends(node, vec![start])?, node.prefers_longest());
                    let middle = self
                        .split(middles, end, |starts| self.ends_of_all(&nodes[place + 1..], starts))?
                        .unwrap_or(end);
                    self.dissect(node, start..middle, captures)?;
                    start = middle;
                }
            }
            Node::Choice(nodes) => {
                for node in nodes {
                    if self.ends(node, vec![start])?.contains(&end) {
                        return self.dissect(node, start..end, captures);
                    }
                }
            }
            // The groups are those of the last turn, before which the others take what they prefer.
            Node::Repeat { node: inner, least: least @ 1.., most, .. } => {
                let middles = preferred(
                    self.ends_of_repeat(inner, least - 1, most.map(|most| most - 1), vec![start])?,
                    node.prefers_longest(),
                );
                let middle = self.split(middles, end, |starts| self.ends(inner, starts))?.unwrap_or(start);
                self.dissect(inner, middle..end, captures)?;
            }
            Node::Repeat { node, most, .. } => {
                for turn in 1..=most.unwrap_or(u32::MAX) {
                    let middles = preferred(self.ends(node, vec![start])?, node.prefers_longest())
                        .filter(|middle| *middle > start || start == end);
                    match self.split(middles, end, |starts| {
                        self.ends_of_repeat(node, 0, most.map(|most| most - turn), starts)
                    })? {
                        Some(middle) if middle == end => return self.dissect(node, start..end, captures),
                        Some(middle) => start = middle,
                        None => break,
                    }
                }
            }
            Node::Set(_) | Node::Edge(_) | Node::Around { .. } => {}
        }
        Ok(())
    }
}
