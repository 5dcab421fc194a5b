//! A pod: its nodes, and what they share.

mod actions;
pub(crate) mod checked;
mod collapser;
mod counters;
mod debugging;
mod devices;
mod host_changes;
mod inlet;
mod jobs;
mod members;
mod memory_watch;
mod node_files;
pub(crate) mod qemu_nodes;
mod services;
mod shutdown;
mod stats;
mod topology;

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxlpod_memory::{HugePages, PodMemory, Windows};
use cxlpod_protocol::Status;
use cxlpod_store::{FolderLock, Route, Store};
use cxlpod_virtio::Switch;
use cxlpod_virtio_fs_dpc::dpc::{Dpc, Workers};
use parking_lot::Mutex;

use crate::base::background::Background;
use crate::base::error::{BootError, Context, Error, Result};
use crate::base::scratch::Scratch;
use crate::base::stop::Stop;
use crate::base::threads::Kind;
use crate::config::{BootFiles, Network, PodConfig, View, fallback};
use crate::debugger::Sockets;
use crate::host::{self, Kvm, in_carrier};
use crate::link::source_lines::SourceLines;
use crate::network::HostSide;
use crate::vm::{Extras, Fabric, Mounts};
pub(crate) use actions::DeviceOrder;
pub use actions::{DeviceAction, NodeAction};
use host_changes::Watching;
use inlet::Inlet;
use members::Members;
pub use services::Service;
pub use stats::{DirectoryStats, NodeState, NodeStats, Stats, StoreStats, StreamStats};
pub use topology::{BridgeView, DeviceView, Topology};

/// How long a command has to end after a signal, before it is killed.
const GRACE: Duration = Duration::from_secs(2);

/// The DPC client gives the directory up after this many times the silence that fences a node.
const DIRECTORY_TIMEOUT_FACTOR: u32 = 10;

/// A running pod. Dropping it stops the nodes at once, as a power cut would:
/// [`shut_down`](Self::shut_down) is what saves their dirty data.
pub struct Pod {
    // These three go first, so that the nodes stop when the next is dropped.
    _debuggers: Option<Sockets>,
    _inlet: Option<Inlet>,
    _memory_watch: Option<Background>,
    members: Arc<Members>,
    /// How the last command has ended on each node. Of several at once, the first failure counts.
    statuses: Mutex<Vec<Option<Status>>>,
    view: Arc<View>,
    store_folder: PathBuf,
    stop: Stop,
    boot_time: Duration,
    _collapser: Option<Background>,
    watching: Option<Watching>,
    _workers: Option<Workers>,
    _store_lock: FolderLock,
    _scratch: Option<Scratch>,
}

impl Pod {
    /// Boots the nodes side by side, and returns when all are ready for commands. If the guest
    /// kernel is not in the cache, it is built first, with progress on stderr.
    pub fn boot(config: &PodConfig, stop: &Stop) -> Result<Self, Error> {
        fallback::falling_back(config, |config| {
            let pod = Self::boot_once(config, in_carrier::cached_host_root(), stop)?;
            pod.members.await_debugged(stop).map(|()| pod)
        })
    }

    /// As [`boot`](Self::boot), with the host's programs found under `host_root`. The nodes that
    /// wait for a debugger are left to [`await_debugged`](Self::await_debugged).
    pub(crate) fn boot_with(config: &PodConfig, host_root: &Path, stop: &Stop) -> Result<Self> {
        fallback::falling_back(config, |config| Self::boot_once(config, host_root, stop))
    }

    /// If one of them fails to boot, the pod's status says so.
    pub(crate) fn await_debugged(&self) {
        let _ = self.members.await_debugged(&self.stop);
    }

