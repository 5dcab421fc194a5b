//! The commands for a pod that stays up.

use std::io::{self, Read, Write};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use comfy_table::CellAlignment::{Left, Right};
use cxlpod_vmm::control::{self, Client, NodeAction};
use cxlpod_vmm::stdio::{Blocking, say};
use cxlpod_vmm::{Job, NodeState, Outcome, Stats, Stop};
use serde_json::{Value, json};

use crate::nodes;
use crate::options::{JobOptions, PodOptions};
use crate::software::{Environment, UserOption};
use crate::terminal::RawMode;

#[derive(clap::Args)]
pub struct Name {
    /// Which of your pods
    #[arg(long, default_value = "default", global = true)]
    pub name: String,
}

impl Name {
    pub fn connect(&self) -> Result<Client> {
        Ok(Client::connect(&self.name)?)
    }
}

#[derive(clap::Args)]
pub struct Up {
    #[command(flatten)]
    name: Name,
    /// Be the pod's process
    #[arg(long, hide = true)]
    serve: bool,
    #[command(flatten)]
    pod: PodOptions,
}

#[derive(clap::Subcommand)]
pub enum NodeCommand {
    /// Stop a node at once. Its dirty pages are written from its RAM
    Kill {
        #[arg(value_parser = nodes::node)]
        node: usize,
        /// Take its RAM too, with what was not yet written back
        #[arg(long)]
        power_cut: bool,
    },
    /// Hold a node's CPUs. It is fenced if it keeps its peers waiting for too long
    Pause {
        #[arg(value_parser = nodes::node)]
        node: usize,
    },
    /// Let a paused node go on
    Resume {
        #[arg(value_parser = nodes::node)]
        node: usize,
    },
    /// Boot a node afresh, killing it first if it runs
    Restart {
        #[arg(value_parser = nodes::node)]
        node: usize,
    },
    /// Write a node's memory and registers as an ELF core, for drgn or crash
    Dump {
        #[arg(value_parser = nodes::node)]
        node: usize,
        file: std::path::PathBuf,
    },
}

pub fn up(Up { name, serve, pod }: Up) -> Result<u8> {
    let (config, accel) = (pod.config(&name.name), pod.accel.choice());
    if serve {
        return Ok(control::serve(&name.name, &config, accel)?);
    }
    pod.hardware.pass_over_tasks();
    let mut process = Command::new(std::env::current_exe()?);
    process
        .args(["up", "--serve"])
        .args(std::env::args_os().skip(2));
    Ok(control::up(&name.name, &config, accel, process)?)
}

pub fn exec(name: &Name, options: JobOptions, env: &Environment, user: &UserOption) -> Result<u8> {
    let mut job = options.job();
    (job.environment, job.user) = (env.variables(), user.user());
    let was_wanted = Arc::new(AtomicBool::new(false));
    job.stdin = Some(Box::new(Input(was_wanted.clone())));
    let outcome = run(name.connect()?, job)?;
    // A command on one node may end before the pod has asked for its input.
    let was_alone = matches!(&outcome, Outcome::Exited(statuses) if statuses.len() == 1);
    if !was_alone && !was_wanted.load(Ordering::Relaxed) {
        crate::run::warn_of_unread_input();
    }
    Ok(crate::run::conclude(&outcome))
}

/// Standard input, which notes that it has been read.
struct Input(Arc<AtomicBool>);

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.store(true, Ordering::Relaxed);
        Blocking::stdin().read(buffer)
    }
}

pub fn shell(name: &Name, node: usize, user: &UserOption) -> Result<u8> {
    let client = name.connect()?;
    // Only the node knows what its image has.
    let best = "[ -x /bin/bash ] && exec /bin/bash; exec /bin/sh";
    let mut job = Job::new(["/bin/sh", "-c", best]);
    (job.on, job.stdin) = (Some(vec![node]), Some(Box::new(Blocking::stdin()) as _));
    job.user = user.user();
    let raw_mode = RawMode::enter()?;
    job.terminal = raw_mode.as_ref().map(RawMode::terminal).transpose()?;
    Ok(run(client, job)?.exit_code())
}

fn run(client: Client, mut job: Job) -> Result<Outcome> {
    job.folder = std::env::current_dir().ok();
    Ok(client.exec(job, &Stop::on_signals())?)
}

pub fn status(name: &Name, json: bool) -> Result<u8> {
    let stats = name.connect()?.status()?;
    let text = match json {
        true => serde_json::to_string_pretty(&stats)?,
        false => table(&name.name, &stats),
    };
    writeln!(Blocking::stdout(), "{text}")?;
    Ok(0)
}

