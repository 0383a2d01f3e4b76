//! Samples, and the table that they end up in.

use std::time::Instant;

use anyhow::Result;

#[derive(Clone, Default)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    /// Adds the seconds that `work` takes.
    pub async fn time<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let started = Instant::now();
        let done = work.await?;
        self.0.push(started.elapsed().as_secs_f64());
        Ok(done)
    }

    /// The least, the median and the greatest.
    fn spread(&self) -> [f64; 3] {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        [0, sorted.len() / 2, sorted.len() - 1].map(|place| sorted[place])
    }

    pub fn median(&self) -> f64 {
        self.spread()[1]
    }

    pub fn show(&self, unit: &str) -> String {
        let decimals = (2.0 - self.median().log10().floor()).clamp(0.0, 6.0) as usize;
        let [least, median, most] = self.spread().map(|value| format!("{value:.decimals$}"));
        if least == most { format!("{median}{unit}") } else { format!("{median}{unit} ({least}–{most})") }
    }
}

#[derive(Default)]
pub struct Report(Vec<[String; 5]>);

pub fn verdict(target: String, met: bool) -> String {
    format!("{target}: {}", if met { "met" } else { "MISSED" })
}

impl Report {
    fn add(&mut self, row: [String; 5]) {
        eprintln!("{}", row.join("  "));
        self.0.push(row);
    }

    /// Times in seconds, and how many times as fast we should be.
    pub fn times(&mut self, work: &str, ours: &Samples, peer: &Samples, target: Option<f64>) {
        let ratio = peer.median() / ours.median();
        let target = target.map(|target| verdict(format!("{target}×"), ratio >= target)).unwrap_or_default();
        self.add([work.into(), ours.show(" s"), peer.show(" s"), format!("{ratio:.1}×"), target]);
    }

    pub fn size(&mut self, what: &str, ours: u64, peer: Option<u64>, most: u64) {
        let show = |bytes: u64| {
            if bytes < 1_000_000 { format!("{bytes} bytes") } else { format!("{:.0} MB", bytes as f64 / 1e6) }
        };
        let ratio = peer.map(|peer| format!("{:.1}×", peer as f64 / ours as f64)).unwrap_or_default();
        self.add([
            what.into(),
            show(ours),
            peer.map(show).unwrap_or_default(),
            ratio,
            verdict(show(most), ours <= most),
        ]);
    }

    /// Two ways of ours, in nanoseconds.
    pub fn own_ratio(&mut self, work: &str, quick: &Samples, slow: &Samples, target: f64) {
        let (ratio, both) =
            (slow.median() / quick.median(), format!("{} against {}", quick.show(" ns"), slow.show(" ns")));
        self.add([
            work.into(),
            both,
            String::new(),
            format!("{ratio:.1}×"),
            verdict(format!("{target}×"), ratio >= target),
        ]);
    }

    /// Two ways of ours, and how many times the second the first may cost.
    pub fn own_costs(&mut self, work: &str, dear: &Samples, cheap: &Samples, unit: &str, most: Option<f64>) {
        let (ratio, both) =
            (dear.median() / cheap.median(), format!("{} against {}", dear.show(unit), cheap.show(unit)));
        let target = most.map(|most| verdict(format!("at most {most}×"), ratio <= most)).unwrap_or_default();
        self.add([work.into(), both, String::new(), format!("{ratio:.2}×"), target]);
    }

    pub fn note(&mut self, what: &str, figure: String) {
        self.add([what.into(), figure, String::new(), String::new(), String::new()]);
    }

    /// Every sample must meet the target.
    pub fn at_most(&mut self, what: &str, ours: &Samples, unit: &str, most: f64) {
        let target = verdict(format!("{most}{unit}"), ours.spread()[2] <= most);
        self.add([what.into(), ours.show(unit), String::new(), String::new(), target]);
    }

    pub fn print(&self) {
        if !self.0.is_empty() {
            println!("\n| Work | Windrow | Compared with | Ratio | Target |\n| --- | --- | --- | --- | --- |");
        }
        self.0.iter().for_each(|row| println!("| {} |", row.join(" | ")));
    }
}
