//! Aligned tables, as plain text or Markdown.

use crate::estimate::Estimate;

pub struct Table {
    title: String,
    /// The first row is the header.
    rows: Vec<Vec<String>>,
}

/// Three or more significant digits.
pub fn number(value: Option<f64>) -> String {
    match value {
        None => "-".into(),
        Some(value) if value.is_nan() => "FAILED".into(),
        Some(value @ 100.0..) => format!("{value:.0}"),
        Some(value @ 10.0..) => format!("{value:.1}"),
        Some(value) => format!("{value:.2}"),
    }
}

/// A ratio, and its interval if it has one.
pub fn with_interval(estimate: Estimate) -> String {
    let ratio = number(Some(estimate.ratio));
    match estimate.interval() {
        Some((low, high)) => format!("{ratio}, {}–{}", number(Some(low)), number(Some(high))),
        None => ratio,
    }
}

impl Table {
    pub fn new(title: &str) -> Self {
        Self { title: title.into(), rows: Vec::new() }
    }

    pub fn row(&mut self, label: impl Into<String>, cells: impl IntoIterator<Item = String>) {
        self.rows.push(std::iter::once(label.into()).chain(cells).collect());
    }

    /// Nothing, if there is only a header.
    pub fn render(&self, markdown: bool) -> String {
        let [header, _, ..] = &self.rows[..] else {
            return String::new();
        };
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<_> = (0..header.len()).filter_map(width).collect();
        let line = |row: &Vec<String>| {
            let mut cells = vec![format!("{:<1$}", row[0], widths[0])];
            cells.extend(row.iter().zip(&widths).skip(1).map(|(cell, &width)| format!("{cell:>width$}")));
            if markdown {
                format!("| {} |\n", cells.join(" | "))
            } else {
                cells.join("  ").trim_end().to_owned() + "\n"
            }
        };
        let mut lines: Vec<_> = self.rows.iter().map(line).collect();
        if markdown {
            lines.insert(1, format!("|---|{}\n", "---:|".repeat(header.len() - 1)));
            format!("\n### {}\n\n{}", self.title, lines.concat())
        } else {
            format!("\n{}\n{}", self.title, lines.concat())
        }
    }
}
