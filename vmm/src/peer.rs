//! The benchmark's peer: each node is a QEMU with two virtiofsd, and has no network.
//!
//! The nodes have a pod's kernel, agent and accelerator, so what differs is the VMM and its server.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use cxlpod_images::{Cache, Guest, Qemu};
use cxlpod_protocol::{Node, Request, Role, STORE_TAG, SYSTEM_TAG};

use crate::base::error::{Context, Error, Result};
use crate::base::scratch::Scratch;
use crate::base::stop::{POLL, Stop};
use crate::config::{PodConfig, View};
use crate::host::in_carrier;
use crate::job::{self, Job, OnFailure, Outcome, Running};
use crate::link::Link;
use crate::link::arguments::{COMMON_ARGUMENTS, NODE_ARGUMENTS};
use crate::link::qemu::{Helper, Machine};

/// Without the devices that nothing uses, and with the smallest firmware. `microvm` will not do: a
/// kernel finds no PCI bus there.
pub const MACHINE: &str = "q35,sata=off,smbus=off,smm=off,vmport=off,firmware=qboot.rom";

/// virtiofsd at its fastest.
pub const SERVER: &str = "--cache=always --writeback --thread-pool-size=0 --sandbox=none \
    --seccomp=none --inode-file-handles=never --no-announce-submounts --log-level=off";

const PATIENCE: Duration = Duration::from_secs(120);

/// The programs that the peer is made of.
pub struct Programs {
    qemu: Qemu,
    virtiofsd: PathBuf,
}

impl Programs {
    /// Finds QEMU, and gets both ready to start. In the carrier that means cached, as they would be
    /// on any host.
    pub fn prepare(virtiofsd: &Path) -> Result<Self, Error> {
        let cache = Cache::locate()?;
        let virtiofsd = virtiofsd.canonicalize().during("find virtiofsd")?;
        in_carrier::cache_files(&[Path::new("/usr"), cache.path(), &virtiofsd])?;
        let qemu = Qemu::find(&cache)?;
        Ok(Self { qemu, virtiofsd })
    }

    /// Starts a virtiofsd, and returns a connection to it.
    fn serve(&self, folder: &Path, more: &[&str]) -> Result<(Helper, OwnedFd)> {
        let connect = || {
            // The folder's own path may be too long for a socket's.
            let scratch = Scratch::new()?;
            let private = File::open(scratch.path())?;
            let path = format!("/proc/self/fd/{}/socket", private.as_raw_fd());
            std::io::Result::Ok((UnixListener::bind(&path)?, UnixStream::connect(&path)?))
        };
        let (listener, connection) = connect().during("make a socket")?;
        let mut command = Command::new(&self.virtiofsd);
        command.args(SERVER.split_whitespace()).args(more);
        command.arg(format!("--fd={}", listener.as_raw_fd()));
        command.arg("--shared-dir").arg(folder);
        Ok((
            Helper::start(command, vec![listener.into()])?,
            connection.into(),
        ))
    }
}

/// Running nodes. Dropping them kills them.
pub struct QemuPod {
    nodes: Vec<Machine>,
    servers: Vec<Helper>,
    view: View,
    stop: Stop,
}

impl QemuPod {
    /// Boots the nodes side by side. Of `config`, the sizes and the folders count. A pool becomes a
    /// type-3 device of each node's own, with no region.
    pub fn boot(programs: &Programs, config: &PodConfig, stop: &Stop) -> Result<Self, Error> {
        let images = Guest::prepare()?;
        let store = config
            .store
            .as_deref()
            .ok_or("it needs a store")
            .during("start QEMU")?;
        let mut pod = Self {
            nodes: Vec::new(),
            servers: Vec::new(),
            view: View::of(config)?,
            stop: stop.clone(),
        };
        for index in 0..config.nodes {
            let (link, agent) = Link::open(format!("QEMU's node {index}"), PATIENCE)?;
            let (first, system) =
                programs.serve(in_carrier::cached_host_root(), &["--readonly"])?;
            let (second, store) = programs.serve(store, &[])?;
            pod.servers.extend([first, second]);
            let sockets = [
                ("agent", agent.into()),
                (SYSTEM_TAG, system),
                (STORE_TAG, store),
            ];
            link.ask(&Request::SetUp(Role::Node(Node {
                index: index as u32,
                count: config.nodes as u32,
                fabric: None,
                folder: pod.view.folder.clone().into_os_string().into_vec(),
                own_accounts: true,
                store_alias: None,
                mounts: Vec::new(),
                directory_patience: 0,
            })));
            let command = describe(&programs.qemu, config);
            pod.nodes
                .push(Machine::start(command, &images, sockets, link)?);
        }
        pod.nodes
            .iter()
            .try_for_each(|node| node.link.answer(stop, || 0))?;
        Ok(pod)
    }

    /// As [`Pod::run`](crate::Pod::run), except that a job is killed without warning.
    pub fn run(&self, job: Job) -> Result<Outcome, Error> {
        let count = self.nodes.len();
        let guests = job.nodes(count)?.into_iter().map(|node| job::Guest {
            node,
            link: self.nodes[node].link.clone(),
            environment: self.view.environment(node, count),
        });
        let polls = job.timeout.unwrap_or(Duration::MAX).div_duration_f64(POLL) as u64;
        let folder = self.view.folder.clone().into();
        let mut running = Running::start(job, guests.collect(), folder, OnFailure::End)?;
        for _ in 0..polls {
            if let Some(statuses) = running.wait(POLL)? {
                return Ok(running.outcome(statuses));
            }
            if let Some(signal) = self.stop.signal() {
                return Ok(Outcome::Stopped(signal));
            }
        }
        Ok(Outcome::TimedOut)
    }

    /// The processes that it consists of.
    pub fn processes(&self) -> Vec<u32> {
        let machines = self.nodes.iter().map(|node| &node.process);
        machines.chain(&self.servers).map(Helper::id).collect()
    }
}

fn describe(qemu: &Qemu, config: &PodConfig) -> Command {
    let memory = format!(
        "memory-backend-memfd,id=ram,share=on,size={}",
        config.memory
    );
    let mut command = qemu.command();
    command
        .args([
            "-accel",
            "kvm",
            "-cpu",
            "host",
            "-smp",
            &config.cpus.to_string(),
        ])
        .args([
            "-machine",
            &format!("{MACHINE},memory-backend=ram"),
            "-object",
            &memory,
        ])
        .args([
            "-append",
            &[COMMON_ARGUMENTS, NODE_ARGUMENTS].concat().join(" "),
        ]);
    if let Some(size) = config.pool {
        // Only the usual firmware numbers the buses behind a second host bridge.
        command.args([
            "-machine",
            "cxl=on,firmware=bios-256k.bin,cxl-fmw.0.targets.0=cxl,cxl-fmw.0.size=4G",
        ]);
        command.args([
            "-object",
            &format!("memory-backend-ram,id=pool,size={size}"),
        ]);
        for device in [
            "pxb-cxl,id=cxl,bus=pcie.0,bus_nr=12",
            "cxl-rp,id=rp,bus=cxl,port=0,chassis=0,slot=2",
            "cxl-type3,bus=rp,volatile-memdev=pool",
        ] {
            command.args(["-device", device]);
        }
    }
    command
}
