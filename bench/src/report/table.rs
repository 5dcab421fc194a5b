//! The results in the terminal.

use std::fmt::{self, Formatter};

use comfy_table::{CellAlignment, Table, presets};

use super::{Results, Row};

impl Row {
    pub(super) fn summary(&self) -> String {
        self.repeats().summary("")
    }

    pub(super) fn label(&self) -> String {
        format!("{}: {} ({})", self.key.case, self.key.metric, self.unit)
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{}. Medians, and half the range of the repeats.",
            self.setting()
        )?;
        for section in self.sections() {
            let names = section.systems.iter().map(ToString::to_string);
            let mut lines = vec![[section.title].into_iter().chain(names).collect()];
            for rows in section.lines {
                let cell = |&system| {
                    rows.iter()
                        .find(|row| row.key.system == system)
                        .map(|row| row.summary())
                };
                let cells = section
                    .systems
                    .iter()
                    .map(cell)
                    .map(Option::unwrap_or_default);
                lines.push([rows[0].label()].into_iter().chain(cells).collect());
            }
            columns(f, &lines)?;
        }
        let mut lines = vec![
            ["ratios", "ours", "paper", "target", ""]
                .map(String::from)
                .into(),
        ];
        lines.extend(self.ratios().iter().map(|ratio| {
            [ratio.label.clone()]
                .into_iter()
                .chain(ratio.cells())
                .collect()
        }));
        if lines.len() > 1 {
            columns(f, &lines)?;
        }
        self.skipped
            .iter()
            .try_for_each(|(what, why)| write!(f, "\nSkipped {what}: {why}\n"))
    }
}

/// The first column is flush left, and the others flush right.
pub fn columns(f: &mut Formatter<'_>, lines: &[Vec<String>]) -> fmt::Result {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(lines);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
        if column.index > 0 {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    writeln!(f, "\n{}", table.trim_fmt())
}
