//! Which columns are loaded, of which types, and how each file fills them.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use futures::{Stream, StreamExt};
use indicatif::{ProgressBar, ProgressStyle};
use windrow_codec::Type;
use windrow_codec::scbf::{Field, Kind};
use windrow_codec::text::quoted;

use super::Choices;
use super::dates::Convention;
use super::infer::{Doubt, Evidence, ORDERS};
use super::names::{match_columns, plain_names};
use super::numbers::{self, MARKS, Mark};
use super::rows::Filling;
use super::source::{Piece, Source};
use super::spelling::{Spelling, is_number};
use super::table::{Content, Table, Target};

/// Pieces of each file that are surveyed before an optimistic load.
const GLANCE_PIECES: usize = 1;

pub struct Plan {
    pub targets: Vec<Target>,
    pub sources: Vec<Arc<Source>>,
    /// How each source fills each target, indexed by source and then by target.
    pub fillings: Vec<Vec<Filling>>,
    /// Whether the surveyed numbers are in SQL's spelling, so that an optimistic load is worth trying.
    pub is_plain: bool,
    /// Remarks on columns that are text only because of a few values.
    strays: Vec<String>,
}

/// Runs `work` on the first `pieces_max` pieces of each source, on all cores. Yields the results in order, each with
/// its source's index. `doing` labels the progress bar.
pub fn map_pieces<T: Send + 'static>(
    sources: &[Arc<Source>],
    pieces_max: usize,
    doing: &'static str,
    work: impl Fn(usize, &Piece) -> T + Clone + Send + 'static,
) -> impl Stream<Item = Result<(usize, T)>> + Unpin {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left").expect("the template is valid");
    let progress = ProgressBar::new(sources.iter().map(|source| source.format.extent() as u64).sum());
    let progress = progress.with_style(style).with_message(doing);
    let pieces = sources.iter().enumerate().flat_map(move |(number, source)| {
        source.format.pieces().take(pieces_max).map(move |piece| (number, piece.with_context(|| source.name.clone())))
    });
    let jobs = futures::stream::iter(pieces).map(move |(number, piece)| {
        let work = work.clone();
        let job = move || piece.map(|piece| (number, piece.range.len(), work(number, &piece)));
        tokio::task::spawn_blocking(|| windrow_shard::TimeSlice::Bulk.during(job))
    });
    jobs.buffered(std::thread::available_parallelism().map_or(1, usize::from) + 1).map(move |joined| {
        let (number, length, done) = joined??;
        progress.inc(length as u64);
        Ok((number, done))
    })
}

fn is_time(kind: Kind) -> bool {
    matches!(kind, Kind::Date | Kind::Timestamp { .. })
}

/// The one of two alternatives that has votes, if exactly one has.
fn sole<T: Copy>(ways: [T; 2], votes: [u64; 2]) -> Option<T> {
    (votes.contains(&0) && votes != [0; 2]).then(|| ways[usize::from(votes[1] > 0)])
}

fn commoner<T: Copy>(ways: [T; 2], votes: [u64; 2]) -> Option<T> {
    (votes != [0; 2]).then(|| ways[usize::from(votes[1] > votes[0])])
}

/// Decides how each column of a file is written: by its own values, the user's flags, or the file's other columns.
fn spellings(source: &Source, found: &[Evidence], kinds: &[Kind], choices: &Choices) -> Result<Vec<Spelling>> {
    let votes = |is_of: fn(Kind) -> bool, of: fn(&Evidence) -> [u64; 2]| {
        let counted = found.iter().zip(kinds).filter(|(_, kind)| is_of(**kind)).map(|(found, _)| of(found));
        counted.fold([0; 2], |[a, b], [c, d]| [a + c, b + d])
    };
    let file_mark = sole(MARKS, votes(is_number, |it| it.marks));
    let file_order = sole(ORDERS, votes(is_time, |it| it.orders));
    let spell = |((found, kind), name): ((&Evidence, &Kind), &String)| {
        let unsettled = |doubt: &Doubt, question: &str| {
            let (position, value) = doubt.clone().unwrap_or_default();
            let or_text = if found.is_typed {
                String::new()
            } else {
                format!(", or keep it as text with --text {}", quoted(name))
            };
            anyhow!("{}: column {}: {} {question}{or_text}", source.place(position), quoted(name), quoted(&value))
        };
        let mut spelling = Spelling { mark: None, dates: found.given };
        if is_time(*kind) && found.century_doubt.is_some() {
            return Err(unsettled(
                &found.century_doubt,
                "has a year of two digits; say how it is written with --dates dmy, mdy or ymd",
            ));
        } else if is_time(*kind) && choices.dates.is_none() {
            spelling.dates.order = match found.order_doubt {
                None => commoner(ORDERS, found.orders).or(Some(ORDERS[0])),
                Some(_) => sole(ORDERS, found.orders).or(file_order),
            };
            let question = "is ambiguous; say whether the day or the month comes first with --dates dmy or --dates mdy";
            spelling.dates.order.ok_or_else(|| unsettled(&found.order_doubt, question))?;
        } else if is_number(*kind) {
            let Some(written) = found.number_doubt.as_ref().and_then(|(_, value)| numbers::doubtful(value)) else {
                return Ok(Spelling { mark: commoner(MARKS, found.marks).or(Some(Mark::Point)), ..spelling });
            };
            // Semicolons are what a spreadsheet separates with where the comma is the decimal mark.
            let is_whole = found.is_typed && kind.sql_type().is_integer();
            let has_semicolons = source.format.separator() == Some(b';');
            let likely = match written {
                Mark::Point if !is_whole && !has_semicolons => Some(Mark::Point),
                Mark::Point if is_whole && has_semicolons && found.has_doubtful_fraction => Some(Mark::Comma),
                Mark::Comma if is_whole && found.has_doubtful_fraction => Some(Mark::Point),
                _ => None,
            };
            spelling.mark = sole(MARKS, found.marks).or(choices.decimal).or(file_mark).or(likely);
            let question = "is ambiguous; name the decimal mark with --decimal point or --decimal comma";
            spelling.mark.ok_or_else(|| unsettled(&found.number_doubt, question))?;
        }
        Ok(spelling)
    };
    found.iter().zip(kinds).zip(source.format.header()).map(spell).collect()
}

