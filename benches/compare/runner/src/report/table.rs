//! Aligned tables, as plain text or Markdown.

use crate::estimate::Estimate;

pub struct Table {
    title: String,
    /// The first row is the header.
    rows: Vec<Vec<String>>,
    /// A line under the table.
    pub note: String,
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

/// A ratio, to three decimals if it is `fine`, and with its interval if that is wanted and known.
pub fn ratio(estimate: Option<Estimate>, fine: bool, interval: bool) -> String {
    match estimate {
        Some(Estimate { ratio, margin }) if fine && !ratio.is_nan() => match margin {
            Some(margin) if interval && margin > 0.0 => {
                format!("{ratio:.3} ±{:.1}%", margin.exp_m1() * 100.0)
            }
            _ => format!("{ratio:.3}"),
        },
        _ => number(estimate.map(|estimate| estimate.ratio)),
    }
}

impl Table {
    pub fn new(title: &str) -> Self {
        Self { title: title.into(), rows: Vec::new(), note: String::new() }
    }

    /// A row that is shorter than the header ends in empty cells.
    pub fn row(&mut self, label: impl Into<String>, cells: impl IntoIterator<Item = String>) {
        let mut row: Vec<_> = std::iter::once(label.into()).chain(cells).collect();
        row.resize(self.rows.first().unwrap_or(&row).len(), String::new());
        self.rows.push(row);
    }

    /// The table under its title. Nothing, if there is only a header.
    pub fn render(&self, markdown: bool) -> String {
        match self.rows.len() {
            0 | 1 => String::new(),
            _ if markdown => format!("\n### {}\n\n{}", self.title, self.markdown()),
            _ => format!("\n{}\n{}", self.title, self.aligned()),
        }
    }

    /// The table without its title. Nothing, if there is only a header.
    pub fn markdown(&self) -> String {
        let [header, _, ..] = &self.rows[..] else { return String::new() };
        let mut lines: Vec<_> =
            self.rows.iter().map(|row| format!("| {} |\n", row.join(" | ").trim_start())).collect();
        lines.insert(1, format!("|---|{}\n", "---:|".repeat(header.len() - 1)));
        lines.extend((!self.note.is_empty()).then(|| format!("\n{}\n", self.note)));
        lines.concat()
    }

    fn aligned(&self) -> String {
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<_> = (0..self.rows[0].len()).filter_map(width).collect();
        let line = |row: &Vec<String>| {
            let mut cells = vec![format!("{:<1$}", row[0], widths[0])];
            cells.extend(row.iter().zip(&widths).skip(1).map(|(cell, &width)| format!("{cell:>width$}")));
            cells.join("  ").trim_end().to_owned() + "\n"
        };
        self.rows.iter().map(line).chain((!self.note.is_empty()).then(|| self.note.clone() + "\n")).collect()
    }
}
