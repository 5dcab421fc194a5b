//! Virtio over PCI (virtio 1.2, section 4.1), with MSI-X as the only kind of interrupt.

use std::sync::{Arc, Mutex};

use cxlpod_pci::{ConfigSpace, Identity, MsiSink, MsiX, RegisterFile, Registers};
use virtio_bindings::virtio_config::VIRTIO_CONFIG_S_DRIVER_OK;
use vm_memory::GuestMemoryMmap;

use crate::Port;
use crate::queue::Layout;

const VENDOR: u16 = 0x1af4;
const FIRST_DEVICE_ID: u16 = 0x1040;
const CLASS_OTHER: u32 = 0xff_0000;
const VENDOR_CAPABILITY: u8 = 0x09;
const NO_VECTOR: u16 = 0xffff;

/// BAR 0 has a page for each structure. All but the last have the number of their capability.
const PAGE: u64 = 0x1000;
const COMMON: u64 = 1;
const NOTIFY: u64 = 2;
const ISR: u64 = 3;
const DEVICE: u64 = 4;
const MSIX: u64 = 5;

/// Offsets in the common configuration structure.
mod common {
    pub const DEVICE_FEATURE_SELECT: usize = 0x00;
    pub const DEVICE_FEATURE: usize = 0x04;
    pub const DRIVER_FEATURE_SELECT: usize = 0x08;
    pub const DRIVER_FEATURE: usize = 0x0c;
    pub const CONFIG_VECTOR: usize = 0x10;
    pub const NUM_QUEUES: usize = 0x12;
    pub const STATUS: usize = 0x14;
    pub const QUEUE_SELECT: usize = 0x16;
    /// The registers from here on exist once for each queue.
    pub const QUEUE_SIZE: usize = 0x18;
    pub const QUEUE_VECTOR: usize = 0x1a;
    pub const QUEUE_ENABLE: usize = 0x1c;
    pub const QUEUE_DESCRIPTORS: usize = 0x20;
    pub const QUEUE_AVAILABLE: usize = 0x28;
    pub const QUEUE_USED: usize = 0x30;
    pub const LEN: usize = 0x38;
}

/// A PCI function for one device. As [`Registers`], it is BAR 0.
pub struct PciTransport {
    port: Arc<Port>,
    memory: Arc<GuestMemoryMmap>,
    config_space: Mutex<RegisterFile>,
    device_config: RegisterFile,
    msix: Arc<MsiX>,
    common: Mutex<Common>,
}

/// What a reset clears.
struct Common {
    registers: RegisterFile,
    queues: Vec<RegisterFile>,
    driver_features: [u32; 2],
}

impl Common {
    fn new(port: &Port) -> Self {
        use common::*;
        let mut registers = RegisterFile::new(QUEUE_SIZE);
        registers.allow(DEVICE_FEATURE_SELECT..DEVICE_FEATURE);
        registers.allow(DRIVER_FEATURE_SELECT..NUM_QUEUES);
        registers.allow_bits(STATUS, 0xffff_00ff);
        registers.set_u32(DEVICE_FEATURE, port.features as u32);
        registers.set_u16(CONFIG_VECTOR, NO_VECTOR);
        registers.set_u16(NUM_QUEUES, port.queues.len() as u16);
        let queues = port.queues.iter().map(|queue| {
            let mut registers = RegisterFile::new(LEN);
            registers.allow(QUEUE_SIZE..QUEUE_ENABLE + 2);
            registers.allow(QUEUE_DESCRIPTORS..LEN);
            registers.set_u16(QUEUE_SIZE, queue.max_size());
            registers.set_u16(QUEUE_VECTOR, NO_VECTOR);
            registers
        });
        Self {
            registers,
            queues: queues.collect(),
            driver_features: [0; 2],
        }
    }

    /// The registers that an access at `offset` reaches.
    fn bank(&mut self, offset: u64) -> Option<&mut RegisterFile> {
        if offset < common::QUEUE_SIZE as u64 {
            return Some(&mut self.registers);
        }
        let selected = self.registers.u16(common::QUEUE_SELECT);
        self.queues.get_mut(usize::from(selected))
    }

    fn status(&self) -> u32 {
        self.registers.bytes(common::STATUS)[0].into()
    }
}

impl PciTransport {
    /// Bytes in BAR 0.
    pub const BAR_LEN: u32 = 0x8000;

    /// Where in BAR 0 the driver kicks any queue. A store there need only ring the doorbell.
    pub const DOORBELL: u64 = NOTIFY * PAGE;

