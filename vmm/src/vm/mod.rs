//! One virtual machine, which is a node: putting it together, and taking it apart.

mod acpi;
mod boot;
mod cpu;
mod cxl;
mod dump;
mod extras;
mod gate;
mod gdb;
mod guard;
mod layout;
mod legacy;
mod long_mode;
mod machine;
mod mirror;
mod mounts;
mod numa;
mod paging;
mod placement;
mod poison;
mod slots;
mod vcpu;

use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use cxlpod_memory::PodMemory;
use cxlpod_pci::{Address, Bus, ConfigSpace};
use cxlpod_protocol::{STORE_TAG, SYSTEM_TAG};
use cxlpod_store::Store;
use cxlpod_virtio::{Console, PciTransport, Port, Switch, VirtioDevice, Worker};
use cxlpod_virtio_fs_dpc::dpc::Dpc;
use cxlpod_virtio_fs_dpc::fuse::{Caching, Session, VirtioFs};
use kvm_ioctls::{IoEventAddress, Kvm, NoDatamatch, VcpuFd};
use parking_lot::Mutex;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::base::background::Background;
use crate::base::error::{Context, Error, Result};
use crate::base::panics;
use crate::base::threads::Kind;
use crate::config::{BootFiles, Cache, PodConfig};
use crate::host;
use crate::link::source_lines::SourceLines;
use crate::link::{Excuse, Link};
pub(crate) use cxl::Cxl;
pub(crate) use extras::Extras;
pub(crate) use layout::Layout;
use layout::{POWER_PORT, SERIAL_IRQ, SERIAL_PORT, VIRTIO_BARS};
use machine::Machine;
use mirror::Mirror;
pub(crate) use mounts::Mounts;
use vcpu::Board;

/// What the nodes of a pod share.
pub(crate) struct Fabric {
    pub config: PodConfig,
    pub kvm: Kvm,
    pub images: BootFiles,
    pub source_lines: SourceLines,
    pub mounts: Mounts,
    pub memory: Arc<PodMemory>,
    pub extras: Extras,
    /// The host's programs.
    pub system: Arc<Store>,
    pub store: Arc<Store>,
    pub dpc: Option<Arc<Dpc>>,
    pub switch: Arc<Switch>,
}

impl Fabric {
    /// How long a node may be silent, or keep its peers waiting.
    pub fn fence_timeout(&self) -> Duration {
        self.config
            .fence_after
            .unwrap_or_else(|| self.default_fence_timeout())
    }

    /// Lets every user of a node make files in `/dpc` and `/results`.
    pub fn open_to_all(&self) {
        let stores = self.mounts.results().chain([&self.store]);
        stores.for_each(|store| store.open_to_all());
    }

    /// The more vCPUs share a core, the longer each may wait for it.
    fn default_fence_timeout(&self) -> Duration {
        let crowding = (self.config.nodes * self.config.cpus).div_ceil(host::cores());
        Duration::from_secs(20 + 5 * crowding as u64)
    }

    fn virtio_fs(&self, tag: &str, session: Session) -> VirtioFs {
        // The plugin follows the VMM's accesses to a pool, and not those of the carrier's kernel.
        VirtioFs::new(tag, session.copying_data(self.extras.plugin.is_some()))
    }

    fn devices(
        &self,
        node: usize,
        layout: &Layout,
        agent: UnixStream,
    ) -> Result<[NamedDevice; OWN_DEVICES]> {
        let virtio_fs = |tag, store: &Arc<Store>, caching| -> Box<dyn VirtioDevice> {
            Box::new(self.virtio_fs(tag, Session::new(store.clone(), caching)))
        };
        let store = match (&self.dpc, self.config.cache) {
            (Some(dpc), _) => Box::new(dpc.device(node, &layout.windows())),
            (None, Cache::Off) => virtio_fs(STORE_TAG, &self.store, Caching::Off),
            (None, _) => virtio_fs(STORE_TAG, &self.store, Caching::PerNode),
        };
        let console = Console::new(agent).during("set up the console")?;
        let system = virtio_fs(SYSTEM_TAG, &self.system, Caching::Immutable);
        Ok([
            ("agent", Kind::Device, Box::new(console)),
            (SYSTEM_TAG, Kind::FileServer, system),
            (STORE_TAG, Kind::FileServer, store),
            ("network", Kind::Device, Box::new(self.switch.card(node))),
        ])
    }
}

/// The virtio devices that every node has, beside one for each mount.
const OWN_DEVICES: usize = 4;

