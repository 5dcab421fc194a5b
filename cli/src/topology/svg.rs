//! The grid as a picture.

use super::{Cell, Row};

const COLUMN: usize = 72;
const ROW: usize = 40;
const CARD: usize = 14;
const PAD: usize = 16;
/// The font has a fixed width.
const LETTER: usize = 8;

const INK: &str = "#1f2933";
const RAM: &str = "#52606d";
const SHARED: &str = "#1f6fb2";
const PRIVATE: &str = "#b8570a";

const LEGEND: &str =
    "Wide: a node's own RAM. Square: a CXL card. Dashed: an empty slot. Joined: the same memory.";

pub fn grid(nodes: usize, rows: &[Row]) -> String {
    let widest = |text: fn(&Row) -> usize| rows.iter().map(text).max().unwrap_or(0) * LETTER;
    let left = 2 * PAD + widest(|row| row.name.len());
    let right = left + nodes * COLUMN + PAD;
    let width = PAD + (right + widest(|row| row.caption().len())).max(PAD + LEGEND.len() * LETTER);
    let x = |node: usize| left + node * COLUMN + COLUMN / 2;
    let y = |row: usize| PAD + ROW / 2 + row * ROW;
    let (bottom, height) = (y(rows.len()) + ROW / 2, y(rows.len() + 1) + ROW);

    let mut parts = vec![format!(
        r##"<rect width="{width}" height="{height}" fill="#fff"/>"##
    )];
    for node in 0..nodes {
        parts.push(line((x(node), y(0)), (x(node), bottom), "#cbd2d9"));
        parts.push(block(
            (x(node), y(0)),
            (COLUMN - 8, 28),
            &format!(r#"fill="{INK}""#),
        ));
        parts.push(label(
            (x(node), y(0)),
            "middle",
            "#fff",
            &format!("node {node}"),
        ));
    }
    for (row, y) in rows.iter().zip((1..).map(y)) {
        let colour = if row.shared { SHARED } else { PRIVATE };
        parts.push(label((PAD, y), "start", INK, &row.name));
        parts.push(label((right, y), "start", INK, &row.caption()));
        if row.shared {
            parts.push(line((x(0), y), (x(nodes - 1), y), colour));
        }
        let cells = row.cells.iter().enumerate();
        parts.extend(cells.flat_map(|(node, &it)| cell(it, (x(node), y), colour)));
    }
    parts.push(label((PAD, y(rows.len() + 1)), "start", RAM, LEGEND));
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="monospace" font-size="13">
<title>The CXL fabric of a pod</title>
{}
</svg>
"#,
        parts.join("\n")
    )
}

type Point = (usize, usize);

fn cell(cell: Cell, (x, y): Point, colour: &str) -> Vec<String> {
    match cell {
        Cell::OwnRam => vec![block(
            (x, y),
            (3 * CARD, CARD + 6),
            &format!(r#"fill="{RAM}""#),
        )],
        Cell::EmptySlot => {
            let paint = format!(r##"fill="#fff" stroke="{colour}" stroke-dasharray="3 2""##);
            vec![block((x, y), (CARD, CARD), &paint)]
        }
        Cell::Plugged(cards) => {
            let (step, paint) = (CARD + 2, format!(r#"fill="{colour}""#));
            let first = x - (cards - 1) * step / 2;
            let card = |way| block((first + way * step, y), (CARD, CARD), &paint);
            (0..cards).map(card).collect()
        }
    }
}

fn block((x, y): Point, (width, height): Point, paint: &str) -> String {
    let (x, y) = (x - width / 2, y - height / 2);
    format!(r#"<rect x="{x}" y="{y}" width="{width}" height="{height}" rx="3" {paint}/>"#)
}

fn line((x1, y1): Point, (x2, y2): Point, colour: &str) -> String {
    format!(r#"<line x1="{x1}" y1="{y1}" x2="{x2}" y2="{y2}" stroke="{colour}" stroke-width="2"/>"#)
}

fn label((x, y): Point, anchor: &str, colour: &str, text: &str) -> String {
    let (y, text) = (y + 4, text.replace('&', "&amp;").replace('<', "&lt;"));
    format!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#)
}
