//! The headline figures as an SVG picture: a panel of bars for each.

use crate::report::Samples;
use crate::standings::{Standing, Standings, Unit};
use crate::system::Name;

const PANEL: (usize, usize) = (420, 136);
const PANELS_ACROSS: usize = 2;
const BAR_PIXELS_MAX: f64 = 230.0;

fn panel((place, standing): (usize, &&Standing)) -> String {
    let medians = Name::ALL.into_iter().filter_map(|name| Some((name, standing.figures.of(name)?.median())));
    let most = medians.clone().fold(0.0, |most, (_, median)| median.max(most));
    let bar = |(line, (name, median)): (usize, (Name, f64))| {
        let (y, width) = (32 + 22 * line, (BAR_PIXELS_MAX * median / most).max(1.0));
        let (colour, figure) = (if name == Name::Windrow { "#c77700" } else { "#9aa4ae" }, Samples(vec![median]));
        format!(
            r#"<text y="{0}">{1}</text><rect x="84" y="{y}" width="{width:.1}" height="16" fill="{colour}"/><text x="{2:.1}" y="{0}">{3}</text>"#,
            y + 13,
            name.shown(),
            90.0 + width,
            figure.show(standing.unit.suffix())
        )
    };
    let title = standing.work.replace('`', "").replace('&', "&amp;").replace('<', "&lt;");
    format!(
        "<g transform=\"translate({} {})\"><text y=\"20\"><tspan font-weight=\"bold\">{title}</tspan> ({} is better)</text>{}</g>\n",
        16 + place % PANELS_ACROSS * PANEL.0,
        6 + place / PANELS_ACROSS * PANEL.1,
        if standing.unit == Unit::PerSecond { "more" } else { "less" },
        String::from_iter(medians.enumerate().map(bar))
    )
}

/// `None` if no headline figure was measured.
pub fn draw(standings: &Standings) -> Option<String> {
    let charted = Vec::from_iter(standings.0.iter().filter(|standing| standing.is_charted));
    let (width, height) = (PANELS_ACROSS * PANEL.0 + 16, charted.len().div_ceil(PANELS_ACROSS) * PANEL.1 + 6);
    let panels = String::from_iter(charted.iter().enumerate().map(panel));
    (!charted.is_empty()).then(|| {
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" font-family=\"sans-serif\" \
             font-size=\"12\" fill=\"#1f2328\">\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{panels}</svg>\n"
        )
    })
}
