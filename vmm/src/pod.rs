//! A pod: its nodes, and what they share.

use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxlpod_memory::PodMemory;
use cxlpod_protocol::{Request, Role, Status};
use cxlpod_store::{Claim, Store};
use cxlpod_virtio_fs_dpc::dpc::{Dpc, Unwritten};
use tempfile::TempDir;

use crate::error::{Context, Error, Result};
use crate::job::{Guest, Running};
use crate::node::{Fabric, Node};
use crate::stats::{DirectoryStats, NodeStats, StoreStats};
use crate::stop::POLL;
use crate::view::View;
use crate::{Cache, Job, Kvm, Outcome, PodConfig, Stats, Stop, accelerator, carrier, host};

/// How long a command has to end after a signal, before it is killed.
const GRACE: Duration = Duration::from_secs(2);

/// A running pod. Dropping it stops the nodes at once, as a power cut would:
/// [`shut_down`](Self::shut_down) is what saves their dirty data.
pub struct Pod {
    nodes: Vec<Node>,
    fabric: Fabric,
    view: View,
    stop: Stop,
    boot_time: Duration,
    _claim: Claim,
    _temporary_store: Option<TempDir>,
}

impl Pod {
    /// Boots the nodes side by side, and returns when all are ready for commands. If the guest
    /// kernel is not in the cache, it is built first, with progress on stderr.
    pub fn boot(config: &PodConfig, stop: &Stop) -> Result<Self, Error> {
        config.check()?;
        let kvm = match Kvm::probe() {
            Kvm::Usable => kvm_ioctls::Kvm::new().during("open /dev/kvm")?,
            kvm => return Err(Error::Host(kvm.to_string())),
        };
        let images = cxlpod_images::Guest::prepare()?;
        let started = Instant::now();
        host::raise_descriptor_limit();

        let (folder, temporary_store) = store_folder(config)?;
        let claim = Store::claim(&folder)?;
        let store = Arc::new(Store::open(&folder)?.zeroing_buffers(carrier::started().is_some()));
        let view = View::current()?;
        let memory = PodMemory::new(config.nodes, config.node_ram());
        let memory = Arc::new(memory.during("map the nodes' RAM")?);
        let dpc = (config.cache == Cache::Strong).then(|| Dpc::new(store.clone(), memory.clone()));
        let fabric = Fabric {
            config: config.clone(),
            kvm,
            images,
            system: view.open(carrier::host_root())?,
            dpc: dpc.transpose().during("start the directory")?,
            store,
            memory,
        };

        let nodes = std::thread::scope(|scope| {
            let fabric = &fabric;
            let start = |index| scope.spawn(move || Node::start(fabric, index));
            let starting: Vec<_> = (0..config.nodes).map(start).collect();
            let started = starting.into_iter().map(|thread| thread.join().unwrap());
            started.collect::<Result<Vec<_>>>()
        })?;
        set_up(&nodes, &fabric, &view, &folder, stop)?;
        Ok(Self {
            nodes,
            fabric,
            view,
            stop: stop.clone(),
            boot_time: started.elapsed() + carrier::take_boot_time(),
            _claim: claim,
            _temporary_store: temporary_store,
        })
    }

