//! Markdown output.

/// Starts a table whose first `labels` columns are text, and whose others are figures.
pub(crate) fn heading(title: &str, labels: usize, columns: &[&str]) {
    println!("\n### {title}\n\n| {} |", columns.join(" | "));
    let figures = columns.len() - labels;
    println!("|{}{}", " --- |".repeat(labels), " ---: |".repeat(figures));
}

pub(crate) fn row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

/// Rounded, and with commas between the thousands.
pub(crate) fn whole(number: f64) -> String {
    indicatif::HumanCount(number.round() as u64).to_string()
}

pub(crate) fn times(ratio: f64) -> String {
    format!("{ratio:.2}×")
}