type NamedDevice = (&'static str, Kind, Box<dyn VirtioDevice>);

/// A running node. Dropping it stops it, and waits for its threads.
pub(crate) struct Node {
    index: usize,
    pub link: Arc<Link>,
    board: Option<Arc<Board>>,
    vcpus: Vec<JoinHandle<()>>,
    debugger: Mutex<Option<gdb::Session>>,
    /// Until the first debugger has come, if the node waits for one.
    waiting: Mutex<Option<Excuse>>,
    ports: Vec<Arc<Port>>,
    device_threads: Vec<JoinHandle<()>>,
    pub cxl: Cxl,
    machine: Arc<Machine>,
    /// It outlasts the VM, whose end waits for the faults that KVM has begun.
    _guard: Option<Background>,
}

impl Node {
    /// Starts the nodes side by side, each from a thread whose CPUs its own threads inherit.
    pub fn start_all(fabric: &Fabric, nodes: Range<usize>) -> Result<Vec<Self>> {
        std::thread::scope(|scope| {
            let start = |index| scope.spawn(move || Self::start(fabric, index));
            let starting: Vec<_> = nodes.map(start).collect();
            // Every thread is joined, since the scope would pass on the panic of one that was not.
            let joined: Vec<_> = starting.into_iter().map(|thread| thread.join()).collect();
            let started = joined.into_iter().map(|it| it.map_err(panics::message));
            started.map(|node| node.during("start a node")?).collect()
        })
    }

    fn start(fabric: &Fabric, index: usize) -> Result<Self> {
        if fabric.config.pin {
            placement::pin(&fabric.memory, index).during("--pin a node")?;
        }
        let layout = Layout::new(&fabric.config, index);
        let report = cpu::Report::gather(&fabric.kvm)?;
        let bits = report.address_bits();
        if layout.end() > 1 << bits {
            return Err(Error::BadOption(format!(
                "the pod's memory does not fit this CPU's {bits} address bits: lower --memory"
            )));
        }

        let windows = guard::windows(fabric)?;
        let machine = Machine::new(
            &fabric.kvm,
            &fabric.memory,
            (index, fabric.config.cpus),
            &layout,
            windows.clone(),
            Mirror::new(&layout, OWN_DEVICES + fabric.mounts.count())?,
        );
        let machine = Arc::new(machine?);
        let (link, agent) = Link::open(format!("node {index}"), fabric.default_fence_timeout())?;
        link.log.watch(&fabric.config.software, index)?;
        link.log.explain_with(&fabric.source_lines);
        let guard = windows.map(|windows| guard::start(fabric, index, windows, link.clone()));
        let mut node = Self {
            _guard: guard.transpose()?,
            index,
            link,
            board: None,
            vcpus: Vec::new(),
            debugger: Mutex::default(),
            waiting: Mutex::default(),
            ports: Vec::new(),
            device_threads: Vec::new(),
            cxl: Cxl::default(),
            machine,
        };

        let mut memory_bus = Bus::default();
        node.cxl = Cxl::attach(fabric, index, &layout, &node.machine, &mut memory_bus)?;
        node.machine.add_interrupt_controllers()?;
        for device in fabric.devices(index, &layout, agent)? {
            node.attach(device, &layout, &mut memory_bus)?;
        }
        for (tag, session) in fabric.mounts.devices(index) {
            let share = fabric.virtio_fs(&tag, session);
            let device: NamedDevice = ("share", Kind::FileServer, Box::new(share));
            node.attach(device, &layout, &mut memory_bus)?;
        }
        node.machine.mirror.copy_all(&memory_bus);
        let vcpus = node.create_vcpus(&fabric.config, &report)?;
        // KVM refuses a mode that the vCPU's CPUID does not yet have.
        boot::load(fabric, fabric.memory.node(index), &layout, &vcpus[0])?.enter(&vcpus[0])?;
        let board = Arc::new(Board {
            memory_bus,
            port_bus: node.port_bus().during("attach the serial port")?,
            link: node.link.clone(),
            exits: 0.into(),
            vcpus: vcpus.into_iter().map(Mutex::new).collect(),
            machine: node.machine.clone(),
            dumping: Mutex::default(),
        });
        node.board = Some(board.clone());
        if fabric.config.waits_for_gdb(index) {
            *node.waiting.get_mut() = Some(node.link.excuse());
            node.machine.gate.close_for_debugger();
        }
        // The first vCPU wakes the others, so it starts last.
        for cpu in (0..fabric.config.cpus).rev() {
            let name = format!("n{index} vcpu{cpu}");
            node.vcpus.push(vcpu::start(name, cpu, board.clone())?);
        }
        Ok(node)
    }

    fn create_vcpus(&self, config: &PodConfig, report: &cpu::Report) -> Result<Vec<VcpuFd>> {
        let count = config.cpus as u32;
        let vcpus = (0..count).map(|id| self.machine.vm.create_vcpu(id.into()));
        let vcpus = vcpus
            .collect::<Result<Vec<_>, _>>()
            .during("create a vCPU")?;
        for (id, vcpu) in (0..count).zip(&vcpus) {
            cpu::configure(vcpu, report, id, count, config.hide_hypervisor)?;
            poison::set_up(vcpu).during("set up machine checks")?;
        }
        Ok(vcpus)
    }

    /// Puts a virtio device in the next slot of the root bus, and starts its threads.
    fn attach(&mut self, device: NamedDevice, layout: &Layout, bus: &mut Bus) -> Result<()> {
        let (name, kind, device) = device;
        let action = format!("attach the {name} device");
        let slot = self.ports.len() as u8;
        let bar = VIRTIO_BARS.start + u32::from(slot) * PciTransport::BAR_LEN;
        let mut worker = Worker::new(device).during(&action)?;
        let port = worker.port().clone();
        let function = Arc::new(PciTransport::new(
            port.clone(),
            self.machine.own.clone(),
            bar,
            self.machine.clone(),
        ));

        let config_space = layout.config_space(Address {
            bus: 0,
            device: slot,
        });
        bus.insert(config_space, ConfigSpace::LEN, function.config_space())
            .during(&action)?;
        bus.insert(bar.into(), PciTransport::BAR_LEN.into(), function)
            .during(&action)?;
        let doorbell = IoEventAddress::Mmio(u64::from(bar) + PciTransport::DOORBELL);
        let vm = &self.machine.vm;
        vm.register_ioevent(port.doorbell(), &doorbell, NoDatamatch)
            .during(&action)?;

        self.ports.push(port);
        let standby = worker.take_standby();
        for worker in [worker].into_iter().chain(standby) {
            let link = self.link.clone();
            let thread = kind.spawn(format!("n{} {name}", self.index), move || {
                if let Some(Err(cause)) = link.end_on_panic(|| worker.run()) {
                    link.end(format!("lost its {name} device: {cause}"));
                }
            })?;
            self.device_threads.push(thread);
        }
        Ok(())
    }

    fn port_bus(&self) -> Result<Bus, Box<dyn std::error::Error>> {
        let irq = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        self.machine.vm.register_irqfd(&irq, SERIAL_IRQ)?;
        let console = legacy::Console::new(irq, self.link.log.clone());
        let mut bus = Bus::default();
        bus.insert(SERIAL_PORT.into(), 8, Arc::new(console))?;
        bus.insert(
            POWER_PORT.into(),
            2,
            Arc::new(legacy::Power(self.link.clone())),
        )?;
        Ok(bus)
    }

    /// Returns once no vCPU runs.
    pub fn pause(&self) {
        self.machine.gate.hold();
    }

    pub fn resume(&self) {
        self.machine.gate.release();
    }

    /// Serves a debugger on `socket`, unless the node has one.
    pub fn debug(&self, fabric: &Fabric, socket: UnixStream) -> Result<()> {
        let mut debugger = self.debugger.lock();
        debugger.take_if(|session| session.is_over());
        if let (None, Some(board)) = (&*debugger, &self.board) {
            let (name, symbols) = (format!("n{} gdb", self.index), &fabric.images.symbols);
            *debugger = Some(gdb::Session::start(
                name,
                board.clone(),
                symbols.clone(),
                socket,
            )?);
            *self.waiting.lock() = None;
        }
        Ok(())
    }

    /// Sends the debugger away, and lets the node go on if it waits for one.
    pub fn end_debugging(&self) {
        *self.debugger.lock() = None;
        self.machine.gate.release_for_debugger(gate::Cpus::MAX);
        *self.waiting.lock() = None;
    }

    pub fn dump(&self, fabric: &Fabric) -> dump::Dump {
        let (ram, expanders) = (fabric.memory.ram(self.index), self.cxl.expanders());
        let mut extents = self.machine.extents();
        extents.retain(|address, _| expanders.iter().any(|it| it.contains(address)));
        dump::Dump {
            board: self.board.clone().expect("the node has started"),
            memory: ram.chain(extents).collect(),
        }
    }

    /// KVM handles a doorbell's exit without us, so each request is counted as one, which is the
    /// most that it can have cost.
    pub fn device_exits(&self) -> u64 {
        let registers = self
            .board
            .iter()
            .map(|board| board.exits.load(Ordering::Relaxed));
        let requests = self.ports.iter().map(|port| port.requests());
        registers.chain(requests).sum()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.link.end("was stopped".to_owned());
        let dumping = self.board.as_ref().map(|board| board.dumping.lock());
        self.machine.gate.end();
        drop(dumping);
        // Here and below, the threads' panics are caught.
        self.vcpus.drain(..).for_each(|thread| _ = thread.join());
        *self.debugger.get_mut() = None;
        self.cxl.power_off();
        self.ports.iter().for_each(|port| port.close());
        self.device_threads
            .drain(..)
            .for_each(|thread| _ = thread.join());
    }
}
