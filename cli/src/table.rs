//! Tables for the terminal.

use comfy_table::{CellAlignment, ColumnConstraint, Table, Width, presets};

/// A heading, the side that the cells keep to, and the least width.
pub type Column = (&'static str, CellAlignment, u16);

/// The headings and then the rows, with a space between columns.
pub fn lines<const N: usize>(
    columns: [Column; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(columns.map(|(heading, ..)| heading));
    table.add_rows(rows);
    for (column, (_, alignment, width)) in table.column_iter_mut().zip(columns) {
        column.set_padding((0, 1));
        column.set_constraint(ColumnConstraint::LowerBoundary(Width::Fixed(width + 1)));
        column.set_cell_alignment(alignment);
    }
    table.trim_fmt().lines().map(String::from).collect()
}