/// Returns the columns to load, and for each source the index among those of each column of its header.
fn match_targets(sources: &[Arc<Source>], table: &Table) -> Result<(Vec<Target>, Vec<Vec<usize>>)> {
    let new = |name| Target {
        field: Field { name, kind: Kind::Text },
        not_null: false,
        length: None,
        content: Content::AsSent,
    };
    // A JSON row omits keys that it has no value for, so a whole JSON file may lack a column.
    let is_loose = |source: &Source| source.format.separator().is_none() && source.format.types().is_none();
    let mut columns = table.columns.clone();
    let mut targets = Vec::<Target>::new();
    let mut all = Vec::new();
    for (number, source) in sources.iter().enumerate() {
        if !table.exists && (number == 0 || is_loose(source)) {
            let names = plain_names(source.format.header())
                .into_iter()
                .filter(|name| columns.iter().all(|it| it.field.name != *name));
            columns.extend(names.map(new).collect::<Vec<_>>());
        }
        let fields: Vec<_> = columns.iter().map(|column| column.field.clone()).collect();
        let matched =
            match_columns(source.format.header(), &fields).with_context(|| format!("{}, the header", source.name))?;
        let place = |field: &Field| {
            targets.iter().position(|target| target.field == *field).unwrap_or_else(|| {
                targets.extend(columns.iter().find(|column| column.field == *field).cloned());
                targets.len() - 1
            })
        };
        all.push(matched.iter().map(place).collect::<Vec<_>>());
    }
    if let Some((source, _)) =
        sources.iter().zip(&all).find(|(source, own)| own.len() < targets.len() && !is_loose(source))
    {
        bail!("{} lacks columns that other files have; import them one at a time", source.name);
    }
    Ok((targets, all))
}

