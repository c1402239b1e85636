use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{Extent, Report};

/// A bar on standard error, if that is a terminal. Dropping it clears it.
pub(super) struct Progress {
    bar: ProgressBar,
    extent: Extent,
}

impl Progress {
    pub(super) fn new(extent: Extent) -> Result<Self> {
        let length = match extent {
            Extent::Duration(duration) => duration.as_millis() as u64,
            Extent::Count(count) => count,
        };
        let style = ProgressStyle::with_template("{bar:24} {percent:>3}% {wide_msg}")?;
        let bar = ProgressBar::new(length)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Ok(Self { bar, extent })
    }

    pub(super) fn show(&self, elapsed: Duration, report: &Report) {
        let (good, bad, lost) = (report.good, report.bad(), report.lost);
        self.bar.set_position(match self.extent {
            Extent::Duration(_) => elapsed.as_millis() as u64,
            Extent::Count(_) => good + bad + lost,
        });
        let rate = good as f64 / elapsed.as_secs_f64();
        let counts = format!("{good} good ({rate:.0}/s), {bad} bad, {lost} lost");
        self.bar.set_message(counts);
    }
}