    /// A function whose BAR 0 is at `bar`, in a guest with the given RAM.
    pub fn new(
        port: Arc<Port>,
        memory: Arc<GuestMemoryMmap>,
        bar: u32,
        interrupts: Arc<dyn MsiSink>,
    ) -> Self {
        let mut space = ConfigSpace::endpoint(Identity {
            vendor: VENDOR,
            device: FIRST_DEVICE_ID + port.id,
            class: CLASS_OTHER,
        });
        space.set_bar(bar, Self::BAR_LEN);
        let structures = [
            (COMMON, common::LEN),
            (NOTIFY, 2),
            (ISR, 1),
            (DEVICE, port.config.len()),
        ];
        for (kind, len) in structures {
            // The last word is the notify capability's multiplier: zero, for a single doorbell.
            let at = space.add_capability(VENDOR_CAPABILITY, 20);
            space.registers.set(at + 2, [20, kind as u8]);
            space.registers.set_u32(at + 8, (kind * PAGE) as u32);
            space.registers.set_u32(at + 12, len as u32);
        }
        let vectors = port.queues.len() as u16 + 1;
        let msix = MsiX::new(&mut space, vectors, (MSIX * PAGE) as u32, interrupts);
        let mut device_config = RegisterFile::new(port.config.len());
        device_config.set(0, &port.config);
        Self {
            common: Mutex::new(Common::new(&port)),
            port,
            memory,
            config_space: Mutex::new(space.registers),
            device_config,
            msix: Arc::new(msix),
        }
    }

    /// The function's configuration space.
    pub fn config_space(self: &Arc<Self>) -> Arc<dyn Registers> {
        Arc::new(Configuration(self.clone()))
    }

    fn write_common(&self, offset: u64, data: &[u8]) {
        use common::*;
        let mut state = self.common.lock().unwrap();
        let before = state.status();
        if let Some(bank) = state.bank(offset) {
            bank.write(offset, data);
        }
        match offset as usize {
            DEVICE_FEATURE_SELECT => {
                let shift = state.registers.u32(DEVICE_FEATURE_SELECT);
                let word = self.port.features.unbounded_shr(shift.saturating_mul(32));
                state.registers.set_u32(DEVICE_FEATURE, word as u32);
            }
            DRIVER_FEATURE => {
                let select = state.registers.u32(DRIVER_FEATURE_SELECT) as usize;
                let value = state.registers.u32(DRIVER_FEATURE);
                if let Some(word) = state.driver_features.get_mut(select) {
                    *word = value;
                }
            }
            STATUS if state.status() == 0 => {
                self.port.queues.iter().for_each(|queue| queue.stop());
                // So that the device lets go of what it holds for the driver.
                self.port.kick();
                *state = Common::new(&self.port);
            }
            STATUS if state.status() & !before & VIRTIO_CONFIG_S_DRIVER_OK != 0 => {
                self.start_queues(&state);
            }
            _ => {}
        }
    }

    fn start_queues(&self, state: &Common) {
        use common::*;
        let [low, high] = state.driver_features.map(u64::from);
        let queues = self.port.queues.iter().zip(&state.queues);
        for (queue, registers) in queues.filter(|(_, registers)| registers.u16(QUEUE_ENABLE) == 1) {
            let layout = Layout {
                size: registers.u16(QUEUE_SIZE),
                descriptors: registers.u64(QUEUE_DESCRIPTORS),
                available: registers.u64(QUEUE_AVAILABLE),
                used: registers.u64(QUEUE_USED),
            };
            let (msix, vector) = (self.msix.clone(), registers.u16(QUEUE_VECTOR));
            let interrupt = move || msix.raise(vector);
            queue.start(self.memory.clone(), layout, high << 32 | low, interrupt);
        }
        self.port.kick();
    }
}

impl Registers for PciTransport {
    fn read(&self, offset: u64, data: &mut [u8]) {
        data.fill(0);
        match (offset / PAGE, offset % PAGE) {
            (COMMON, offset) => {
                if let Some(bank) = self.common.lock().unwrap().bank(offset) {
                    bank.read(offset, data);
                }
            }
            (DEVICE, offset) => self.device_config.read(offset, data),
            (MSIX, offset) => self.msix.read(offset, data),
            _ => {}
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        match (offset / PAGE, offset % PAGE) {
            (COMMON, offset) => self.write_common(offset, data),
            (NOTIFY, _) => self.port.kick(),
            (MSIX, offset) => self.msix.write(offset, data),
            _ => {}
        }
    }
}

struct Configuration(Arc<PciTransport>);

impl Registers for Configuration {
    fn read(&self, offset: u64, data: &mut [u8]) {
        self.0.config_space.read(offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let mut space = self.0.config_space.lock().unwrap();
        space.write(offset, data);
        self.0.msix.config_changed(&space);
    }
}
