//! `cxlpod topology`: the fabric as a grid, with a column for each node and a row for each device.

mod svg;
mod text;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use cxlpod_vmm::control::Client;
use cxlpod_vmm::stdio::Blocking;
use cxlpod_vmm::{DeviceView, Error, Topology};

use crate::options::PodOptions;

#[derive(clap::Args)]
pub struct Arguments {
    /// Show this node's host bridges, serial numbers and addresses instead
    #[arg(conflicts_with = "svg")]
    node: Option<usize>,
    /// Write the drawing to this file too, as SVG
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Which of your pods [default: the default one if it is up and no pod options are given]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    pod: PodOptions,
}

/// One device, in all nodes.
struct Row<'a> {
    name: String,
    /// Whether all the cells lead to one memory.
    shared: bool,
    switch: Option<&'a str>,
    summary: &'a str,
    cells: Vec<Cell>,
}

#[derive(Clone, Copy, PartialEq)]
enum Cell {
    OwnRam,
    /// So many cards.
    Plugged(usize),
    EmptySlot,
}

pub fn draw(arguments: &Arguments, has_options: bool) -> Result<u8> {
    let topology = find(arguments, has_options)?;
    let (count, rows) = (topology.nodes.len(), rows(&topology));
    let drawing = match arguments.node {
        Some(node) if node >= count => Err(Error::BadOption(format!(
            "there is no node {node}: the pod has nodes 0 to {}",
            count - 1
        )))?,
        Some(node) => text::tree(node, &topology.nodes[node]),
        None => text::grid(count, &rows),
    };
    if let Some(path) = &arguments.svg {
        std::fs::write(path, svg::grid(count, &rows)).map_err(|cause| {
            Error::BadOption(format!("cannot write --svg {}: {cause}", path.display()))
        })?;
    }
    match write!(Blocking::stdout(), "{drawing}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(0),
    }
}

fn find(arguments: &Arguments, has_options: bool) -> Result<Topology, Error> {
    let pod = match &arguments.name {
        Some(_) if has_options => {
            let message = "--name is for a pod that is up: leave it out, or the pod options";
            return Err(Error::BadOption(message.into()));
        }
        Some(name) => Some(Client::connect(name)?),
        None if has_options => None,
        None => Client::connect("default").ok(),
    };
    let config = arguments.pod.config("default");
    match pod {
        Some(pod) => pod.topology(),
        None => config.check().map(|()| Topology::of(&config)),
    }
}

fn rows(topology: &Topology) -> Vec<Row<'_>> {
    let mut rows: Vec<(Option<usize>, Row)> = Vec::new();
    for (node, bridges) in topology.nodes.iter().enumerate() {
        for bridge in bridges {
            for device in &bridge.devices {
                let known = rows.iter().position(|(_, row)| row.name == device.name);
                let index = known.unwrap_or_else(|| {
                    let row = Row {
                        name: device.name.clone(),
                        shared: device.shared,
                        switch: bridge.switch.as_deref(),
                        summary: &device.summary,
                        cells: vec![Cell::OwnRam; topology.nodes.len()],
                    };
                    rows.push((device.peer, row));
                    rows.len() - 1
                });
                rows[index].1.cells[node] = cell(device);
            }
        }
    }
    rows.sort_by_key(|(peer, _)| peer.unwrap_or(usize::MAX));
    rows.into_iter().map(|(_, row)| row).collect()
}

fn cell(device: &DeviceView) -> Cell {
    match device.plugged {
        true => Cell::Plugged(device.cards.len()),
        false => Cell::EmptySlot,
    }
}

impl Row<'_> {
    fn caption(&self) -> String {
        let switch = self.switch.map(|name| format!(", behind switch {name}"));
        let each = if self.shared { "" } else { "each: " };
        format!("{each}{}{}", self.summary, switch.unwrap_or_default())
    }
}
