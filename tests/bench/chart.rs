//! The comparison as an SVG bar chart.

use crate::table::{times, whole};

const WIDTH: f64 = 720.0;
const BARS_LEFT: f64 = 90.0;
const LONGEST_BAR: f64 = 470.0;
const BARS_TOP: f64 = 76.0;
const BAR_HEIGHT: f64 = 18.0;
const GROUP_HEIGHT: f64 = 54.0;
const RADGATE_COLOUR: &str = "#0b62c4";
const FREERADIUS_COLOUR: &str = "#a3abb5";

/// One workload's replies per CPU-second.
pub(crate) struct Group {
    pub(crate) name: &'static str,
    pub(crate) radgate: f64,
    pub(crate) freeradius: f64,
    pub(crate) ratio: f64,
}

/// It has its own background, because an image cannot know the colour of the page around it.
pub(crate) fn draw(groups: &[Group]) -> String {
    let height = BARS_TOP + GROUP_HEIGHT * groups.len() as f64;
    let title = "Verified replies per CPU-second (more is better)";
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}"
  role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328">
<title>{title}</title>
<rect width="{WIDTH}" height="{height}" rx="8" fill="#f6f8fa"/>
<text x="16" y="28" font-size="16" font-weight="bold">{title}</text>
"##
    );
    svg += &bar(BARS_LEFT, 42.0, BAR_HEIGHT, RADGATE_COLOUR, "radgate");
    svg += &bar(
        BARS_LEFT + 100.0,
        42.0,
        BAR_HEIGHT,
        FREERADIUS_COLOUR,
        "FreeRADIUS",
    );

    let rates = groups
        .iter()
        .map(|group| group.radgate.max(group.freeradius));
    let scale = LONGEST_BAR / rates.fold(1.0, f64::max);
    for (index, group) in groups.iter().enumerate() {
        let top = BARS_TOP + GROUP_HEIGHT * index as f64;
        svg += &format!(
            "<text x=\"16\" y=\"{}\">{}</text>\n",
            top + 23.0,
            group.name
        );
        let (rate, ratio) = (whole(group.radgate), times(group.ratio));
        let label = format!(r#"{rate} <tspan font-weight="bold">({ratio})</tspan>"#);
        svg += &bar(
            BARS_LEFT,
            top,
            group.radgate * scale,
            RADGATE_COLOUR,
            &label,
        );
        let (top, label) = (top + BAR_HEIGHT + 2.0, whole(group.freeradius));
        svg += &bar(
            BARS_LEFT,
            top,
            group.freeradius * scale,
            FREERADIUS_COLOUR,
            &label,
        );
    }
    svg + "</svg>\n"
}

fn bar(left: f64, top: f64, length: f64, colour: &str, label: &str) -> String {
    let (label_left, baseline) = (left + length + 6.0, top + BAR_HEIGHT - 4.0);
    format!(
        r#"<rect x="{left}" y="{top}" width="{length:.1}" height="{BAR_HEIGHT}" fill="{colour}"/>
<text x="{label_left:.1}" y="{baseline}">{label}</text>
"#
    )
}
