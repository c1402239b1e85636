//! Runs the tests, and gives their results, their coverage and JUnit XML.

use std::collections::BTreeMap;
use std::fmt::Write;

use radgate_pipeline::Pipeline;
use radgate_pipeline::trace::{Step, Trace};
use radgate_radius::text::misleads_a_reader;
use radgate_source::Place;

use super::case::Case;
use crate::config::Config;
use crate::engine::dry_run::{DryRunResult, RenderedTrace, dry_run};

/// How one test went.
pub(crate) struct Report<'a> {
    pub(crate) case: &'a Case,
    /// Empty if it passed. Otherwise the differences, as the lines of a diff.
    pub(crate) differences: Vec<String>,
    pipeline: &'a Pipeline,
    /// Kept only for a test that failed.
    result: Option<DryRunResult>,
}

impl<'a> Report<'a> {
    /// Runs one test, and adds the branches that it takes to `coverage`.
    pub(crate) async fn of(case: &'a Case, config: &'a Config, coverage: &mut Coverage) -> Self {
        let pipeline = &config.pipeline;
        let (differences, result) = match dry_run(config, &case.scenario, true).await {
            Ok(result) => {
                if let Some(trace) = &result.request.trace {
                    coverage.add(trace);
                }
                (case.differences(&result, pipeline), Some(result))
            }
            Err(cause) => (vec![format!("+ {cause}")], None),
        };
        Self {
            case,
            result: result.filter(|_| !differences.is_empty()),
            differences,
            pipeline,
        }
    }

    pub(crate) fn has_failed(&self) -> bool {
        !self.differences.is_empty()
    }

    /// The steps of a failed test's request, as `explain` shows them.
    pub(crate) fn trace(&self, colour: bool) -> String {
        match &self.result {
            Some(result) => RenderedTrace {
                result,
                pipeline: self.pipeline,
                colour,
            }
            .to_string(),
            None => String::new(),
        }
    }
}

/// Which ways through the policies the tests have taken.
pub(crate) struct Coverage {
    /// By place and direction: what it means if nothing goes that way, and whether something did.
    branches: BTreeMap<(Place, bool), (String, bool)>,
}

impl Coverage {
    pub(crate) fn new(pipeline: &Pipeline) -> Self {
        let all = pipeline
            .instances()
            .iter()
            .filter_map(|instance| instance.capabilities().control_flow)
            .flat_map(|module| module.branches());
        let untaken = all.map(|branch| ((branch.place, branch.taken), (branch.if_missed, false)));
        Self {
            branches: untaken.collect(),
        }
    }

    fn add(&mut self, trace: &Trace) {
        for event in &trace.events {
            if let (Step::Branch { taken }, Some(place)) = (&event.step, &event.place)
                && let Some((_, covered)) = self.branches.get_mut(&(place.clone(), *taken))
            {
                *covered = true;
            }
        }
    }

    pub(crate) fn total(&self) -> usize {
        self.branches.len()
    }

    /// In order of file and line.
    pub(crate) fn missed(&self) -> impl Iterator<Item = (&Place, &str)> {
        let missed = self.branches.iter().filter(|(_, (_, covered))| !covered);
        missed.map(|((place, _), (meaning, _))| (place, meaning.as_str()))
    }
}

/// JUnit XML as CI systems read it, with one suite for each file.
pub(crate) fn to_junit(reports: &[Report]) -> Result<String, std::fmt::Error> {
    let counts = |reports: &[Report]| {
        let failures = reports.iter().filter(|report| report.has_failed()).count();
        format!(
            r#"tests="{}" failures="{failures}" errors="0""#,
            reports.len()
        )
    };
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    writeln!(xml, r#"<testsuites name="radgate" {}>"#, counts(reports))?;
    for suite in reports.chunk_by(|one, next| one.case.place.file == next.case.place.file) {
        let file = escaped(&suite[0].case.place.file);
        writeln!(xml, r#"  <testsuite name="{file}" {}>"#, counts(suite))?;
        for report in suite {
            let (case, differences) = (report.case, &report.differences);
            let (name, line) = (escaped(&case.name), case.place.line);
            write!(
                xml,
                r#"    <testcase name="{name}" classname="{file}" file="{file}" line="{line}">"#
            )?;
            if report.has_failed() {
                let trace = report.trace(false);
                let text = escaped(&format!("{}\n\n{trace}", differences.join("\n")));
                write!(
                    xml,
                    r#"<failure message="{}">{text}</failure>"#,
                    escaped(&differences.join(" "))
                )?;
            }
            writeln!(xml, "</testcase>")?;
        }
        writeln!(xml, "  </testsuite>")?;
    }
    writeln!(xml, "</testsuites>")?;
    Ok(xml)
}

fn escaped(text: &str) -> String {
    // XML 1.0 has no way at all to write these.
    let is_forbidden = |character| {
        (character != '\n' && misleads_a_reader(character))
            || matches!(character, '\u{fffe}' | '\u{ffff}')
    };
    let text = text.replace(is_forbidden, "\u{fffd}").replace('&', "&amp;");
    text.replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