fn table(name: &str, stats: &Stats) -> String {
    let mebibytes = |bytes: u64| format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20));
    let (store, directory) = (&stats.store, &stats.directory);
    let (read, written) = (mebibytes(store.read_bytes), mebibytes(store.written_bytes));
    let mut lines = vec![
        format!("Pod {name} (accelerator: {})", stats.accel),
        format!("Store: {read} read, {written} written"),
        format!(
            "Directory: {} requests, {} invalidations\n",
            directory.requests, directory.invalidations
        ),
    ];
    let columns = [
        ("Node", Left, 5),
        ("State", Left, 9),
        ("Owns", Right, 12),
        ("Maps", Right, 12),
        ("Device exits", Right, 13),
        ("", Left, 0),
    ];
    let rows = stats.nodes.iter().map(|node| {
        let [owns, maps] =
            [node.owned_pages, node.remote_pages].map(|pages| mebibytes(pages * 4096));
        let reason = node.reason.as_ref().map(|reason| format!(" It {reason}."));
        let (index, state) = (node.node.to_string(), node.state.to_string());
        let exits = node.device_exits.to_string();
        [index, state, owns, maps, exits, reason.unwrap_or_default()]
    });
    lines.extend(crate::table::lines(columns, rows));
    lines.join("\n")
}

pub fn list(json: bool) -> Result<u8> {
    let mut pods = Vec::new();
    for name in control::list()? {
        match Client::connect(&name).and_then(Client::status) {
            Ok(stats) => pods.push((name, stats)),
            Err(error) => say(format_args!("{name}: {error}")),
        }
    }
    let summaries = pods.iter().map(|(name, stats)| {
        let running = stats.nodes.iter().filter(|it| it.state == NodeState::Running);
        json!({ "name": name, "accel": stats.accel, "nodes": stats.nodes.len(), "running": running.count() })
    });
    let text = if json {
        serde_json::to_string_pretty(&Vec::from_iter(summaries))?
    } else {
        let columns = [
            ("Name", Left, 10),
            ("Accelerator", Left, 0),
            ("Nodes", Right, 6),
            ("Running", Right, 8),
        ];
        let cell = |it: &Value| it.as_str().map_or_else(|| it.to_string(), str::to_owned);
        let rows =
            summaries.map(|it| ["name", "accel", "nodes", "running"].map(|key| cell(&it[key])));
        crate::table::lines(columns, rows).join("\n")
    };
    writeln!(Blocking::stdout(), "{text}")?;
    Ok(0)
}

pub fn node(name: &Name, command: &NodeCommand) -> Result<u8> {
    let (node, action) = match *command {
        NodeCommand::Kill { node, power_cut } if power_cut => (node, NodeAction::CutPower),
        NodeCommand::Kill { node, .. } => (node, NodeAction::Kill),
        NodeCommand::Pause { node } => (node, NodeAction::Pause),
        NodeCommand::Resume { node } => (node, NodeAction::Resume),
        NodeCommand::Restart { node } => (node, NodeAction::Restart),
        NodeCommand::Dump { node, ref file } => {
            return Ok(name.connect()?.dump(node, file).map(|()| 0)?);
        }
    };
    name.connect()?.act_on(node, action)?;
    Ok(0)
}

pub fn down(name: &Name) -> Result<u8> {
    crate::run::warn(name.connect()?.down()?);
    Ok(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_status_has_a_row_for_each_node_with_its_reason() {
        let node = |node, state, reason: Option<&str>| {
            json!({
                "node": node, "state": state, "reason": reason, "owned_pages": 256,
                "remote_pages": 0, "hits": 0, "peer_hits": 0, "misses": 0, "device_exits": 42,
            })
        };
        let stats = json!({
            "accel": "kvm",
            "boot_ms": 1,
            "store": { "read_bytes": 0, "written_bytes": 0 },
            "directory": { "requests": 0, "invalidations": 0, "migrations": 0 },
            "nodes": [node(0, "running", None), node(1, "killed", Some("was fenced"))],
        });
        let text = table("mine", &serde_json::from_value(stats).unwrap());
        let expected = [
            "Node  State             Owns         Maps  Device exits",
            "0     running        1.0 MiB      0.0 MiB            42",
            "1     killed         1.0 MiB      0.0 MiB            42  It was fenced.",
        ];
        assert_eq!(Vec::from_iter(text.lines().skip(4)), expected);
    }
}
