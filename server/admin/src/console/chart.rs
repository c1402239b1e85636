//! Turns the server's history into SVG paths. They are drawn in a square that the stylesheet
//! stretches, and the labels are HTML, so a chart fits any width.

use super::format::{ReadableNumber, ReadableText};
use crate::model::Sample;

/// The side of the `viewBox` in charts.html.
const SIDE: f64 = 1000.0;

pub(super) struct Chart {
    pub(super) title: &'static str,
    pub(super) unit: &'static str,
    pub(super) top: String,
    pub(super) middle: String,
    pub(super) from: String,
    pub(super) to: String,
    pub(super) series: Vec<Series>,
}

pub(super) struct Series {
    pub(super) label: &'static str,
    pub(super) tone: &'static str,
    pub(super) latest: String,
    pub(super) peak: String,
    pub(super) line: String,
    pub(super) area: String,
}

/// A label, a tone, and the value of a sample if it has one.
type Measure = (&'static str, &'static str, fn(&Sample) -> Option<f64>);

pub(super) fn charts(history: &[Sample]) -> Vec<Chart> {
    // Not green, which many cannot tell from the red beside it.
    let accepts: Measure = ("accepted", "accent", |at| Some(at.accepts_per_second));
    let rejects: Measure = ("rejected", "bad", |at| Some(at.rejects_per_second));
    let records: Measure = ("records", "good", |at| Some(at.accounting_per_second));
    let discards: Measure = ("packets", "warn", |at| Some(at.discards_per_second));
    let latency: Measure = ("mean", "info", |at| at.latency_ms);
    vec![
        Chart::new("Logins", "per second", history, &[accepts, rejects]),
        Chart::new("Reply time", "ms", history, &[latency]),
        Chart::new("Accounting", "per second", history, &[records]),
        Chart::new("Discards", "per second", history, &[discards]),
    ]
}

impl Chart {
    fn new(
        title: &'static str,
        unit: &'static str,
        history: &[Sample],
        measures: &[Measure],
    ) -> Self {
        let values = measures
            .iter()
            .flat_map(|(_, _, value)| history.iter().filter_map(value));
        let top = round_up(values.fold(0.0, f64::max));
        let clock = |sample: Option<&Sample>| sample.map(|at| at.time.clock()).unwrap_or_default();
        Self {
            title,
            unit,
            top: format_number(top),
            middle: format_number(top / 2.0),
            from: clock(history.first()),
            to: clock(history.last()),
            series: measures
                .iter()
                .map(|measure| Series::new(*measure, history, top))
                .collect(),
        }
    }
}

impl Series {
    fn new((label, tone, value): Measure, history: &[Sample], top: f64) -> Self {
        let step = SIDE / (history.len().max(2) - 1) as f64;
        let points: Vec<_> = history
            .iter()
            .enumerate()
            .map(|(index, at)| Some((index as f64 * step, SIDE * (1.0 - value(at)? / top))))
            .collect();
        let (mut line, mut area) = (String::new(), String::new());
        // A sample with no value leaves a gap.
        for run in points.split(Option::is_none) {
            let (Some(Some((left, _))), Some(Some((right, _)))) = (run.first(), run.last()) else {
                continue;
            };
            let path: String = run
                .iter()
                .flatten()
                .map(|(x, y)| format!(" {x:.0},{y:.0}"))
                .collect();
            // The step of no length makes a lone point show as a dot.
            line += &format!("M{path}h0");
            area += &format!("M{left:.0},{SIDE}{path} {right:.0},{SIDE}Z");
        }
        let latest = history.last().and_then(value);
        Self {
            label,
            tone,
            latest: latest.map_or_else(|| "–".to_owned(), format_number),
            peak: format_number(history.iter().filter_map(value).fold(0.0, f64::max)),
            line,
            area,
        }
    }
}

/// The top of an axis: a round number whose half is round too.
fn round_up(peak: f64) -> f64 {
    if peak <= 0.0 {
        return 1.0;
    }
    let magnitude = 10_f64.powf(peak.log10().floor());
    let mut candidates = [1.0, 2.0, 3.0, 4.0, 6.0, 8.0].into_iter();
    magnitude * candidates.find(|n| n * magnitude >= peak).unwrap_or(10.0)
}

fn format_number(value: f64) -> String {
    if value >= 100.0 {
        return (value.round() as u64).grouped();
    }
    let decimals = if value >= 1.0 { 1 } else { 3 };
    let text = format!("{value:.decimals$}");
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(accepts_per_second: f64, latency_ms: Option<f64>) -> Sample {
        Sample {
            time: "2030-01-01T00:00:00Z".into(),
            accepts_per_second,
            rejects_per_second: 0.0,
            accounting_per_second: 0.0,
            discards_per_second: 0.0,
            latency_ms,
        }
    }

    #[test]
    fn values_are_scaled_to_a_round_top_and_missing_ones_leave_gaps() {
        let charts = charts(&[
            sample(0.0, Some(0.2)),
            sample(1000.0, None),
            sample(1500.0, Some(0.4)),
        ]);
        let (logins, latency) = (&charts[0], &charts[1]);
        assert_eq!([&logins.top, &logins.middle], ["2,000", "1,000"]);
        assert_eq!(logins.series[0].line, "M 0,1000 500,500 1000,250h0");
        assert_eq!(logins.series[0].latest, "1,500");
        assert_eq!(latency.series[0].line, "M 0,500h0M 1000,0h0");
    }

    #[test]
    fn an_empty_history_draws_nothing() {
        for chart in charts(&[]) {
            assert_eq!([&chart.top, &chart.series[0].line], ["1", ""]);
        }
    }
}
