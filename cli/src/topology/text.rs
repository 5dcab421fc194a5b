//! Drawings for the terminal.

use cxlpod_vmm::{BridgeView, DeviceView};

use super::{Cell, Row};

const LEGEND: &str = "■ a node's own RAM   ● a CXL card   ○ an empty slot   ─ the same memory";

pub fn grid(nodes: usize, rows: &[Row]) -> String {
    let marks = |cell| match cell {
        Cell::OwnRam => "■".to_owned(),
        Cell::Plugged(cards) => "●".repeat(cards),
        Cell::EmptySlot => "○".to_owned(),
    };
    let cells = rows.iter().flat_map(|row| &row.cells);
    let widest = cells.map(|&cell| marks(cell).chars().count()).max();
    let column = widest.unwrap_or(0).max(3) + 1;
    let margin = rows.iter().map(|row| row.name.len() + 2).max().unwrap_or(0);

    let heads = (0..nodes).map(|node| format!("n{node:<0$}", column - 1));
    let mut lines = vec![format!(
        "{:margin$}{}",
        "",
        String::from_iter(heads).trim_end()
    )];
    for row in rows {
        let cells = row.cells.iter().enumerate().map(|(node, &cell)| {
            match row.shared && node + 1 < nodes {
                true => format!("{:─<column$}", marks(cell)),
                false => format!("{:column$}", marks(cell)),
            }
        });
        let cells = String::from_iter(cells);
        lines.push(format!("{:margin$}{cells}{}", row.name, row.caption()));
    }
    format!("{}\n\n{LEGEND}\n", lines.join("\n"))
}

pub fn tree(node: usize, bridges: &[BridgeView]) -> String {
    let bridges = bridges.iter().map(|bridge| {
        let mut below: Vec<_> = bridge.devices.iter().map(device).collect();
        if let Some(switch) = &bridge.switch {
            below = vec![branch(format!("switch {switch}"), below)];
        }
        branch(format!("host bridge pci0000:{:02x}", bridge.bus), below)
    });
    branch(format!("node {node}"), bridges.collect()).join("\n") + "\n"
}

fn device(device: &DeviceView) -> Vec<String> {
    let windows = (device.windows.iter()).map(|it| format!("{:#x}-{:#x}", it.start, it.end - 1));
    let windows = windows.collect::<Vec<_>>().join(" and ");
    let card = |&(bus, serial): &(u8, u64)| match device.plugged {
        true => vec![format!("0000:{bus:02x}:00.0, serial {serial:#x}")],
        false => vec![format!("an empty slot for 0000:{bus:02x}:00.0")],
    };
    let label = format!("{}: {}, at {windows}", device.name, device.summary);
    branch(label, device.cards.iter().map(card).collect())
}

/// The lines of a subtree, from those of its children.
fn branch(label: String, children: Vec<Vec<String>>) -> Vec<String> {
    let (mut lines, count) = (vec![label], children.len());
    for (index, child) in children.into_iter().enumerate() {
        let [first, rest] = match index + 1 == count {
            true => ["└─ ", "   "],
            false => ["├─ ", "│  "],
        };
        let prefixes = [first].into_iter().chain(std::iter::repeat(rest));
        lines.extend(
            prefixes
                .zip(child)
                .map(|(prefix, line)| format!("{prefix}{line}")),
        );
    }
    lines
}