impl Plan {
    /// Unless `is_thorough`, only the start of each file is surveyed, and the plan is usable only if `is_plain`.
    pub async fn new(sources: Vec<Source>, table: &Table, choices: &Choices, is_thorough: bool) -> Result<Self> {
        let sources: Vec<_> = sources.into_iter().map(Arc::new).collect();
        let (mut targets, owners) = match_targets(&sources, table)?;
        let fields: Vec<_> = targets.iter().map(|target| target.field.clone()).collect();
        let texts = if table.exists { Vec::new() } else { match_columns(&choices.text, &fields).context("--text")? };
        let kinds: Vec<_> = targets.iter().map(Target::spelled_kind).collect();
        let blank = |target: &usize| match kinds[*target] {
            kind if table.exists && !is_number(kind) && !is_time(kind) => Evidence::of_text(),
            _ if texts.contains(&fields[*target]) => Evidence::of_text(),
            _ => {
                let mut evidence = Evidence::default();
                evidence.given = Convention { order: choices.dates, has_short_years: choices.dates.is_some() };
                evidence.is_typed = table.exists;
                evidence
            }
        };
        let blanks: Arc<[Vec<_>]> = owners.iter().map(|own| own.iter().map(blank).collect()).collect();
        let found = survey(&sources, blanks, if is_thorough { usize::MAX } else { GLANCE_PIECES }).await?;
        let is_plain = |(source, found): (&Arc<Source>, &Vec<Evidence>)| {
            let points_are_decimal = source.format.separator() != Some(b';') && choices.decimal != Some(Mark::Comma);
            // An optimistic load reads 1.234 as a fraction, and stops at 1,234.
            let is_settled = |it: &Evidence| it.number_doubt.is_none() || points_are_decimal || it.marks[0] > 0;
            found.iter().all(|it| it.marks[1] == 0 && is_settled(it))
                && (points_are_decimal || found.iter().any(|it| it.marks[0] > 0))
        };
        let is_plain = sources.iter().zip(&found).all(is_plain);
        let mut fillings = Vec::new();
        let mut total = vec![Evidence::default(); targets.len()];
        let mut declared = vec![None; targets.len()];
        let mut strays = Vec::new();
        for ((source, own), found) in sources.iter().zip(&owners).zip(found) {
            let kind = |(target, found): (&usize, &Evidence)| {
                if table.exists { kinds[*target] } else { found.best_type().into() }
            };
            let spelled = match is_thorough {
                true => spellings(source, &found, &own.iter().zip(&found).map(kind).collect::<Vec<_>>(), choices)?,
                false => found.iter().map(|found| Spelling { mark: None, dates: found.given }).collect(),
            };
            let filling =
                fillings.push_mut(vec![Filling { place: None, spelling: Spelling::default() }; targets.len()]);
            for (place, ((target, found), spelling)) in own.iter().zip(found).zip(spelled).enumerate() {
                filling[*target] = Filling { place: Some(place), spelling };
                if !table.exists
                    && let Some((position, value)) = found.stray()
                {
                    let at = source.place(position);
                    let name = &fields[*target].name;
                    strays.push(format!("{at}: column {name} is TEXT only because of {}", quoted(&value)));
                }
                total[*target].merge(found.settled(spelling.mark.unwrap_or(Mark::Point)));
                declared[*target] = declared[*target].or(source.format.types().map(|types| types[place]));
            }
        }
        if table.exists {
            return Ok(Self { targets, sources, fillings, is_plain, strays });
        }
        for (number, target) in targets.iter_mut().enumerate() {
            let ty = if texts.contains(&target.field) {
                Type::Text
            } else {
                declared[number].unwrap_or(total[number].best_type())
            };
            target.not_null = match_columns(&choices.key, &fields).is_ok_and(|key| key.contains(&target.field));
            target.field.kind = ty.into();
            if !is_number(ty.into()) {
                fillings.iter_mut().for_each(|filling| filling[number].spelling.mark = None);
            }
        }
        Ok(Self { targets, sources, fillings, is_plain, strays })
    }

    pub fn fields(&self) -> Vec<Field> {
        self.targets.iter().map(|target| target.field.clone()).collect()
    }

    /// Notes for the user on guesses that could be wrong.
    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let of_files = self.sources.iter().flat_map(|source| {
            let legacy = (source.encoding == encoding_rs::WINDOWS_1252)
                .then(|| "read as Windows-1252; --encoding names another".into());
            [source.format.remark(), legacy].into_iter().flatten().map(|remark| format!("{}: {remark}", source.name))
        });
        of_files.chain(self.strays.iter().cloned())
    }

    /// Everything that was detected, as lines for `--dry-run`.
    pub fn describe(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (source, fillings) in self.sources.iter().zip(&self.fillings) {
            lines.push(format!("{}: {}{}", source.name, source.format.describe(), source.wrapping));
            for (Target { field, .. }, Filling { place, spelling }) in self.targets.iter().zip(fillings) {
                let mark = if spelling.mark == Some(Mark::Comma) { ", decimal comma" } else { "" };
                let order =
                    if spelling.dates.order == Some(ORDERS[1]) && is_time(field.kind) { ", month first" } else { "" };
                let from = place.map_or("NULL".into(), |place| quoted(&source.format.header()[place]));
                lines.push(format!("  {from} → {} {}{mark}{order}", field.name, field.kind.sql_type()));
            }
        }
        lines.into_iter().chain(self.remarks()).collect()
    }
}

/// Gathers evidence for each column of each source that has no types of its own, starting from `blanks`.
async fn survey(
    sources: &[Arc<Source>],
    blanks: Arc<[Vec<Evidence>]>,
    pieces_max: usize,
) -> Result<Vec<Vec<Evidence>>> {
    let mut all = blanks.to_vec();
    let (numbers, untyped): (Vec<_>, Vec<_>) =
        sources.iter().cloned().enumerate().filter(|(_, it)| it.format.types().is_none()).unzip();
    let shared = (numbers.clone(), untyped.clone());
    let mut pieces = map_pieces(&untyped, pieces_max, "Looking through", move |number, piece| {
        let mut found = blanks[shared.0[number]].clone();
        shared.1[number].format.survey(piece, &mut found);
        found
    });
    while let Some((number, found)) = pieces.next().await.transpose()? {
        all[numbers[number]].iter_mut().zip(found).for_each(|(all, found)| all.merge(found));
    }
    Ok(all)
}
