use std::fmt::Write;

use radgate_radius::text::misleads_a_reader;

use super::Report;

/// JUnit XML as CI systems read it, with one suite for each file.
pub(crate) fn to_junit(reports: &[Report]) -> Result<String, std::fmt::Error> {
    let counts = |reports: &[Report]| {
        let failures = reports
            .iter()
            .filter(|report| !report.differences.is_empty())
            .count();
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
        for Report {
            case,
            differences,
            story,
        } in suite
        {
            let (name, line) = (escaped(&case.name), case.place.line);
            write!(
                xml,
                r#"    <testcase name="{name}" classname="{file}" file="{file}" line="{line}">"#
            )?;
            if !differences.is_empty() {
                let text = escaped(&format!("{}\n\n{story}", differences.join("\n")));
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
