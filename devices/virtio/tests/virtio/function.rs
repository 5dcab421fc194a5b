//! A virtio PCI function, and the steps by which Linux drives it.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use arbitrary::Unstructured;
use cxlpod_pci::{Bus, ConfigSpace, MsiSink, Registers};
use cxlpod_virtio::testing::{Driver, queues};
use cxlpod_virtio::{PciTransport, Port, VirtioDevice, Virtqueue, Worker};

use crate::accesses::{self, load, store};

/// Configuration space is at address zero.
pub const BAR: u64 = 0xc000_0000;

/// Offsets in the common configuration (virtio 1.2, section 4.1.4.3).
pub const STATUS: u64 = 0x14;
pub const QUEUE_SELECT: u64 = 0x16;
pub const QUEUE_SIZE: u64 = 0x18;
pub const QUEUE_VECTOR: u64 = 0x1a;
pub const QUEUE_ENABLE: u64 = 0x1c;
pub const QUEUE_DESCRIPTORS: u64 = 0x20;

pub const DRIVER_OK: u64 = 0x0f;
pub const MESSAGE: (u64, u32) = (0xfee0_0000, 0x31);

/// Answers each request with its length.
struct Counter;

impl VirtioDevice for Counter {
    fn id(&self) -> u16 {
        9
    }

    fn features(&self) -> u64 {
        1 << 3
    }

    fn queue_sizes(&self) -> &[u16] {
        &[4, 64]
    }

    fn config(&self) -> Vec<u8> {
        b"config".into()
    }

    fn serve(&mut self, queues: &[Arc<Virtqueue>]) {
        for queue in queues {
            for chain in std::iter::from_fn(|| queue.pop()).take(100) {
                let written = chain.write_at(0, &[chain.readable_len() as u8]);
                queue.complete(chain, written.is_ok().into());
            }
        }
    }
}

struct Sink(Sender<(u64, u32)>);

impl MsiSink for Sink {
    fn deliver(&self, address: u64, data: u32) {
        self.0.send((address, data)).unwrap();
    }
}

pub struct Function {
    pub bus: Bus,
    pub port: Arc<Port>,
    pub interrupts: Receiver<(u64, u32)>,
    /// Only its rings are used, as queue 1.
    pub driver: Driver,
    /// The address of the common configuration.
    common: u64,
}

impl Function {
    /// The worker need not run, for [`serve`](Self::serve) does the same.
    pub fn new() -> (Self, Worker) {
        let worker = Worker::new(Box::new(Counter)).unwrap();
        let (port, driver) = (worker.port().clone(), Driver::new());
        let (sender, interrupts) = channel();
        let (memory, sink) = (Arc::new(driver.memory().clone()), Arc::new(Sink(sender)));
        let transport = Arc::new(PciTransport::new(port.clone(), memory, BAR as u32, sink));
        let mut bus = Bus::default();
        bus.insert(0, ConfigSpace::LEN, transport.config_space())
            .unwrap();
        bus.insert(BAR, PciTransport::BAR_LEN.into(), transport)
            .unwrap();
        let function = Self {
            common: structure(&bus, 1),
            bus,
            port,
            interrupts,
            driver,
        };
        (function, worker)
    }

    pub fn get(&self, register: u64, len: usize) -> u64 {
        load(&self.bus, self.common + register, len)
    }

    pub fn set(&self, register: u64, len: usize, value: u64) {
        store(&self.bus, self.common + register, len, value);
    }

    /// Resets the device, and does all but the last step of setting it up.
    pub fn prepare(&mut self) {
        self.set(STATUS, 1, 0);
        self.driver.reset(0);
        let (msix, entry) = (msix_capability(&self.bus), msix_table(&self.bus) + 2 * 16);
        store(&self.bus, msix + 2, 2, 0x8000);
        store(&self.bus, entry, 8, MESSAGE.0);
        store(&self.bus, entry + 8, 8, MESSAGE.1.into());

        self.set(STATUS, 1, 0x0b);
        self.set(QUEUE_SELECT, 2, 1);
        self.set(QUEUE_SIZE, 2, Driver::SIZE.into());
        self.set(QUEUE_VECTOR, 2, 2);
        let rings = [Driver::DESCRIPTORS, Driver::AVAILABLE, Driver::USED];
        for (register, address) in (QUEUE_DESCRIPTORS..).step_by(8).zip(rings) {
            self.set(register, 4, address);
            self.set(register + 4, 4, address >> 32);
        }
        self.set(QUEUE_ENABLE, 2, 1);
    }

    pub fn serve(&self) {
        Counter.serve(queues(&self.port));
    }

    /// Whether a request gets its reply, and with it one interrupt.
    pub fn works(&mut self) -> bool {
        self.interrupts.try_iter().for_each(drop);
        self.driver.send(b"abc", 1);
        self.serve();
        self.driver.receive() == Some(vec![3]) && self.interrupts.try_iter().eq([MESSAGE])
    }
}

fn capabilities(bus: &dyn Registers, id: u64) -> impl Iterator<Item = u64> {
    let follow = |pointer| Some(load(bus, pointer, 1)).filter(|&at| at != 0);
    let all = std::iter::successors(follow(0x34), move |at| follow(at + 1));
    all.filter(move |&at| load(bus, at, 1) == id)
}

/// The address of the virtio structure of the given type.
pub fn structure(bus: &Bus, kind: u64) -> u64 {
    let found = capabilities(bus, 0x09).find(|at| load(bus, at + 3, 1) == kind);
    BAR + load(bus, found.unwrap() + 8, 4)
}

fn msix_capability(bus: &Bus) -> u64 {
    capabilities(bus, 0x11).next().unwrap()
}

fn msix_table(bus: &Bus) -> u64 {
    BAR + load(bus, msix_capability(bus) + 4, 4)
}

/// Panics if the accesses that `input` stands for do what a reset cannot undo. Also a fuzz target.
pub fn check(input: &[u8]) {
    let (mut function, _worker) = Function::new();
    function.prepare();
    function.driver.send(b"pending", 1);
    let (common, table) = (function.common, msix_table(&function.bus));
    let status = common + STATUS;
    let busy = [
        0..0xa0,
        common..common + 0x38,
        status..status + 2,
        table..table + 0x30,
    ];

    let mut input = Unstructured::new(input);
    while !input.is_empty() && accesses::any(&mut input, &function.bus, &busy).is_ok() {
        function.serve();
    }

    function.prepare();
    function.set(STATUS, 1, DRIVER_OK);
    assert!(function.works());
    assert_eq!(load(&function.bus, 0, 4), 0x1049_1af4);
}
