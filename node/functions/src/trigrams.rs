//! Trigrams, as PostgreSQL's pg_trgm has them: each word gets two spaces in front and one behind.

pub type Trigram = [char; 3];

/// What `%` takes for similar.
pub const SIMILARITY_THRESHOLD: f64 = 0.3;

fn lower(c: char) -> char {
    if c.is_ascii() { c.to_ascii_lowercase() } else { c.to_lowercase().next().unwrap_or(c) }
}

/// One character for all that ILIKE, or `lower`, takes to be the same.
fn fold(c: char) -> char {
    if c.is_ascii() { c.to_ascii_lowercase() } else { lower(lower(c).to_uppercase().next().unwrap_or(c)) }
}

/// Fractions and raised or circled digits are not.
fn is_of_word(c: char) -> bool {
    c.is_alphabetic() || c.is_numeric() && !matches!(c, '\u{80}'..='\u{FF}' | '\u{2000}'..='\u{33FF}')
}

/// `None` stands for unknown text, across which no trigram is known.
fn each(text: impl Iterator<Item = Option<char>>, mut found: impl FnMut(Trigram)) {
    let mut before = [Some(' '); 2];
    for next in text.chain([Some(' ')]).map(|c| c.map(|c| if is_of_word(c) { c } else { ' ' })) {
        if let ([Some(a), Some(b)], Some(c)) = (before, next)
            && [b, c] != [' '; 2]
        {
            found([a, b, c]);
        }
        before = if next == Some(' ') { [next; 2] } else { [before[1], next] };
    }
}

fn distinct(text: impl Iterator<Item = Option<char>>) -> Vec<Trigram> {
    let mut all = Vec::new();
    each(text, |trigram| all.push(trigram));
    all.sort_unstable();
    all.dedup();
    all
}

fn of_text(text: &str) -> Vec<Trigram> {
    distinct(text.chars().map(lower).map(Some))
}

/// The share of the two texts' trigrams that both have.
pub fn similarity(a: &str, b: &str) -> f32 {
    let (a, b) = (of_text(a), of_text(b));
    let shared = a.iter().filter(|trigram| b.binary_search(trigram).is_ok()).count();
    if shared == 0 { 0.0 } else { shared as f32 / (a.len() + b.len() - shared) as f32 }
}

/// Those that an index keeps of a value. Some may repeat.
pub fn indexed(text: &str, found: impl FnMut(Trigram)) {
    each(text.chars().map(fold).map(Some), found);
}

/// Those of an index that every match of a LIKE or ILIKE pattern has.
pub fn of_pattern(pattern: &str) -> Vec<Trigram> {
    let mut rest = pattern.chars();
    distinct(std::iter::from_fn(|| {
        rest.next().map(|c| match c {
            '%' | '_' => None,
            '\\' => rest.next().map(fold),
            _ => Some(fold(c)),
        })
    }))
}

/// Those of an index, and how many of them a value needs for a similarity of `least`, which is above 0.
pub fn of_similar(text: &str, least: f64) -> (Vec<Trigram>, usize) {
    let all: Vec<_> = of_text(text).into_iter().map(|trigram| trigram.map(fold)).collect();
    // A similarity is rounded to a REAL before it is compared.
    let needed = (least.min(1.0) * all.len() as f64 * (1.0 - 1e-6)).ceil() as usize;
    (all, needed.max(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_has_the_trigrams_that_no_wildcard_touches() {
        let spelled = |pattern| of_pattern(pattern).iter().map(String::from_iter).collect::<Vec<_>>();
        assert_eq!(spelled("Cat"), ["  c", " ca", "at ", "cat"]);
        assert_eq!(spelled("%ab_cde f%"), ["  f", "cde", "de "]);
        assert_eq!(spelled(r"%a\%b"), ["  b", " b "]);
        assert_eq!(similarity("word", "two words"), 4.0 / 11.0);
    }

    #[test]
    fn folding_joins_every_character_with_its_other_cases() {
        let single = |mut cased: std::vec::IntoIter<char>| cased.next().filter(|_| cased.next().is_none());
        for c in ('\0'..='\u{1FFFF}').filter(|c| c.is_alphabetic()) {
            let cases = [Vec::from_iter(c.to_lowercase()), Vec::from_iter(c.to_uppercase())];
            for other in cases.into_iter().filter_map(|cased| single(cased.into_iter())) {
                assert_eq!(fold(c), fold(other), "{c} and {other}");
            }
            assert!(is_of_word(fold(c)) && is_of_word(lower(c)) && fold(lower(c)) == fold(c), "{c}");
        }
    }
}
