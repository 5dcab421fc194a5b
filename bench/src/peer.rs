//! The benchmark's peer: each node is a QEMU with two virtiofsd, and has no network.
//!
//! The nodes have a pod's kernel, agent and accelerator, so what differs is the VMM and its server.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use cxlpod_images::{Cache, Qemu};
use cxlpod_vmm::for_bench::{Helper, QemuNodes, cache_files};
use cxlpod_vmm::{Error, Job, Outcome, PodConfig, Scratch, Stop};

/// Without the devices that nothing uses, and with the smallest firmware. `microvm` will not do: a
/// kernel finds no PCI bus there.
pub const MACHINE: &str = "q35,sata=off,smbus=off,smm=off,vmport=off,firmware=qboot.rom";

/// virtiofsd at its fastest.
pub const SERVER: &str = "--cache=always --writeback --thread-pool-size=0 --sandbox=none \
    --seccomp=none --inode-file-handles=never --no-announce-submounts --log-level=off";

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
        let virtiofsd = virtiofsd.canonicalize().map_err(cannot("find virtiofsd"))?;
        cache_files(&[Path::new("/usr"), cache.path(), &virtiofsd])?;
        let qemu = Qemu::find(&cache)?;
        Ok(Self { qemu, virtiofsd })
    }

    /// Starts a virtiofsd, and returns a connection to it.
    fn serve(&self, folder: &Path, more: &[&str]) -> Result<(Helper, OwnedFd), Error> {
        let connect = || {
            // The folder's own path may be too long for a socket's.
            let scratch = Scratch::new()?;
            let private = File::open(scratch.path())?;
            let path = format!("/proc/self/fd/{}/socket", private.as_raw_fd());
            io::Result::Ok((UnixListener::bind(&path)?, UnixStream::connect(&path)?))
        };
        let (listener, connection) = connect().map_err(cannot("make a socket"))?;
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

fn cannot(action: &str) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Host(format!("cannot {action}: {cause}"))
}

/// Running nodes. Dropping them kills them.
pub struct QemuPod {
    nodes: QemuNodes,
    servers: Vec<Helper>,
}

impl QemuPod {
    /// Boots the nodes side by side. Of `config`, the sizes and the folders count. A pool becomes a
    /// type-3 device of each node's own, with no region.
    pub fn boot(programs: &Programs, config: &PodConfig, stop: &Stop) -> Result<Self, Error> {
        let no_store = || Error::Host("cannot start QEMU: it needs a store".to_owned());
        let store = config.store.as_deref().ok_or_else(no_store)?;
        let mut servers = Vec::new();
        let nodes = QemuNodes::boot(config, stop, |host_root| {
            let (first, system) = programs.serve(host_root, &["--readonly"])?;
            let (second, store) = programs.serve(store, &[])?;
            servers.extend([first, second]);
            Ok((describe(&programs.qemu, config), [system, store]))
        })?;
        Ok(Self { nodes, servers })
    }

    pub fn run(&self, job: Job) -> Result<Outcome, Error> {
        self.nodes.run(job)
    }

    /// The processes that it consists of.
    pub fn processes(&self) -> Vec<u32> {
        let servers = self.servers.iter().map(Helper::id);
        self.nodes.processes().chain(servers).collect()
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