    /// Runs a job to its end. It fails if any node of the pod does meanwhile.
    pub fn run(&self, job: Job) -> Result<Outcome, Error> {
        let guests = job.nodes(self.nodes.len())?.into_iter().map(|node| {
            let mut environment = self.view.environment();
            let place = [("CXLPOD_NODE", node), ("CXLPOD_NODES", self.nodes.len())];
            environment.extend(place.map(|(name, value)| (name.into(), value.to_string().into())));
            let link = self.nodes[node].link.clone();
            Guest {
                node,
                link,
                environment,
            }
        });
        let deadline = job
            .timeout
            .and_then(|limit| Instant::now().checked_add(limit));
        let running = Running::start(job, guests.collect(), self.view.folder.clone().into())?;
        let (signal, outcome) = loop {
            if let Some(statuses) = running.wait(POLL)? {
                return Ok(Outcome::Exited(
                    statuses.into_iter().map(Status::code).collect(),
                ));
            }
            if let Some(failure) = self.nodes.iter().find_map(|node| node.link.failure()) {
                return Err(failure);
            }
            if let Some(signal) = self.stop.signal() {
                break (signal, Outcome::Stopped(signal));
            }
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                break (libc::SIGTERM, Outcome::TimedOut);
            }
        };
        for signal in [signal, libc::SIGKILL] {
            running.signal(signal);
            if running.wait(GRACE)?.is_some() {
                break;
            }
        }
        Ok(outcome)
    }

    /// The counters as they are now.
    pub fn stats(&self) -> Stats {
        let store = self.fabric.store.counters();
        let dpc = self
            .fabric
            .dpc
            .as_deref()
            .map(Dpc::counters)
            .unwrap_or_default();
        let nodes = self.nodes.iter().enumerate().map(|(index, node)| {
            let usage = dpc.usage.get(index).copied().unwrap_or_default();
            NodeStats {
                node: index,
                state: node.link.failure().map_or("running", |_| "failed"),
                owned_pages: usage.owned,
                remote_pages: usage.remote,
                device_exits: node.device_exits(),
            }
        });
        Stats {
            accel: accelerator(),
            boot_ms: self.boot_time.as_millis() as u64,
            store: StoreStats {
                read_bytes: store.read_bytes,
                written_bytes: store.written_bytes,
            },
            directory: DirectoryStats {
                requests: dpc.requests,
                invalidations: dpc.invalidations,
                migrations: 0,
            },
            nodes: nodes.collect(),
        }
    }

    /// Ends every program, writes all dirty data to the store, and powers the nodes off. What a
    /// failed node had written under DPC is taken from its RAM.
    ///
    /// Returns what the kernels of the nodes that were still running have warned of.
    pub fn shut_down(mut self) -> Result<Vec<String>, Error> {
        let (failed, running): (Vec<_>, Vec<_>) = std::mem::take(&mut self.nodes)
            .into_iter()
            .partition(|node| node.link.has_ended());
        // The others may be waiting for these to release a page or to answer a round.
        failed
            .into_iter()
            .for_each(|node| self.fabric.salvage(node));

        for node in &running {
            node.link.ask(&Request::ShutDown);
        }
        // A node serves its peers until the last has written back, and so powers off only then.
        let mut result = Ok(());
        let mut clean = Vec::new();
        for node in running {
            match node.link.answer(&Stop::default(), || {
                self.fabric.store.counters().written_bytes
            }) {
                Ok(()) => clean.push(node),
                Err(error) => {
                    result = result.and(Err(error));
                    self.fabric.salvage(node);
                }
            }
        }
        let warnings = clean.iter().filter_map(Node::warnings).collect();
        clean
            .iter()
            .for_each(|node| node.link.send(&Request::PowerOff));
        clean
            .into_iter()
            .for_each(|node| node.link.await_end(GRACE));
        let unwritten = self
            .fabric
            .dpc
            .as_deref()
            .map(Dpc::flush)
            .unwrap_or_default();
        check_written(&unwritten).and(result).map(|()| warnings)
    }
}

fn store_folder(config: &PodConfig) -> Result<(PathBuf, Option<TempDir>)> {
    if let Some(folder) = &config.store {
        return Ok((folder.clone(), None));
    }
    let temporary = TempDir::with_prefix("cxlpod-store-").during("make a temporary store")?;
    Ok((temporary.path().to_owned(), Some(temporary)))
}

fn set_up(nodes: &[Node], fabric: &Fabric, view: &View, store: &Path, stop: &Stop) -> Result<()> {
    let bytes = |path: PathBuf| path.into_os_string().into_vec();
    let store_alias = view.alias_of(store).map(bytes);
    for node in nodes {
        node.link
            .ask(&Request::SetUp(Role::Node(cxlpod_protocol::Node {
                index: node.index as u32,
                count: nodes.len() as u32,
                folder: bytes(view.folder.clone()),
                store_alias: store_alias.clone(),
                dpc: fabric.dpc.is_some(),
            })));
    }
    nodes
        .iter()
        .try_for_each(|node| node.link.answer(stop, || 0))
}

fn check_written(unwritten: &[Unwritten]) -> Result<()> {
    let line = |file: &Unwritten| format!("\n  {}: {}", file.path.display(), file.cause);
    match unwritten.iter().map(line).collect::<String>() {
        files if files.is_empty() => Ok(()),
        files => Err(Error::Host(format!(
            "data could not be written to the store:{files}"
        ))),
    }
}
