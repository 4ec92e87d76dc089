//! Lays out rows in aligned columns.

use comfy_table::{CellAlignment, Table, presets};

/// Headings that end in `>` mark columns of numbers, which are aligned right. Control characters
/// become `?`.
pub fn table<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> String {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .set_header(headings.map(|heading| heading.trim_end_matches('>')));
    table.add_rows(rows.map(|row| row.map(|cell| cell.replace(char::is_control, "?"))));
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading.ends_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}