    fn boot_once(config: &PodConfig, host_root: &Path, stop: &Stop) -> Result<Self, BootError> {
        config.check()?;
        let kvm = match Kvm::probe() {
            Kvm::Usable => kvm_ioctls::Kvm::new().during("open /dev/kvm")?,
            kvm => return Err(Error::Host(kvm.to_string()).into()),
        };
        if config.isolate
            && let Err(cause) = Windows::check()
        {
            return Err(Error::Host(format!(
                "--isolate needs userfaultfd of Linux 5.14 or later: {cause}; get access to \
                 /dev/userfaultfd, run `sudo sysctl vm.unprivileged_userfaultfd=1`, or add --accel carrier"
            )).into());
        }
        let images = BootFiles::of(config, cxlpod_images::BuildDpc::Once)?;
        let started = Instant::now();
        host::raise_descriptor_limit();
        let host_side = in_carrier::started()
            .is_none()
            .then(|| HostSide::open(config));
        let host_side = host_side.transpose()?;

        let (folder, scratch) = store_folder(config)?;
        let store_lock = Store::lock(&folder)?;
        let store = Store::open(&folder)?.zeroing_buffers(in_carrier::fills_unseen(&folder));
        let store = store.modelled(config.store_latency, config.store_bandwidth);
        let store = Arc::new(store.routed(if config.store_direct {
            Route::Direct
        } else {
            Route::Cached
        }));
        let view = View::of(config)?;
        let huge_pages = huge_pages(config);
        tracing::debug!(
            config.nodes, config.cpus, config.memory, %config.cache, store = ?folder,
            kernel = ?images.vmlinux, %huge_pages, "booting a pod"
        );
        let memory = PodMemory::with(config.nodes, config.node_ram(), huge_pages);
        let memory = Arc::new(memory.during("map the nodes' RAM")?);
        let dpc = config
            .policy()
            .map(|policy| Dpc::new(store.clone(), memory.clone(), policy));
        let watching = dpc.as_ref().and_then(|dpc| Watching::here(dpc, &folder));
        let changes = dpc
            .as_ref()
            .and_then(|_| in_carrier::listen_for_changes(&folder));
        let workers = dpc.as_ref().map(|dpc| start_server(dpc, config));
        let workers = workers.transpose()?;
        let fabric = Fabric {
            config: config.clone(),
            extras: Extras::new(config, huge_pages)?,
            mounts: Mounts::open(config, &view, &images, host_root)?,
            kvm,
            source_lines: SourceLines::start(images.symbols.clone())?,
            images,
            system: view.open(host_root)?,
            switch: Switch::new(config.nodes).during("make the network")?,
            dpc,
            store,
            memory,
        };

        let bytes = |path: PathBuf| path.into_os_string().into_vec();
        let role = cxlpod_protocol::Node {
            count: config.nodes as u32,
            // Otherwise a node that wants a peer's page could just ask that peer to run something.
            has_ssh: !config.isolate,
            has_gateway: config.network == Network::User,
            store_alias: view.alias_of(&folder).map(bytes),
            mounts: fabric.mounts.describe(),
            directory_timeout: match config.gdb {
                // A request may wait for a peer that is stopped for any time.
                Some(_) => u32::MAX,
                None => (DIRECTORY_TIMEOUT_FACTOR * fabric.fence_timeout()).as_secs() as u32,
            },
            ..view.describe()
        };
        let collapser = collapser::start(&fabric)?;
        let members = Arc::new(Members::start(fabric, role)?);
        let debuggers = debugging::listen(&members)?;
        members.await_others(stop)?;
        let from_outside = || Watching::from_outside(&members.fabric, &folder, &changes?);
        let watching = watching.or_else(from_outside);
        Ok(Self {
            _debuggers: debuggers,
            _collapser: collapser,
            _inlet: Inlet::open(&members, host_side)?,
            _memory_watch: memory_watch::start(&members)?,
            members,
            statuses: vec![None; config.nodes].into(),
            view: view.into(),
            store_folder: folder,
            stop: stop.clone(),
            boot_time: started.elapsed() + in_carrier::take_boot_time(),
            watching,
            _workers: workers,
            _store_lock: store_lock,
            _scratch: scratch,
        })
    }

    pub(crate) fn supervise(&self) {
        self.members.supervise();
    }

    fn check_node(&self, node: usize) -> Result<()> {
        let last = self.members.count() - 1;
        let message = || format!("there is no node {node}: the pod has nodes 0 to {last}");
        (node <= last)
            .then_some(())
            .ok_or_else(|| Error::BadOption(message()))
    }

    pub(crate) fn act_on(&self, node: usize, action: NodeAction) -> Result<()> {
        tracing::debug!(node, ?action, "acting on a node");
        self.check_node(node)?;
        match action {
            NodeAction::Kill => self.members.kill(node, false),
            NodeAction::CutPower => self.members.kill(node, true),
            NodeAction::Pause => self.members.pause(node),
            NodeAction::Resume => self.members.resume(node),
            NodeAction::Restart => self.members.restart(node, &self.stop),
        }
    }
}

/// An isolated node's windows are opened and closed by the small page. hugetlb has none, and a
/// collapse would close them.
fn huge_pages(config: &PodConfig) -> HugePages {
    match HugePages::available() {
        HugePages::Collapsed | HugePages::Hugetlb if config.isolate => HugePages::None,
        available => available,
    }
}

/// Opens the trace, and starts the server's threads.
fn start_server(dpc: &Arc<Dpc>, config: &PodConfig) -> Result<Workers> {
    if let Some(path) = &config.record_trace {
        let action = format_args!("write --record-trace {}", path.display());
        dpc.record(Box::new(std::fs::File::create(path).during(action)?));
    }
    let spawn = |name, body| Kind::FileServer.spawn(name, body).map_err(io::Error::other);
    dpc.start(spawn).during("start the DPC server")
}

fn store_folder(config: &PodConfig) -> Result<(PathBuf, Option<Scratch>)> {
    if let Some(folder) = &config.store {
        return Ok((folder.clone(), None));
    }
    let scratch = Scratch::new().during("make a temporary store")?;
    let folder = scratch.path().join("store");
    // Every user of a node can enter it, whatever the umask. The folder above keeps the host's out.
    let open = std::fs::Permissions::from_mode(0o755);
    let made = std::fs::create_dir(&folder).and_then(|()| std::fs::set_permissions(&folder, open));
    made.during("make a temporary store")?;
    Ok((folder, Some(scratch)))
}
