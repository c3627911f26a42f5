//! Draws each row that a rival has too, as a pair of bars.

use std::fmt::Write;

use crate::meter::Row;

const BAR_START: f64 = 210.0;
const BAR_WIDTH: f64 = 360.0;

pub(crate) fn draw(rows: &[Row]) -> String {
    let mut body = String::new();
    let mut y = 50;
    for rival in rows.iter().filter(|row| !row.server.starts_with("Stoa")) {
        let Some(ours) = rows.iter().find(|row| row.server == "Stoa" && row.work == rival.work)
        else {
            continue;
        };
        writeln!(body, r#"<text x="12" y="{}">{}</text>"#, y + 20, ours.work).unwrap();
        for (row, colour) in [(ours, "#1f6feb"), (rival, "#9aa4af")] {
            let width = (BAR_WIDTH * row.rate / ours.rate.max(rival.rate)).max(1.0);
            writeln!(
                body,
                r#"<rect x="{BAR_START}" y="{y}" width="{width:.0}" height="14" fill="{colour}"/>"#
            )
            .unwrap();
            let label = format!("{:.0} {}", row.rate, row.server);
            writeln!(
                body,
                r#"<text x="{:.0}" y="{}">{label}</text>"#,
                BAR_START + width + 6.0,
                y + 12
            )
            .unwrap();
            y += 17;
        }
        y += 12;
    }
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="740" height="{y}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="12" y="28" font-weight="bold">Operations a second in one run. Each pair has its own scale.</text>
{body}</svg>
"#
    )
}
