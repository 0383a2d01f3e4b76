//! Windrow's figures beside its peers'.

use crate::report::{Samples, verdict};
use crate::system::Name;

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Seconds,
    Milliseconds,
    Megabytes,
    PerSecond,
}

impl Unit {
    pub fn suffix(self) -> &'static str {
        [" s", " ms", " MB", "/s"][self as usize]
    }
}

#[derive(Clone, Default)]
pub struct Figures([Samples; 4]);

impl Figures {
    pub fn add(&mut self, name: Name, sample: f64) {
        self.0[name as usize].0.push(sample);
    }

    pub fn of(&self, name: Name) -> Option<&Samples> {
        Some(&self.0[name as usize]).filter(|samples| !samples.0.is_empty())
    }

    pub fn set(&mut self, name: Name, samples: Option<&Samples>) {
        self.0[name as usize] = samples.cloned().unwrap_or_default();
    }
}

pub struct Standing {
    pub work: String,
    pub unit: Unit,
    pub figures: Figures,
    pub is_charted: bool,
    target: String,
}

impl Standing {
    /// How many times as good as the peer we are.
    fn ratio(&self, peer: &Samples) -> Option<f64> {
        let ours = self.figures.of(Name::Windrow)?.median();
        Some(if self.unit == Unit::PerSecond { ours / peer.median() } else { peer.median() / ours })
    }

    /// We should be so many times as good as `peer`.
    pub fn target(&mut self, peer: Name, least: f64) -> &mut Self {
        let met = self.figures.of(peer).and_then(|peer| self.ratio(peer)).map(|ratio| ratio >= least);
        self.judged(format!("{least}× {}", peer.shown()), met)
    }

    pub fn judged(&mut self, target: String, met: Option<bool>) -> &mut Self {
        self.target = met.map(|met| verdict(target, met)).unwrap_or_default();
        self
    }

    pub fn chart(&mut self) {
        self.is_charted = true;
    }

    fn row(&self) -> String {
        let cell = |name: Name| {
            let Some(samples) = self.figures.of(name) else { return String::new() };
            let ratio = self.ratio(samples).filter(|_| name != Name::Windrow);
            let ratio = ratio.map(|ratio| format!(", **{ratio:.*}×**", if ratio < 2.0 { 2 } else { 1 }));
            samples.show(self.unit.suffix()) + &ratio.unwrap_or_default()
        };
        format!("| {} | {} | {} |", self.work, Name::ALL.map(cell).join(" | "), self.target)
    }
}

#[derive(Default)]
pub struct Standings(pub Vec<Standing>);

impl Standings {
    pub fn add(&mut self, work: &str, unit: Unit, figures: Figures) -> &mut Standing {
        let standing = Standing { work: work.into(), unit, figures, is_charted: false, target: String::new() };
        eprintln!("{}", standing.row());
        self.0.push_mut(standing)
    }

    pub fn print(&self) {
        if !self.0.is_empty() {
            println!("\n| Work | {} | Target |\n{}|", Name::ALL.map(Name::shown).join(" | "), "| --- ".repeat(6));
            self.0.iter().for_each(|standing| println!("{}", standing.row()));
        }
    }
}
